//! Exact nearest neighbours, by a tree of nested balls.
//!
//! The tree is static. Slots that change are searched one by one, until there are enough to rebuild it.

use std::ops::Range;

use super::points::{NearestList, Points, distance};

const LEAF: usize = 16;
const REBUILD_AFTER: usize = 256;

struct Ball {
    radius: f32,
    /// A range of `order`.
    members: Range<usize>,
    halves: Option<[u32; 2]>,
}

pub struct BallTree {
    /// The root is first. Each ball's centre has the same number.
    balls: Vec<Ball>,
    centres: Points,
    order: Vec<u32>,
    changed: Vec<u32>,
}

impl BallTree {
    pub fn new(points: &Points) -> Self {
        let (centres, order) = (Points::new(points.dimensions), (0..points.count()).collect());
        let mut tree = Self { balls: Vec::new(), centres, order, changed: Vec::new() };
        tree.build(points, 0..tree.order.len());
        tree
    }

    /// Takes note of a slot that is new or has a new vector.
    pub fn update(&mut self, points: &Points, slot: u32) {
        self.changed.push(slot);
        if self.changed.len() >= REBUILD_AFTER {
            *self = Self::new(points);
        }
    }

    fn build(&mut self, points: &Points, members: Range<usize>) -> u32 {
        let slots = &mut self.order[members.clone()];
        let mut extents = vec![(f32::MAX, f32::MIN); points.dimensions];
        for &slot in &*slots {
            for ((low, high), &value) in extents.iter_mut().zip(points.get(slot)) {
                (*low, *high) = (low.min(value), high.max(value));
            }
        }
        let centre: Vec<f32> = extents.iter().map(|(low, high)| low / 2.0 + high / 2.0).collect();
        let radius = slots.iter().map(|&slot| distance(points.get(slot), &centre)).fold(0.0, f32::max);
        let ball = self.centres.count();
        self.centres.set(ball, &centre);
        // The margin keeps rounding from hiding a point that lies exactly at the edge of a search.
        self.balls.push(Ball { radius: radius * 1.0001, members: members.clone(), halves: None });
        if slots.len() > LEAF {
            let spread = |axis: &usize| extents[*axis].1 - extents[*axis].0;
            let axis = (0..extents.len()).max_by(|a, b| spread(a).total_cmp(&spread(b))).unwrap_or(0);
            slots.select_nth_unstable_by(members.len() / 2, |&a, &b| {
                points.get(a)[axis].total_cmp(&points.get(b)[axis])
            });
            let middle = members.start + members.len() / 2;
            let halves = [members.start..middle, middle..members.end].map(|half| self.build(points, half));
            self.balls[ball as usize].halves = Some(halves);
        }
        ball
    }

    pub fn search(&self, points: &Points, query: &[f32], list: &mut NearestList) {
        self.descend(0, points, query, list);
        for &slot in &self.changed {
            list.offer(points.neighbour(slot, query));
        }
    }

    fn descend(&self, ball: u32, points: &Points, query: &[f32], list: &mut NearestList) {
        let Ball { members, halves, .. } = &self.balls[ball as usize];
        let Some(halves) = halves else {
            // A changed slot may be met here too. Its distance is the current one, so that is harmless.
            for &slot in &self.order[members.clone()] {
                list.offer(points.neighbour(slot, query));
            }
            return;
        };
        let gap = |half: u32| distance(self.centres.get(half), query) - self.balls[half as usize].radius;
        let [first, second] = halves.map(|half| (gap(half), half));
        for (gap, half) in if first.0 <= second.0 { [first, second] } else { [second, first] } {
            if gap <= list.reach {
                self.descend(half, points, query, list);
            }
        }
    }
}
