//! A min-heap of each set's ways, in which any way's score can change.

use flowcache_cache::Shape;
use flowcache_cache::policy::Place;

#[derive(Clone, Copy)]
struct Node {
    score: f32,
    way: usize,
}

pub struct Heaps {
    nodes: Box<[Node]>,
    /// Where each way is in its set's heap.
    places: Box<[usize]>,
}

impl Heaps {
    pub fn new(shape: Shape) -> Self {
        let ways = || (0..shape.entries()).map(|entry| entry % shape.ways);
        Self { nodes: ways().map(|way| Node { score: f32::MIN, way }).collect(), places: ways().collect() }
    }

    /// The way with the lowest score, and that score.
    pub fn least(&self, at: Place) -> (usize, f32) {
        let root = self.nodes[at.index(0)];
        (root.way, root.score)
    }

    pub fn set(&mut self, at: Place, way: usize, score: f32) {
        let (nodes, places) = (at.of(&mut self.nodes), at.of(&mut self.places));
        let mut hole = places[way];
        while let Some(next) = out_of_order(nodes, hole, score) {
            nodes[hole] = nodes[next];
            places[nodes[hole].way] = hole;
            hole = next;
        }
        nodes[hole] = Node { score, way };
        places[way] = hole;
    }
}

/// The parent or child that has to move into `hole` before `score` can settle.
fn out_of_order(nodes: &[Node], hole: usize, score: f32) -> Option<usize> {
    let parent = hole.checked_sub(1).map(|place| place / 2).filter(|&parent| nodes[parent].score > score);
    let children = (2 * hole + 1..nodes.len()).take(2).filter(|&child| nodes[child].score < score);
    parent.or_else(|| children.min_by(|&one, &other| nodes[one].score.total_cmp(&nodes[other].score)))
}
