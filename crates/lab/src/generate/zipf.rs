//! Zipf's law: rank `r`, from 0, is drawn in proportion to `(r + 1)^-exponent`.

use fastrand::Rng;

pub struct Zipf {
    ranks: usize,
    /// Running totals of the weights. Empty when all are equal.
    totals: Vec<f64>,
}

impl Zipf {
    pub fn new(ranks: usize, exponent: f64) -> Self {
        let add = |total: &mut f64, rank: usize| {
            *total += (rank as f64).powf(-exponent);
            Some(*total)
        };
        Self { ranks, totals: if exponent == 0.0 { Vec::new() } else { (1..=ranks).scan(0.0, add).collect() } }
    }

    pub fn draw(&self, random: &mut Rng) -> usize {
        let Some(whole) = self.totals.last() else { return random.usize(..self.ranks) };
        let point = random.f64() * whole;
        self.totals.partition_point(|&total| total < point)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_are_drawn_by_their_weight() {
        for (exponent, shares) in [(0.0, [1.0 / 3.0; 3]), (1.0, [6.0 / 11.0, 3.0 / 11.0, 2.0 / 11.0])] {
            let (zipf, mut random, mut drawn) = (Zipf::new(3, exponent), Rng::with_seed(1), [0.0f64; 3]);
            (0..100_000).for_each(|_| drawn[zipf.draw(&mut random)] += 1e-5);
            assert!(drawn.iter().zip(shares).all(|(drawn, share)| (drawn - share).abs() < 0.01), "{drawn:?}");
        }
    }
}
