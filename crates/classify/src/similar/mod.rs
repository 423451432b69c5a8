//! Class caches that compare flows by distance. A search takes microseconds, so they stand in front of
//! the model, on its thread, and serve all workers.

pub mod ball_tree;
mod cache;
mod chat;
mod classifier;
mod embedding;
mod hnsw;
mod lsh;
mod nearest;
mod points;
mod saved;
#[cfg(test)]
mod tests;

pub use cache::{SimilarFlows, VectorCache};
pub use classifier::Classifier;
pub use nearest::chance_of_serving;
pub use points::{NearestList, Neighbour, Points, fingerprint};
