//! Hash tables of regions, each keyed by some leading bits of the addresses, ports and protocol.
//!
//! The tables are chosen greedily: the next is the one that takes the most of the regions left
//! while keeping its buckets small. Traffic cannot add to a bucket, so the hash needs no secret.

use std::array;

use ahash::{AHashMap, AHashSet};

use super::region::{Axis, Entry, Point, Tag};

const MAX_TABLES: usize = 24;
/// A table costs about as much as bit vectors over so many regions, so it has to take more.
const MIN_TAKEN: usize = 128;
/// The largest bucket allowed. The next is tried when no table is worth having under the last.
const BUCKET_LIMITS: [usize; 3] = [16, 64, 256];
/// How many lengths of each address's prefix are tried for a table.
const LENGTHS_TRIED: usize = 8;
/// Buckets are gathered in blocks of this many entries.
const BLOCK: usize = 16;
const GATHERED: usize = 64;

/// How many leading bits of each axis but the state.
type Lengths = [u8; 5];

pub struct Subtables<const N: usize> {
    tables: Vec<Subtable<N>>,
    buckets: Vec<Bucket>,
    entries: Vec<Entry<N>>,
}

struct Subtable<const N: usize> {
    mask: Point<N>,
    first_bucket: u32,
    bucket_count: u32,
}

#[derive(Clone, Copy)]
struct Bucket {
    /// Its entries run from here to the next bucket's start.
    start: u32,
    /// One bit for each of its keys, which spares most packets that have none of them a look.
    filter: u32,
}

#[inline(always)]
fn hash<const N: usize>(point: &Point<N>, mask: &Point<N>) -> u64 {
    point.iter().zip(mask).fold(0, |hash, (&lanes, &mask)| {
        let ([low, high], [low_mask, high_mask]): ([u64; 2], [u64; 2]) = (bytemuck::cast(lanes), bytemuck::cast(mask));
        let (low, high) = (low & low_mask ^ 0x9e37_79b9_7f4a_7c15, high & high_mask ^ 0xd6e8_feb8_6659_fd93);
        let product = u128::from(low ^ hash) * u128::from(high);
        product as u64 ^ (product >> 64) as u64
    })
}

impl<const N: usize> Subtable<N> {
    /// A point's bucket, and its bit in that bucket's filter.
    #[inline(always)]
    fn place(&self, point: &Point<N>) -> (usize, u32) {
        let hash = hash(point, &self.mask);
        let bucket = ((hash >> 32) * u64::from(self.bucket_count)) >> 32;
        (self.first_bucket as usize + bucket as usize, hash as u32 >> 27)
    }
}

impl<const N: usize> Subtables<N> {
    /// Adds tables until `few` entries are left or none is worth having. Returns those left, in their order.
    pub fn new(entries: Vec<Entry<N>>, few: usize) -> (Self, Vec<Entry<N>>) {
        let mut tables = Self { tables: Vec::new(), buckets: Vec::new(), entries: Vec::new() };
        let with_lengths = |entry: Entry<N>| (entry, array::from_fn(|axis| entry.fixed_bits(Axis::ALL[axis])));
        let mut left = Left { regions: entries.into_iter().map(with_lengths).collect(), sizes: AHashMap::new() };
        for (round, limit) in BUCKET_LIMITS.into_iter().enumerate() {
            // Each round leaves the later ones some tables.
            while left.regions.len() > few && tables.tables.len() < MAX_TABLES - 4 * (BUCKET_LIMITS.len() - 1 - round) {
                let Some(lengths) = left.best(limit) else { break };
                tables.add(mask(lengths), left.take(lengths, limit));
            }
        }
        (tables, left.regions.into_iter().map(|(entry, _)| entry).collect())
    }

    fn add(&mut self, mask: Point<N>, mut entries: Vec<Entry<N>>) {
        let keys = entries.iter().map(|entry| hash(&entry.low, &mask)).collect::<AHashSet<_>>().len();
        let table = Subtable { mask, first_bucket: self.buckets.len() as u32, bucket_count: 2 * keys as u32 };
        entries.sort_by_key(|entry| table.place(&entry.low).0);
        let mut entries = entries.into_iter().peekable();
        // The one past the last marks the end.
        for at in self.buckets.len()..=self.buckets.len() + table.bucket_count as usize {
            let mut bucket = Bucket { start: self.entries.len() as u32, filter: 0 };
            while let Some(entry) = entries.next_if(|entry| table.place(&entry.low).0 == at) {
                bucket.filter |= 1 << table.place(&entry.low).1;
                self.entries.push(entry);
            }
            self.buckets.push(bucket);
        }
        self.tables.push(table);
    }

