//! A chain's index, and a packet's progress through it.

use flowcache_packet::Part;

use super::bit_vectors::{self, BitVectors, Progress};
use super::region::{self, Entry, Lanes, Point, Tag};
use super::subtables::Subtables;
use crate::budget::Budget;
use crate::rule::{Action, Field, FieldReader, Step};
use crate::set::Set;

/// So few regions are simply scanned.
const FEW: usize = 16;
/// A long chain's first regions are scanned too, since that is where `ct state established` stands.
const LEADING: usize = 2;

pub struct Index {
    v4: Family<1>,
    v6: Family<3>,
    /// By a tag's action number. The first is `None`.
    actions: Vec<Option<Action>>,
    /// Some rule tests ports whatever the protocol, as `th dport` does.
    reads_any_ports: bool,
}

/// The regions of one IP version, whose points have `N` groups of lanes.
struct Family<const N: usize> {
    /// In rule order.
    scanned: Vec<Entry<N>>,
    tables: Subtables<N>,
    groups: Vec<BitVectors<N>>,
    /// The least tag in the tables and bit vectors.
    first_sought: Tag,
}

/// How far a packet has come through a chain.
#[derive(Default)]
pub struct Cursor {
    scanned: usize,
    /// The first tag that is still ahead.
    from: Tag,
    /// No region in the tables or bit vectors with a tag from `from` up to this holds the packet.
    sought: Tag,
    /// The region with the tag `sought` does hold it.
    is_hit: bool,
    /// What the tables last gave. It stands until `from` passes it.
    hashed: Option<Tag>,
    in_vectors: Progress,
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
        let region::Builder { actions, reads_any_ports, is_selective: true, .. } = builder else { return None };
        budget.take(size_of::<Self>())?;
        Some(Self { v4: Family::new(v4, budget)?, v6: Family::new(v6, budget)?, actions, reads_any_ports })
    }

    #[inline(always)]
    pub fn next(&self, reader: &mut FieldReader, cursor: &mut Cursor) -> Option<Candidate> {
        let (packet, key) = (reader.info.packet, &reader.info.packet.key);
        let is_plain = reader.has_plain_ports();
        let (ports, is_exact) = match is_plain {
            true => ([key.port(packet.flipped), key.port(!packet.flipped)], true),
            false => self.odd_ports(reader),
        };
        let head = region::head(key, packet.flipped, ports, reader.state);
        let tag = match key.is_ipv6() {
            false => self.v4.next(&[head], cursor),
            true => self.next_v6(head, reader, cursor),
        };
        (tag != Tag::NONE).then(|| {
            let action = self.actions[tag.action_number()].filter(|_| is_exact);
            Candidate { rule: tag.rule(), action }
        })
    }

    #[inline(never)]
    fn next_v6(&self, head: Lanes, reader: &FieldReader, cursor: &mut Cursor) -> Tag {
        let packet = reader.info.packet;
        self.v6.next(&region::wide_point(head, &packet.key, packet.flipped), cursor)
    }

    /// The ports of a packet that is not sound TCP, UDP or SCTP, and whether its point can be
    /// trusted. A rule that tests a missing field fails, so any value will do for ruling others out.
    #[inline(never)]
    fn odd_ports(&self, reader: &mut FieldReader) -> ([u16; 2], bool) {
        let packet = reader.info.packet;
        if packet.part == Part::Whole && packet.fault.is_none() && !self.reads_any_ports {
            return ([0; 2], true);
        }
        let port = |is_destination| reader.read(&Field::Port { is_destination }.into()).unwrap_or(0) as u16;
        ([false, true].map(port), false)
    }
}

impl<const N: usize> Family<N> {
    fn new(entries: Vec<Entry<N>>, budget: &Budget) -> Option<Self> {
        // A region that rules out little and settles nothing would only cause another search.
        let is_scanned = |at: usize| {
            entries.len() <= FEW || at < LEADING || entries[at].tag.action_number() == 0 && entries[at].is_broad()
        };
        let part =
            |scanned: bool| (0..entries.len()).filter(|&at| is_scanned(at) == scanned).map(|at| entries[at]).collect();
        let (scanned, sought): (Vec<_>, Vec<_>) = (part(true), part(false));
        let first_sought = sought.first().map_or(Tag::NONE, |entry| entry.tag);
        let (tables, left) = Subtables::new(sought, bit_vectors::CAPACITY);
        let groups = left.chunks(bit_vectors::CAPACITY).map(BitVectors::new);
        let groups = groups.map(|group| budget.take(group.bytes()).map(|()| group));
        Some(Self { scanned, tables, groups: groups.collect::<Option<_>>()?, first_sought })
    }

    #[inline(never)]
    fn search(&self, point: Point<N>, cursor: &mut Cursor) -> Tag {
        let from = cursor.from;
        let hashed =
            cursor.hashed.filter(|&tag| tag >= from).unwrap_or_else(|| self.tables.first_holding(&point, from));
        cursor.hashed = Some(hashed);
        cursor.in_vectors.first_holding(&self.groups, &point, from, hashed)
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
