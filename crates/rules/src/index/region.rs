//! Turns the tests at the start of each rule into regions of the space of packets.
//!
//! ```text
//! lanes 0-1  source address, low 32 bits        4  source port         6  protocol
//!       2-3  destination address, low 32 bits   5  destination port    7  state
//! IPv6 adds lanes 8-13 and 16-21, for the other 96 bits of the two addresses.
//! ```

use std::array;

use flowcache_packet::{CtState, Key};

use crate::budget::Budget;
use crate::rule::{Action, Field, HAS_PORTS, IPV4, IPV6, Step, Test, all_ones, ether_type};
use crate::set::{Bounds, Set};

/// A rule that would need more regions gets fewer and looser ones.
const MAX_REGIONS: usize = 16;
/// How many copies of a region there can be at once while its index is built.
const COPIES: usize = 6;

/// The states that share each value of the state's lane, in rising order. `notrack` can turn an
/// invalid packet into an untracked one in mid-chain, so the index does not tell those apart.
const STATES: [&[CtState]; 4] =
    [&[CtState::Invalid, CtState::Untracked], &[CtState::Established], &[CtState::Related], &[CtState::New]];

pub type Lanes = [u16; 8];
pub type Point<const N: usize> = [Lanes; N];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Axis {
    Source,
    Destination,
    SourcePort,
    DestinationPort,
    Protocol,
    State,
}

impl Axis {
    pub const ALL: [Self; 6] =
        [Self::Source, Self::Destination, Self::SourcePort, Self::DestinationPort, Self::Protocol, Self::State];

    /// Its lanes in a point of `N` groups, least significant first.
    #[inline(always)]
    pub fn lanes<const N: usize>(self) -> &'static [usize] {
        let address = if N == 1 { 2 } else { 8 };
        match self {
            Self::Source => &[0, 1, 8, 9, 10, 11, 12, 13][..address],
            Self::Destination => &[2, 3, 16, 17, 18, 19, 20, 21][..address],
            Self::SourcePort => &[4],
            Self::DestinationPort => &[5],
            Self::Protocol => &[6],
            Self::State => &[7],
        }
    }

    fn largest<const N: usize>(self) -> u128 {
        all_ones(16 * self.lanes::<N>().len() as u8)
    }
}

#[inline(always)]
pub fn head(key: &Key, flipped: bool, ports: [u16; 2], state: CtState) -> Lanes {
    let halves = |end: bool| [key.low_address(end) as u16, (key.low_address(end) >> 16) as u16];
    bytemuck::cast([halves(flipped), halves(!flipped), ports, [key.protocol().into(), state_lane(state)]])
}

/// 0, 1, 2 and 4, for the groups of [`STATES`].
#[inline(always)]
fn state_lane(state: CtState) -> u16 {
    (state as u16 >> 1) & 7
}

#[inline(always)]
pub fn wide_point(head: Lanes, key: &Key, flipped: bool) -> Point<3> {
    let high_lanes = |address: u128| array::from_fn(|lane| (address >> 32 >> (16 * lane)) as u16);
    [head, high_lanes(key.address_bits(flipped)), high_lanes(key.address_bits(!flipped))]
}

/// A rule's place in its chain, above the number of its action, or 0 if its steps must be run. An earlier rule's is
/// smaller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub u32);

impl Tag {
    pub const NONE: Self = Self(u32::MAX);
    /// The last is left out so that no tag is `NONE`.
    pub const ACTIONS: usize = 255;

    pub fn new(rule: usize, action_number: usize) -> Self {
        Self((rule << 8 | action_number) as u32)
    }

    pub fn rule(self) -> usize {
        (self.0 >> 8) as usize
    }

    pub fn action_number(self) -> usize {
        (self.0 & 0xff) as usize
    }
}

/// A region, and the rule that it belongs to.
#[derive(Clone, Copy)]
pub struct Entry<const N: usize> {
    pub low: Point<N>,
    /// How far above `low` each lane may be.
    pub width: Point<N>,
    pub tag: Tag,
}

impl<const N: usize> Entry<N> {
    /// Written so that it compiles to a few vector instructions.
    #[inline(always)]
    pub fn holds(&self, point: &Point<N>) -> bool {
        #[cfg(test)]
        crate::tests::note_comparison();
        let mut holds = true;
        for ((point, low), width) in point.iter().zip(&self.low).zip(&self.width) {
            holds &= (0..8).fold(true, |all, lane| all & (point[lane].wrapping_sub(low[lane]) <= width[lane]));
        }
        holds
    }

    /// Whether it says next to nothing of addresses and ports.
    pub fn is_broad(&self) -> bool {
        Axis::ALL[..4].iter().all(|&axis| self.fixed_bits(axis) == 0)
    }

