//! Linear regression on the progress and the rarities, solved exactly by weighted least squares.

use fastrand::Rng;

use super::forecaster::{Example, INPUTS, Predictor};
use super::history::Features;

/// The inputs and a constant.
const TERMS: usize = INPUTS + 1;
/// Keeps the equations solvable while an input is constant, as the rarities of epochs before the first are.
const RIDGE: f64 = 1e-3;

pub struct Linear {
    weights: [f64; TERMS],
}

fn terms(features: &Features) -> [f64; TERMS] {
    let inputs = features.inputs();
    std::array::from_fn(|term| inputs.get(term).map_or(1.0, |&input| input.into()))
}

impl Predictor for Linear {
    fn new(_: &mut Rng) -> Self {
        Self { weights: [0.0; TERMS] }
    }

    fn predict(&self, features: &Features) -> f32 {
        terms(features).iter().zip(self.weights).map(|(term, weight)| term * weight).sum::<f64>() as f32
    }

    fn train<'a>(&mut self, epochs: impl Iterator<Item = (&'a [Example], f32)>) {
        let mut equations = [[0.0; TERMS + 1]; TERMS];
        (0..TERMS).for_each(|term| equations[term][term] = RIDGE);
        for (example, weight) in epochs.flat_map(|(examples, weight)| examples.iter().zip(std::iter::repeat(weight))) {
            let terms = terms(&example.features);
            for (equation, term) in equations.iter_mut().zip(terms) {
                let row = terms.into_iter().chain([example.rarity.into()]);
                equation.iter_mut().zip(row).for_each(|(sum, other)| *sum += f64::from(weight) * term * other);
            }
        }
        self.weights = solve(equations);
    }
}

/// Gauss-Jordan elimination. The matrix is positive definite, so it needs no pivoting.
fn solve(mut equations: [[f64; TERMS + 1]; TERMS]) -> [f64; TERMS] {
    for pivot in 0..TERMS {
        let unit = equations[pivot].map(|value| value / equations[pivot][pivot]);
        for equation in &mut equations {
            let factor = equation[pivot];
            equation.iter_mut().zip(unit).for_each(|(value, unit)| *value -= factor * unit);
        }
        equations[pivot] = unit;
    }
    equations.map(|equation| equation[TERMS])
}