    /// The least tag from `from` on whose region holds the point.
    #[inline(always)]
    pub fn first_holding(&self, point: &Point<N>, from: Tag) -> Tag {
        // Counting from `from` makes the tags before it larger than that of no rule.
        let distance =
            |entry: &Entry<N>| entry.tag.0.wrapping_sub(from.0) | u32::from(!entry.holds(point)).wrapping_neg();
        let mut nearest = Tag::NONE.0 - from.0;
        let (mut gathered, mut count) = ([0; GATHERED + BLOCK], 0);
        for table in &self.tables {
            let (bucket, bit) = table.place(point);
            let (next, Bucket { start, filter }) = (self.buckets[bucket + 1], self.buckets[bucket]);
            let len = ((next.start - start) * (filter >> bit & 1)) as usize;
            if len > BLOCK || count > GATHERED {
                // A bucket is in rule order, so only its part between `from` and the nearest so far matters.
                let bucket = &self.entries[start as usize..][..len];
                let ahead = bucket[bucket.partition_point(|entry| entry.tag < from)..].iter();
                let found = ahead.take_while(|entry| entry.tag.0 - from.0 < nearest).find(|entry| entry.holds(point));
                nearest = found.map_or(nearest, |entry| entry.tag.0 - from.0);
                continue;
            }
            gathered[count..][..BLOCK].copy_from_slice(&array::from_fn::<u32, BLOCK, _>(|at| start + at as u32));
            count += len;
        }
        let gathered = gathered[..count].iter().map(|&entry| distance(&self.entries[entry as usize]));
        Tag(from.0 + gathered.fold(nearest, u32::min))
    }
}

fn mask<const N: usize>(lengths: Lengths) -> Point<N> {
    let mut mask = [[0; 8]; N];
    for (axis, mut length) in Axis::ALL.into_iter().zip(lengths) {
        for &lane in axis.lanes::<N>().iter().rev() {
            mask.as_flattened_mut()[lane] = !u16::MAX.unbounded_shr(length.into());
            length = length.saturating_sub(16);
        }
    }
    mask
}

fn suits(fixed: &Lengths, wanted: Lengths) -> bool {
    fixed.iter().zip(wanted).all(|(&fixed, wanted)| fixed >= wanted)
}

/// The regions that have no table yet, with the bits that each fixes.
struct Left<const N: usize> {
    regions: Vec<(Entry<N>, Lengths)>,
    /// By hash: how many regions the table last tried would put together.
    sizes: AHashMap<u64, usize>,
}

impl<const N: usize> Left<N> {
    fn best(&mut self, limit: usize) -> Option<Lengths> {
        let mut classes = AHashMap::<Lengths, usize>::new();
        self.regions.iter().for_each(|(_, fixed)| *classes.entry(*fixed).or_default() += 1);
        let suited = |lengths| classes.iter().filter(|(fixed, _)| suits(fixed, lengths)).map(|(_, count)| count).sum();
        let mut candidates: Vec<(usize, Lengths)> =
            self.candidates().map(|lengths| (suited(lengths), lengths)).collect();
        candidates.sort_unstable_by(|a, b| b.cmp(a));
        let (mut best, mut best_worth) = (None, MIN_TAKEN as f64 - 1.0);
        for (suited, lengths) in candidates {
            if suited as f64 <= best_worth {
                break;
            }
            self.count(lengths);
            // A region is worth less in a fuller bucket, whose other regions its packets have to check.
            let worth = |&size: &usize| size * (4 * limit + 1 - size);
            let worth = self.sizes.values().filter(|&&size| size <= limit).map(worth).sum::<usize>() as f64
                / (4 * limit) as f64;
            if worth > best_worth {
                (best, best_worth) = (Some(lengths), worth);
            }
        }
        best
    }

    fn candidates(&self) -> impl Iterator<Item = Lengths> + use<N> {
        const REST: [[u8; 3]; 7] =
            [[0, 0, 0], [0, 0, 16], [0, 16, 0], [0, 16, 16], [16, 0, 16], [16, 16, 16], [16, 0, 0]];
        let (sources, destinations) = (self.lengths(Axis::Source), self.lengths(Axis::Destination));
        let pairs: Vec<_> =
            sources.iter().flat_map(|&source| destinations.iter().map(move |&other| (source, other))).collect();
        pairs.into_iter().flat_map(|(source, destination)| {
            REST.map(|[from, to, protocol]| [source, destination, from, to, protocol])
        })
    }

    /// Prefix lengths to try: the shortest in use in each part of the address, and none at all.
    fn lengths(&self, axis: Axis) -> Vec<u8> {
        let mut used: Vec<u8> = self.regions.iter().map(|(_, fixed)| fixed[axis as usize]).collect();
        used.sort_unstable();
        used.dedup();
        let step = used.len().div_ceil(LENGTHS_TRIED);
        let mut lengths: Vec<u8> =
            [0].into_iter().chain(used.iter().copied().step_by(step)).chain(used.last().copied()).collect();
        lengths.dedup();
        lengths
    }

    fn count(&mut self, lengths: Lengths) {
        let mask = mask(lengths);
        self.sizes.clear();
        for (entry, _) in self.regions.iter().filter(|(_, fixed)| suits(fixed, lengths)) {
            *self.sizes.entry(hash(&entry.low, &mask)).or_default() += 1;
        }
    }

    fn take(&mut self, lengths: Lengths, limit: usize) -> Vec<Entry<N>> {
        self.count(lengths);
        let mask = mask(lengths);
        let fits = |(entry, fixed): &mut (Entry<N>, Lengths)| {
            suits(fixed, lengths) && self.sizes[&hash(&entry.low, &mask)] <= limit
        };
        let taken = self.regions.extract_if(.., fits).map(|(entry, _)| entry).collect();
        self.sizes = AHashMap::new();
        taken
    }
}
