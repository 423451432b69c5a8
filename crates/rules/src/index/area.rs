//! A part of the space of packets, to ask quickly whether a flow lies in it. It may hold more than was put in.
//!
//! It is a few regions. When they grow too many, those that name a narrow range of addresses give up all else that
//! they say, and only mark that range on a coarse map.

use std::ops::RangeInclusive;

use flowcache_packet::{CtState, Key};

use super::region::{self, Axis, Builder, Entry, Point};
use crate::budget::Budget;
use crate::rule::Step;
use crate::set::Set;

/// A map has a bit for each block of addresses. In IPv4 that is a /18. In IPv6 it is every /32 whose last 18 bits are
/// the same.
const BLOCK_BITS: u32 = 18;
const BLOCKS: usize = 1 << BLOCK_BITS;
/// A region over more blocks than this stays a region.
const WIDEST_MARK: u32 = 1024;
const ENDS: [Axis; 2] = [Axis::Source, Axis::Destination];

#[derive(Clone, Default)]
pub struct Area {
    v4: Family<1>,
    v6: Family<3>,
}

impl Area {
    /// For each IP version. Scanning many more would take as long as the rules do.
    pub const MOST_REGIONS: usize = 32;

    /// Takes in every packet on which a rule could have any effect. `None` once it is too large.
    pub fn add_rule(&mut self, steps: &[Step], sets: &[Set]) -> Option<()> {
        let (mut builder, rule, budget) = (Builder::new(sets), [steps.into()], Budget::new(usize::MAX));
        self.v4.add_regions(&builder.entries(&rule, &budget)?)?;
        self.v6.add_regions(&builder.entries(&rule, &budget)?)
    }

    /// `None` once it is too large.
    pub fn add(&mut self, other: &Self) -> Option<()> {
        self.v4.add(&other.v4)?;
        self.v6.add(&other.v6)
    }

    /// For a key with real ports. `flipped` says that the packet comes from its second endpoint.
    #[inline(always)]
    pub fn holds(&self, key: &Key, flipped: bool, state: CtState) -> bool {
        let head = region::head(key, flipped, [key.port(flipped), key.port(!flipped)], state);
        if key.is_ipv6() { self.v6.holds(&region::wide_point(head, key, flipped)) } else { self.v4.holds(&[head]) }
    }
}

/// One IP version's share.
#[derive(Clone, Default)]
struct Family<const N: usize> {
    regions: Vec<Entry<N>>,
    /// In the order of [`ENDS`].
    maps: [Map; 2],
}

impl<const N: usize> Family<N> {
    fn add(&mut self, other: &Self) -> Option<()> {
        self.maps.iter_mut().zip(&other.maps).for_each(|(ours, theirs)| ours.add(theirs));
        self.add_regions(&other.regions)
    }

    fn add_regions(&mut self, regions: &[Entry<N>]) -> Option<()> {
        self.regions.extend(regions);
        if self.regions.len() > Area::MOST_REGIONS {
            self.regions.retain(|region| {
                let ends = self.maps.iter_mut().zip(ENDS.map(|end| Self::blocks(region, end)));
                let narrow = ends.filter(|(_, blocks)| blocks.end() - blocks.start() < WIDEST_MARK);
                let narrowest = narrow.min_by_key(|(_, blocks)| blocks.end() - blocks.start());
                narrowest.map(|(map, blocks)| map.mark(blocks)).is_none()
            });
        }
        (self.regions.len() <= Area::MOST_REGIONS).then_some(())
    }

    #[inline(always)]
    fn holds(&self, point: &Point<N>) -> bool {
        let is_marked = |end: usize| self.maps[end].has(Self::block(point, ENDS[end]));
        is_marked(0) || is_marked(1) || self.regions.iter().any(|region| region.holds(point))
    }

    /// It rises with the address. The map wraps it round.
    #[inline(always)]
    fn block(point: &Point<N>, end: Axis) -> u32 {
        let lanes = end.lanes::<N>();
        let from_top = |place: usize| u32::from(point.as_flattened()[lanes[lanes.len() - 1 - place]]);
        (from_top(0) << 16 | from_top(1)) >> if N == 1 { 32 - BLOCK_BITS } else { 0 }
    }

    fn blocks(region: &Entry<N>, end: Axis) -> RangeInclusive<u32> {
        Self::block(&region.low, end)..=Self::block(&region.high(), end)
    }
}

/// A bit for each block, or nothing while none is marked.
#[derive(Clone, Default)]
struct Map(Vec<u64>);

impl Map {
    fn mark(&mut self, blocks: RangeInclusive<u32>) {
        self.0.resize(BLOCKS / 64, 0);
        blocks.for_each(|block| self.0[block as usize % BLOCKS / 64] |= 1 << (block % 64));
    }

    fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| *ours |= theirs);
    }

    #[inline(always)]
    fn has(&self, block: u32) -> bool {
        self.0.get(block as usize % BLOCKS / 64).is_some_and(|word| word >> (block % 64) & 1 == 1)
    }
}
