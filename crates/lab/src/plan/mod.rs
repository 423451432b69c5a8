//! Predicts hit rate against cache size without a replay for each size, and recommends settings.

pub mod advice;
pub mod lru;
pub mod refresh;
pub mod similarity;

/// The point at which an increasing function of positive numbers reaches `target`. Infinite if it never does.
fn solve(target: f64, rising: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high): (f64, f64) = (1e-3, 1e18);
    if rising(high) <= target {
        return f64::INFINITY;
    }
    for _ in 0..32 {
        let middle = (low * high).sqrt();
        *if rising(middle) < target { &mut low } else { &mut high } = middle;
    }
    high
}
