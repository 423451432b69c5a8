//! Predicts hit rate against cache size without a replay for each size, and recommends settings.

pub mod recommend;
pub mod similarity;
