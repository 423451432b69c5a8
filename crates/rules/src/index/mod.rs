//! The compiled matcher: finds the next rule of a chain that a packet may match.
//!
//! A packet is a point: its addresses, ports, protocol and state, cut into 16-bit lanes. The tests
//! that a rule starts with become a few regions, each a range in every lane (`region`). A rule is
//! skipped if the point lies in none of them. If it lies in one that says all that the rule says,
//! the rule's steps are skipped too.
//!
//! Regions that agree on which of their bits are fixed share a hash table (`tables`), as in tuple
//! space search with merged tuples. A lookup takes one bucket from each table and checks them in a
//! single loop. Unlike a decision tree's, its loads do not wait for each other and it has next to
//! no branch to mispredict. The broad regions that are left go through bit vectors (`sieve`).

mod area;
mod region;
mod sieve;
mod tables;

pub use self::area::Area;
use flowcache_packet::Part;

use self::region::{Entry, Lanes, Point};
use self::sieve::{Progress, Sieve};
use self::tables::Tables;
use super::budget::Budget;
use super::field::{Facts, Field};
use super::program::{Action, Step};
use super::set::Set;

/// So few regions are simply scanned.
const FEW: usize = 16;
/// A long chain's first regions are scanned too, since that is where `ct state established` stands.
const LEADING: usize = 2;

pub struct Index {
    v4: Family<1>,
    v6: Family<3>,
    /// By a tag's ending. The first is `None`.
    endings: Vec<Option<Action>>,
    /// Some rule tests ports whatever the protocol, as `th dport` does.
    reads_any_ports: bool,
}

/// A rule's place in its chain, above the number of its ending. An earlier rule's is smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Tag(u32);

impl Tag {
    const NONE: Self = Self(u32::MAX);
    /// The last is left out so that no tag is `NONE`.
    const ENDINGS: usize = 255;

    fn new(rule: usize, ending: usize) -> Self {
        Self((rule << 8 | ending) as u32)
    }

    fn rule(self) -> usize {
        (self.0 >> 8) as usize
    }

    fn ending(self) -> usize {
        (self.0 & 0xff) as usize
    }
}

/// The regions of one IP version, whose points have `N` groups of lanes.
struct Family<const N: usize> {
    /// In rule order.
    scanned: Vec<Entry<N>>,
    tables: Tables<N>,
    sieves: Vec<Sieve<N>>,
    /// The least tag in the tables and sieves.
    first_sought: Tag,
}

/// How far a packet has come through a chain.
pub struct Cursor {
    scanned: usize,
    /// The first tag that is still ahead.
    from: Tag,
    /// No region in the tables or sieves with a tag from `from` up to this holds the packet.
    sought: Tag,
    /// The region with the tag `sought` does hold it.
    is_hit: bool,
    /// What the tables last gave. It stands until `from` passes it.
    hashed: Option<Tag>,
    sieved: Progress,
}

pub struct Candidate {
    pub rule: usize,
    /// What the rule does, if it is known to match and does nothing else.
    pub action: Option<Action>,
}

impl Index {
    /// `None` if it would skip nothing, or the budget runs out.
    pub fn new(rules: &[Box<[Step]>], sets: &[Set], budget: &Budget) -> Option<Self> {
        let mut builder = region::Builder::new(sets);
        let (v4, v6) = (builder.entries(rules, budget)?, builder.entries(rules, budget)?);
        let region::Builder { endings, reads_any_ports, is_selective: true, .. } = builder else { return None };
        budget.take(size_of::<Self>())?;
        Some(Self { v4: Family::new(v4, budget)?, v6: Family::new(v6, budget)?, endings, reads_any_ports })
    }

    #[inline(always)]
    pub fn cursor(&self) -> Cursor {
        Cursor { scanned: 0, from: Tag(0), sought: Tag(0), is_hit: false, hashed: None, sieved: Progress::default() }
    }

