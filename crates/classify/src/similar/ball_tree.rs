//! Exact nearest neighbours, by a tree of nested balls.
//!
//! A new vector joins a leaf and widens the balls above it. Its slot also stays in the leaf of its old vector, which is
//! harmless, as a search measures the current one. The tree is built anew when it has grown loose or lopsided.

use super::points::{NearestList, Points, distance};

const LEAF: usize = 16;
const MOST_DEPTH: usize = 64;
/// Keeps rounding from hiding a point that lies exactly at the edge of a search.
const MARGIN: f32 = 1.0001;

struct Ball {
    radius: f32,
    contents: Contents,
}

enum Contents {
    Slots(Vec<u32>),
    /// The first has the vectors that lie below `at` on the axis. Those at it may be in either.
    Halves {
        halves: [u32; 2],
        axis: usize,
        at: f32,
    },
}

pub struct BallTree {
    /// The root is first. Each ball's centre has the same number.
    balls: Vec<Ball>,
    centres: Points,
    updates_left: usize,
}

impl BallTree {
    pub fn new(points: &Points) -> Self {
        let (centres, updates_left) = (Points::new(points.dimensions), LEAF + points.count() as usize / 2);
        let mut tree = Self { balls: Vec::new(), centres, updates_left };
        tree.build(points, 0, &mut (0..points.count()).collect::<Vec<_>>());
        tree
    }

    /// Takes note of a slot that is new or has a new vector.
    pub fn update(&mut self, points: &Points, slot: u32) {
        let (vector, mut ball) = (points.get(slot), 0);
        for _ in 0..if self.updates_left == 0 { 0 } else { MOST_DEPTH } {
            let Ball { radius, contents } = &mut self.balls[ball as usize];
            *radius = radius.max(MARGIN * distance(self.centres.get(ball), vector));
            match contents {
                Contents::Halves { halves, axis, at } => ball = halves[usize::from(vector[*axis] > *at)],
                Contents::Slots(slots) => {
                    self.updates_left -= 1;
                    slots.push(slot);
                    if slots.len() > 2 * LEAF {
                        let mut slots = std::mem::take(slots);
                        self.build(points, ball, &mut slots);
                    }
                    return;
                }
            }
        }
        *self = Self::new(points);
    }

    /// Makes `ball`, which is a leaf or the next number, the top of a tree of these slots.
    fn build(&mut self, points: &Points, ball: u32, slots: &mut [u32]) -> u32 {
        let mut extents = vec![(f32::MAX, f32::MIN); points.dimensions];
        for &slot in &*slots {
            for ((low, high), &value) in extents.iter_mut().zip(points.get(slot)) {
                (*low, *high) = (low.min(value), high.max(value));
            }
        }
        let centre: Vec<f32> = extents.iter().map(|(low, high)| low / 2.0 + high / 2.0).collect();
        let radius = MARGIN * slots.iter().map(|&slot| distance(points.get(slot), &centre)).fold(0.0, f32::max);
        self.centres.set(ball, &centre);
        self.balls
            .resize_with(self.centres.count() as usize, || Ball { radius, contents: Contents::Slots(Vec::new()) });
        let contents = if slots.len() <= LEAF {
            Contents::Slots(slots.into())
        } else {
            let spread = |axis: &usize| extents[*axis].1 - extents[*axis].0;
            let axis = (0..extents.len()).max_by(|a, b| spread(a).total_cmp(&spread(b))).unwrap_or(0);
            let middle = slots.len() / 2;
            slots.select_nth_unstable_by(middle, |&a, &b| points.get(a)[axis].total_cmp(&points.get(b)[axis]));
            let (at, (low, high)) = (points.get(slots[middle])[axis], slots.split_at_mut(middle));
            Contents::Halves {
                halves: [low, high].map(|half| self.build(points, self.centres.count(), half)),
                axis,
                at,
            }
        };
        self.balls[ball as usize] = Ball { radius, contents };
        ball
    }

    pub fn search(&self, points: &Points, query: &[f32], list: &mut NearestList) {
        self.descend(0, points, query, list);
    }

    fn descend(&self, ball: u32, points: &Points, query: &[f32], list: &mut NearestList) {
        match self.balls[ball as usize].contents {
            Contents::Slots(ref slots) => slots.iter().for_each(|&slot| list.offer(points.neighbour(slot, query))),
            // Balls overlap widely in many dimensions, so the plane between them often rules out more.
            Contents::Halves { halves, axis, at } if (query[axis] - at).abs() > MARGIN * list.reach => {
                self.descend(halves[usize::from(query[axis] > at)], points, query, list);
            }
            Contents::Halves { halves, .. } => {
                let gap = |half: u32| distance(self.centres.get(half), query) - self.balls[half as usize].radius;
                let [first, second] = halves.map(|half| (gap(half), half));
                for (gap, half) in if first.0 <= second.0 { [first, second] } else { [second, first] } {
                    if gap <= list.reach {
                        self.descend(half, points, query, list);
                    }
                }
            }
        }
    }
}