    /// How many of an axis's leading bits are the same all over the region.
    pub fn fixed_bits(&self, axis: Axis) -> u8 {
        let mut bits = 0;
        for &lane in axis.lanes::<N>().iter().rev() {
            let (low, width) = (self.low.as_flattened()[lane], self.width.as_flattened()[lane]);
            bits += (low ^ (low + width)).leading_zeros() as u8;
            if width > 0 {
                break;
            }
        }
        bits
    }
}

pub struct Builder<'a> {
    sets: &'a [Set],
    pub actions: Vec<Option<Action>>,
    pub reads_any_ports: bool,
    pub is_selective: bool,
}

impl<'a> Builder<'a> {
    pub fn new(sets: &'a [Set]) -> Self {
        Self { sets, actions: vec![None], reads_any_ports: false, is_selective: false }
    }

    /// In rule order. `N` is 1 for IPv4 and 3 for IPv6.
    pub fn entries<const N: usize>(&mut self, rules: &[Box<[Step]>], budget: &Budget) -> Option<Vec<Entry<N>>> {
        let mut entries = Vec::new();
        for (rule, steps) in rules.iter().enumerate() {
            let (ranges, is_exact, rest) = self.leading_match::<N>(steps);
            let mut pieces = Axis::ALL.map(|axis| pieces(&ranges[axis as usize], axis.lanes::<N>().len()));
            let is_exact = loosen(&mut pieces) && is_exact;
            let tag = Tag::new(rule, if is_exact { self.action_number(rest) } else { 0 });
            let before = entries.len();
            entries.extend(combine(&pieces, tag));
            budget.take((entries.len() - before) * COPIES * size_of::<Entry<N>>())?;
        }
        Some(entries)
    }

    fn action_number(&mut self, rest: &[Step]) -> usize {
        let action = match *rest {
            [] => Some(Action::Continue),
            [Step::Act(action)] => Some(action),
            _ => None,
        };
        if self.actions.len() < Tag::ACTIONS && !self.actions.contains(&action) {
            self.actions.push(action);
        }
        self.actions.iter().position(|&known| known == action).unwrap_or(0)
    }

    /// By axis, the ranges that a rule's first tests let through, in rising order. Also whether those are exact and not
    /// too wide, and the steps after the tests.
    fn leading_match<'s, const N: usize>(&mut self, mut steps: &'s [Step]) -> ([Vec<Bounds>; 6], bool, &'s [Step]) {
        let mut allowed = Axis::ALL.map(|axis| vec![(0, axis.largest::<N>())]);
        let (mut are_exact, mut tests_ports) = (true, false);
        while let [Step::Test(test), rest @ ..] = steps {
            steps = rest;
            let Some((axis, ranges, is_exact)) = self.constraint::<N>(test) else {
                are_exact = false;
                continue;
            };
            allowed[axis as usize] = intersection(&allowed[axis as usize], &ranges);
            are_exact &= is_exact;
            self.is_selective = true;
            tests_ports |= matches!(axis, Axis::SourcePort | Axis::DestinationPort);
        }
        let has_ports = |&(low, high): &Bounds| low == high && HAS_PORTS.get(low as usize) == Some(&true);
        self.reads_any_ports |= tests_ports && !allowed[Axis::Protocol as usize].iter().all(has_ports);
        (allowed, are_exact, steps)
    }

    /// The values that a test allows on one axis, and whether it passes for all of them.
    fn constraint<const N: usize>(&self, test: &Test) -> Option<(Axis, Vec<Bounds>, bool)> {
        let [selector] = test.selectors() else { return None };
        if matches!(*test, Test::Member { set, .. } if self.sets[set as usize].state.is_some()) {
            return None;
        }
        let passes = |value: u128| self.passes(test, value & selector.mask);
        let all_or_none = |passes: bool| Some((Axis::State, Vec::from_iter(passes.then_some((0, 0xffff))), true));
        let axis = match selector.field {
            Field::Family => return all_or_none(passes(if N == 1 { IPV4 } else { IPV6 })),
            Field::RoutedType => return all_or_none(passes(if N == 1 { ether_type::IP } else { ether_type::IP6 })),
            Field::Address { is_ipv6, .. } if is_ipv6 == (N == 1) => return all_or_none(false),
            Field::State => return Some(states(passes)),
            _ if selector.mask != u128::MAX => return None,
            Field::Address { is_destination: false, .. } => Axis::Source,
            Field::Address { is_destination: true, .. } => Axis::Destination,
            Field::Port { is_destination: false } => Axis::SourcePort,
            Field::Port { is_destination: true } => Axis::DestinationPort,
            Field::Protocol => Axis::Protocol,
            _ => return None,
        };
        let (ranges, is_negated) = match *test {
            Test::Range { low, high, is_negated, .. } => (vec![(low, high)], is_negated),
            Test::Member { set, is_negated, .. } => (self.sets[set as usize].few_ranges(MAX_REGIONS)?, is_negated),
        };
        Some((axis, if is_negated { complement(&ranges, axis.largest::<N>()) } else { ranges }, true))
    }

    fn passes(&self, test: &Test, value: u128) -> bool {
        match *test {
            Test::Range { low, high, is_negated, .. } => (low..=high).contains(&value) != is_negated,
            Test::Member { set, is_negated, .. } => self.sets[set as usize].get(&[value]).is_some() != is_negated,
        }
    }
}