    #[inline(always)]
    pub fn next(&self, facts: &mut Facts, cursor: &mut Cursor) -> Option<Candidate> {
        let (packet, key) = (facts.subject.packet, &facts.subject.packet.key);
        let is_plain = facts.has_plain_ports();
        let (ports, is_exact) = match is_plain {
            true => ([key.port(packet.flipped), key.port(!packet.flipped)], true),
            false => self.odd_ports(facts),
        };
        let head = region::head(key, packet.flipped, ports, facts.state);
        let tag = match key.is_ipv6() {
            false => self.v4.next(&[head], cursor),
            true => self.next_v6(head, facts, cursor),
        };
        (tag != Tag::NONE).then(|| {
            let action = self.endings[tag.ending()].filter(|_| is_exact);
            Candidate { rule: tag.rule(), action }
        })
    }

    #[inline(never)]
    fn next_v6(&self, head: Lanes, facts: &Facts, cursor: &mut Cursor) -> Tag {
        let packet = facts.subject.packet;
        self.v6.next(&region::wide_point(head, &packet.key, packet.flipped), cursor)
    }

    /// The ports of a packet that is not sound TCP, UDP or SCTP, and whether its point can be
    /// trusted. A rule that tests a missing field fails, so any value will do for ruling others out.
    #[inline(never)]
    fn odd_ports(&self, facts: &mut Facts) -> ([u16; 2], bool) {
        let packet = facts.subject.packet;
        if packet.part == Part::Whole && packet.fault.is_none() && !self.reads_any_ports {
            return ([0; 2], true);
        }
        let port = |is_destination| facts.read(&Field::Port { is_destination }.into()).unwrap_or(0) as u16;
        ([false, true].map(port), false)
    }
}

impl<const N: usize> Family<N> {
    fn new(entries: Vec<Entry<N>>, budget: &Budget) -> Option<Self> {
        // A region that rules out little and settles nothing would only cause another search.
        let is_scanned =
            |at: usize| entries.len() <= FEW || at < LEADING || entries[at].tag.ending() == 0 && entries[at].is_broad();
        let part =
            |scanned: bool| (0..entries.len()).filter(|&at| is_scanned(at) == scanned).map(|at| entries[at]).collect();
        let (scanned, sought): (Vec<_>, Vec<_>) = (part(true), part(false));
        let first_sought = sought.first().map_or(Tag::NONE, |entry| entry.tag);
        let (tables, left) = Tables::new(sought, sieve::CAPACITY);
        let sieves =
            left.chunks(sieve::CAPACITY).map(Sieve::new).map(|sieve| budget.take(sieve.bytes()).map(|()| sieve));
        Some(Self { scanned, tables, sieves: sieves.collect::<Option<_>>()?, first_sought })
    }

    #[inline(never)]
    fn search(&self, point: Point<N>, cursor: &mut Cursor) -> Tag {
        let from = cursor.from;
        let hashed =
            cursor.hashed.filter(|&tag| tag >= from).unwrap_or_else(|| self.tables.first_holding(&point, from));
        cursor.hashed = Some(hashed);
        cursor.sieved.first_holding(&self.sieves, &point, from, hashed)
    }

    /// Searches only once the scan has passed all that is known to come before what it could find.
    #[inline(always)]
    fn next(&self, point: &Point<N>, cursor: &mut Cursor) -> Tag {
        cursor.sought = cursor.sought.max(self.first_sought);
        let found = loop {
            if let Some(tag) = self.scan(point, cursor) {
                break tag;
            }
            if std::mem::take(&mut cursor.is_hit) || cursor.sought == Tag::NONE {
                break cursor.sought;
            }
            (cursor.sought, cursor.is_hit) = (self.search(*point, cursor), true);
        };
        cursor.from = Tag((found.0 | 0xff).saturating_add(1));
        cursor.is_hit &= cursor.sought >= cursor.from;
        found
    }

    #[inline(always)]
    fn scan(&self, point: &Point<N>, cursor: &mut Cursor) -> Option<Tag> {
        while let Some(entry) = self.scanned.get(cursor.scanned).filter(|entry| entry.tag < cursor.sought) {
            cursor.scanned += 1;
            if entry.holds(point) && entry.tag >= cursor.from {
                return Some(entry.tag);
            }
        }
        None
    }
}
