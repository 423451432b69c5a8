//! The elements of a concatenation. Each is a box, with a range in every field.
//!
//! They are kept in balanced trees whose nodes hold the bounds of all that lies below them. A search is quick while a
//! node's halves overlap little, so each node splits on the field that parts them best, and boxes that are wide in
//! different fields go to different trees.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::elements::Bounds;

const LEAF: usize = 4;
/// So few boxes share one tree, whatever their shapes.
const FEW: usize = 64;
/// How many boxes stand for the whole set when a box's tree is chosen, and for a node when its field is.
const SET_SAMPLE: usize = 1024;
const NODE_SAMPLE: usize = 32;
/// A range is wide if more than one box in this many starts inside it.
const WIDE: usize = 64;

#[derive(PartialEq)]
pub struct Boxes {
    width: usize,
    bounds: Vec<Bounds>,
    /// Elements without repeats. Each node owns a run of them, which its children halve.
    pub order: Vec<u32>,
    /// At most one for each field, and one for the boxes that are wide in none.
    trees: Vec<Tree>,
}

/// Node n's children are 2n and 2n + 1.
#[derive(PartialEq)]
struct Tree {
    run: Range<usize>,
    hulls: Vec<Bounds>,
    /// By node: its earliest element.
    earliest: Vec<u32>,
}

impl Boxes {
    pub fn new(bounds: Vec<Bounds>, width: usize) -> Self {
        let mut boxes = Self { width, bounds, order: Vec::new(), trees: Vec::new() };
        let mut distinct: Vec<u32> = (0..(boxes.bounds.len() / width) as u32).collect();
        distinct.sort_by_key(|&element| boxes.element(element as usize));
        distinct.dedup_by_key(|element| boxes.element(*element as usize));
        for mut group in boxes.group_by_shape(distinct).into_iter().filter(|group| !group.is_empty()) {
            let (start, nodes) = (boxes.order.len(), 2 * group.len().div_ceil(LEAF).next_power_of_two());
            let mut tree =
                Tree { run: start..start + group.len(), hulls: vec![(0, 0); nodes * width], earliest: vec![0; nodes] };
            boxes.split(&mut tree, 1, &mut group);
            boxes.order.extend(group);
            boxes.trees.push(tree);
        }
        boxes
    }

    pub fn element(&self, element: usize) -> &[Bounds] {
        &self.bounds[element * self.width..][..self.width]
    }

    fn range(&self, element: u32, field: usize) -> Bounds {
        self.bounds[element as usize * self.width + field]
    }

    /// A box that is wide in some field goes with those that are narrowest in the same field as it.
    fn group_by_shape(&self, elements: Vec<u32>) -> Vec<Vec<u32>> {
        if elements.len() <= FEW {
            return vec![elements];
        }
        let sorted_lows = |field| {
            let mut lows: Vec<_> = sample(&elements, SET_SAMPLE).map(|element| self.range(element, field).0).collect();
            lows.sort_unstable();
            lows
        };
        let lows: Vec<_> = (0..self.width).map(sorted_lows).collect();
        let mut groups = vec![Vec::new(); self.width + 1];
        for &element in &elements {
            let fields = || self.element(element as usize).iter().zip(&lows);
            let up_to = |lows: &[u128], value: u128| lows.partition_point(|&low| low <= value);
            let is_wide = fields()
                .any(|(&(low, high), lows)| low < high && (up_to(lows, high) - up_to(lows, low)) * WIDE > lows.len());
            let starts_within =
                fields().map(|(&(low, high), lows)| up_to(lows, high) - lows.partition_point(|&other| other < low));
            let narrowest = is_wide.then(|| starts_within.zip(0..).min()).flatten();
            groups[narrowest.map_or(self.width, |(_, field)| field)].push(element);
        }
        groups
    }

    fn split(&self, tree: &mut Tree, node: usize, run: &mut [u32]) {
        let width = self.width;
        let join = |one: Bounds, other: Bounds| (one.0.min(other.0), one.1.max(other.1));
        if run.len() <= LEAF {
            tree.earliest[node] = run.iter().copied().fold(u32::MAX, u32::min);
            for field in 0..width {
                let ranges = run.iter().map(|&element| self.range(element, field));
                tree.hulls[node * width + field] = ranges.fold((u128::MAX, 0), join);
            }
            return;
        }
        let (field, half) = ((0..width).min_by_key(|&field| self.overlap(run, field)).unwrap_or(0), run.len() / 2);
        run.select_nth_unstable_by_key(half, |&element| (self.range(element, field), self.element(element as usize)));
        let (left, right) = (2 * node, 2 * node + 1);
        self.split(tree, left, &mut run[..half]);
        self.split(tree, right, &mut run[half..]);
        tree.earliest[node] = tree.earliest[left].min(tree.earliest[right]);
        for field in 0..width {
            tree.hulls[node * width + field] =
                join(tree.hulls[left * width + field], tree.hulls[right * width + field]);
        }
    }

    /// How many ends of some boxes would lie in both halves, if the run were split on this field.
    fn overlap(&self, run: &[u32], field: usize) -> usize {
        let mut ranges: ArrayVec<_, NODE_SAMPLE> =
            sample(run, NODE_SAMPLE).map(|element| self.range(element, field)).collect();
        ranges.sort_unstable();
        let (left, right) = ranges.split_at(ranges.len() / 2);
        let shared = right[0].0..=left.iter().map(|range| range.1).fold(0, u128::max);
        ranges.iter().flat_map(|&(low, high)| [low, high]).filter(|end| shared.contains(end)).count()
    }

    /// The earliest element that holds `key`, of those before element number `end`.
    pub fn first_holding(&self, key: &[u128], end: usize) -> Option<usize> {
        let search = |best, tree: &Tree| self.search(tree, 1, &self.order[tree.run.clone()], key, best);
        Some(self.trees.iter().fold(end, search)).filter(|&found| found < end)
    }

    /// Returns `best`, unless it finds an earlier element.
    fn search(&self, tree: &Tree, node: usize, run: &[u32], key: &[u128], best: usize) -> usize {
        #[cfg(test)]
        crate::tests::note_comparison();
        let holds =
            |bounds: &[Bounds]| bounds.iter().zip(key).all(|((low, high), value)| (low..=high).contains(&value));
        if tree.earliest[node] as usize >= best || !holds(&tree.hulls[node * self.width..][..self.width]) {
            return best;
        }
        if run.len() <= LEAF {
            let elements = run.iter().map(|&element| element as usize);
            return elements.filter(|&element| holds(self.element(element))).fold(best, usize::min);
        }
        let (left, right) = run.split_at(run.len() / 2);
        let mut halves = [(2 * node, left), (2 * node + 1, right)];
        if tree.earliest[2 * node + 1] < tree.earliest[2 * node] {
            halves.reverse();
        }
        halves.into_iter().fold(best, |best, (child, half)| self.search(tree, child, half, key, best))
    }
}

/// At most `most` of the elements, evenly spaced.
fn sample(elements: &[u32], most: usize) -> impl Iterator<Item = u32> {
    elements.iter().copied().step_by(elements.len().div_ceil(most))
}