fn states(passes: impl Fn(u128) -> bool) -> (Axis, Vec<Bounds>, bool) {
    let (mut ranges, mut is_exact) = (Vec::<Bounds>::new(), true);
    let mut follows_on = false;
    for states in STATES {
        let value = state_lane(states[0]).into();
        let passing = states.iter().filter(|&&state| passes(state as u128)).count();
        is_exact &= passing == 0 || passing == states.len();
        match ranges.last_mut() {
            _ if passing == 0 => {}
            Some(last) if follows_on => last.1 = value,
            _ => ranges.push((value, value)),
        }
        follows_on = passing > 0;
    }
    (Axis::State, ranges, is_exact)
}

fn intersection(some: &[Bounds], others: &[Bounds]) -> Vec<Bounds> {
    let pairs = some.iter().flat_map(|one| others.iter().map(|other| (one.0.max(other.0), one.1.min(other.1))));
    pairs.filter(|(low, high)| low <= high).collect()
}

fn complement(ranges: &[Bounds], largest: u128) -> Vec<Bounds> {
    let lows = std::iter::once(Some(0)).chain(ranges.iter().map(|range| range.1.checked_add(1)));
    let highs = ranges.iter().map(|range| range.0.checked_sub(1)).chain([Some(largest)]);
    lows.zip(highs).filter_map(|(low, high)| low.zip(high)).filter(|(low, high)| low <= high).collect()
}

/// The lowest and highest value of each lane of an axis.
type Piece = [(u16, u16); 8];

/// Cuts ranges into pieces whose lanes vary on their own. A prefix is one piece already.
fn pieces(ranges: &[Bounds], lanes: usize) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for &(mut low, high) in ranges {
        loop {
            // The lanes below `lane` run through all their values, and `lane` itself as far as it can.
            let below = |lane: usize| (1u128 << (16 * lane)) - 1;
            let lane = (0..lanes).rfind(|&lane| low & below(lane) == 0 && low | below(lane) <= high).unwrap_or(0);
            let whole_steps = if high & below(lane) == below(lane) { high } else { (high & !below(lane)) - 1 };
            let end = whole_steps.min(low | all_ones(16 * (lane as u8 + 1)));
            pieces.push(array::from_fn(|lane| ((low >> (16 * lane)) as u16, (end >> (16 * lane)) as u16)));
            if end == high {
                break;
            }
            low = end + 1;
        }
    }
    pieces
}

/// Joins the pieces of the most divided axes until few regions result. True if none were joined.
fn loosen(axes: &mut [Vec<Piece>; 6]) -> bool {
    let mut is_untouched = true;
    while axes.iter().map(Vec::len).fold(1, usize::saturating_mul) > MAX_REGIONS {
        let Some(pieces) = axes.iter_mut().max_by_key(|pieces| pieces.len()) else { break };
        let join = |a: Piece, b: Piece| array::from_fn(|lane| (a[lane].0.min(b[lane].0), a[lane].1.max(b[lane].1)));
        *pieces = Vec::from_iter(pieces.iter().copied().reduce(join));
        is_untouched = false;
    }
    is_untouched
}

/// One region for each way to choose a piece of every axis.
fn combine<const N: usize>(axes: &[Vec<Piece>; 6], tag: Tag) -> impl Iterator<Item = Entry<N>> {
    (0..axes.iter().map(Vec::len).product()).map(move |mut choice: usize| {
        let mut entry = Entry { low: [[0; 8]; N], width: [[0; 8]; N], tag };
        for (axis, pieces) in Axis::ALL.into_iter().zip(axes) {
            for (&lane, (low, high)) in axis.lanes::<N>().iter().zip(pieces[choice % pieces.len()]) {
                entry.low.as_flattened_mut()[lane] = low;
                entry.width.as_flattened_mut()[lane] = high - low;
            }
            choice /= pieces.len();
        }
        entry
    })
}
