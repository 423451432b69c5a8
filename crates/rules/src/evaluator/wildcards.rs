//! Wildcard verdicts: cached verdicts that many flows share, so that a new connection needs no walk.
//!
//! Packets of one [`Class`] take the same walk until it tests an address or a port. So each class has a decision tree of
//! those tests, with cached verdicts for leaves. The tree grows by one path whenever a packet finds no leaf. Where a walk
//! reads anything else that tells flows apart, or makes too many tests, the leaf says that each flow needs its own.

use flowcache_base::memory::{filled, touched};
use flowcache_packet::{Packet, Tuple, VerdictId};

use super::ids::VerdictKey;
use super::residual::Values;
use crate::rule::{Field, Nat, Selector, Test, is_unusual_segment};
use crate::ruleset::Ruleset;

/// On one path, and in all the trees.
pub const MOST_KEY_TESTS: usize = 8;
const BRANCHES: usize = 256;
const TRANSLATIONS: usize = 32;
/// Far more than the classes of a few ports. A class is in one of so many places from its own.
const ROOTS: usize = 256;
const PROBES: usize = 4;

/// A packet's [`VerdictKey`], IP version and protocol, and its TCP flags unless it is a plain acknowledgement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Class(u64);

impl Class {
    const FREE: Self = Self(0);

    #[inline(always)]
    pub fn new(key: VerdictKey, packet: &Packet) -> Self {
        let flags = if is_unusual_segment(packet) { 1 << 8 | u64::from(packet.tcp_flags) } else { 0 };
        let protocol = u64::from(packet.key.is_ipv6()) << 8 | u64::from(packet.key.protocol());
        Self(flags << 48 | protocol << 32 | u64::from(u32::from_le_bytes(key.bytes())))
    }

    /// That of a connection's first packet in a gateway, which meets the NAT chains too.
    #[inline(always)]
    pub fn opening(self, is_first: bool) -> Self {
        Self(self.0 | u64::from(is_first) << 63)
    }

    #[inline(always)]
    fn places(self) -> impl Iterator<Item = usize> {
        let home = (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize;
        (0..PROBES).map(move |probe| (home + probe) % ROOTS)
    }
}

/// A test of one address or port of a flow's key.
#[derive(Clone, Copy)]
pub struct KeyTest {
    is_port: bool,
    is_destination: bool,
    mask: u128,
    values: Values,
}

impl KeyTest {
    pub fn new(test: &Test, ruleset: &Ruleset) -> Option<Self> {
        let (&[Selector { field, mask }], (values, _)) = (test.selectors(), Values::of(test, ruleset)?) else {
            return None;
        };
        match field {
            Field::Address { is_destination, .. } => Some(Self { is_port: false, is_destination, mask, values }),
            Field::Port { is_destination } => Some(Self { is_port: true, is_destination, mask, values }),
            _ => None,
        }
    }

    #[inline(always)]
    fn is_among(&self, ruleset: &Ruleset, packet: &Packet) -> bool {
        let Tuple { addresses: [source, destination], ports: [from, to] } = packet.key.tuple(packet.flipped);
        let (address, port) = if self.is_destination { (destination, to) } else { (source, from) };
        let value = if self.is_port { port.into() } else { address };
        self.values.contain(value & self.mask, ruleset)
    }
}

#[derive(Clone, Copy)]
pub struct Wildcard {
    pub id: VerdictId,
    /// It has read flags that the flow's next packet will not have, so the flow must not keep it.
    pub is_for_one_packet: bool,
    /// Whether any address or port was tested on the way to it.
    pub tests_key: bool,
    /// The place of a gateway's SNAT statement, or one out of range.
    translation: u8,
}

/// What a tree has for a packet.
#[derive(Clone, Copy)]
pub enum Node {
    Unexplored,
    /// Each flow needs its own walk.
    NoWildcard,
    Leaf(Wildcard),
    Branch(u16),
}

struct Branch {
    test: KeyTest,
    /// By whether the field is among the test's values.
    next: [Node; 2],
}

/// What a walk has come to.
pub struct Path<'a> {
    pub tests: &'a [KeyTest],
    pub id: VerdictId,
    pub is_for_one_packet: bool,
    pub snat: Option<Nat>,
}

pub struct Wildcards {
    roots: Box<[(Class, Node)]>,
    branches: Vec<Branch>,
    translations: Vec<Nat>,
}

impl Wildcards {
    pub fn new() -> Self {
        let roots = filled((Class::FREE, Node::Unexplored), ROOTS);
        Self { roots, branches: touched(BRANCHES), translations: touched(TRANSLATIONS) }
    }

    /// Never a branch.
    #[inline(always)]
    pub fn find(&self, class: Class, ruleset: &Ruleset, packet: &Packet) -> Node {
        let root = class.places().map(|place| &self.roots[place]).find(|root| root.0 == class);
        let mut node = root.map_or(Node::Unexplored, |root| root.1);
        while let Node::Branch(branch) = node {
            let Branch { test, next } = &self.branches[usize::from(branch)];
            node = next[usize::from(test.is_among(ruleset, packet))];
        }
        node
    }

    #[inline]
    pub fn snat_of(&self, wildcard: Wildcard) -> Option<Nat> {
        self.translations.get(usize::from(wildcard.translation)).copied()
    }

    /// Adds the path of a packet that has found no leaf. When there is no room, all the trees start afresh.
    pub fn add(&mut self, class: Class, ruleset: &Ruleset, packet: &Packet, path: Path) -> Node {
        let place_of =
            |roots: &[(Class, Node)]| class.places().find(|&place| [class, Class::FREE].contains(&roots[place].0));
        let is_full = self.branches.len() + path.tests.len() > BRANCHES || self.translations.len() == TRANSLATIONS;
        let place = place_of(&self.roots).filter(|_| !is_full).unwrap_or_else(|| {
            self.roots.fill((Class::FREE, Node::Unexplored));
            self.branches.clear();
            self.translations.clear();
            place_of(&self.roots).unwrap_or(0)
        });
        let (mut node, mut parent, mut depth) = (self.roots[place].1, None, 0);
        while let Node::Branch(branch) = node {
            let Branch { test, next } = &self.branches[usize::from(branch)];
            let side = usize::from(test.is_among(ruleset, packet));
            (node, parent, depth) = (next[side], Some((usize::from(branch), side)), depth + 1);
        }
        let later = path.tests.get(depth..).filter(|_| path.id != VerdictId::default());
        let leaf = later.map_or(Node::NoWildcard, |_| self.leaf(&path));
        let rest = later.unwrap_or_default().iter().rev().fold(leaf, |below, &test| {
            let mut next = [Node::Unexplored; 2];
            next[usize::from(test.is_among(ruleset, packet))] = below;
            self.branches.push(Branch { test, next });
            Node::Branch(self.branches.len() as u16 - 1)
        });
        match parent {
            Some((branch, side)) => self.branches[branch].next[side] = rest,
            None => self.roots[place] = (class, rest),
        }
        leaf
    }

    fn leaf(&mut self, &Path { tests, id, is_for_one_packet, snat }: &Path) -> Node {
        let translation = snat.map_or(TRANSLATIONS, |nat| {
            self.translations.iter().position(|known| *known == nat).unwrap_or_else(|| {
                self.translations.push(nat);
                self.translations.len() - 1
            })
        });
        Node::Leaf(Wildcard { id, is_for_one_packet, tests_key: !tests.is_empty(), translation: translation as u8 })
    }
}
