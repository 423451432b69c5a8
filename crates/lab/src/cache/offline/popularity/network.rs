//! The paper's feed-forward network: two hidden layers of 128 leaky ReLUs, trained in batches of eight.

use fastrand::Rng;

use super::forecaster::{Example, INPUTS, Predictor};
use super::history::Features;

const WIDTH: usize = 128;
const LEAK: f32 = 1e-2;
/// Ten times the paper's, as only a sample of the requests is trained on.
const LEARNING_RATE: f32 = 1e-3;
const BATCH: usize = 8;
/// Rarities are centred and scaled by these on the way in, and back on the way out.
const USUAL_RARITY: f32 = 8.0;
const RARITY_SPREAD: f32 = 4.0;

/// Every parameter is in a row of one value for each unit of a hidden layer.
type Row = [f32; WIDTH];

/// The rows of a layer are one for each of its inputs, then its biases.
const FIRST: usize = 0;
const SECOND: usize = FIRST + INPUTS + 1;
/// The output's weights, then a row that starts with its bias.
const LAST: usize = SECOND + WIDTH + 1;
const ROWS: usize = LAST + 2;

pub struct Network {
    parameters: Vec<Row>,
    optimiser: Adam,
}

/// The values at each layer.
struct Pass {
    inputs: [f32; INPUTS],
    first: Row,
    second: Row,
    output: f32,
}

impl Network {
    fn forward(&self, features: &Features) -> Pass {
        let mut inputs = features.inputs();
        inputs[0] = 2.0 * inputs[0] - 1.0;
        inputs[1..].iter_mut().for_each(|rarity| *rarity = (*rarity - USUAL_RARITY) / RARITY_SPREAD);
        let first = layer(&self.parameters[FIRST..SECOND], &inputs);
        let second = layer(&self.parameters[SECOND..LAST], &first);
        let output = dot(&self.parameters[LAST], &second) + self.parameters[LAST + 1][0];
        Pass { inputs, first, second, output: USUAL_RARITY + RARITY_SPREAD * output }
    }

    /// Adds the gradient of one example's squared error, up to a constant factor.
    fn backward(&self, example: &Example, gradient: &mut [Row]) {
        let Pass { inputs, first, second, output } = self.forward(&example.features);
        let error = output - example.rarity;
        let slope = |unit: f32| if unit > 0.0 { 1.0 } else { LEAK };
        let at_second: Row = std::array::from_fn(|unit| error * self.parameters[LAST][unit] * slope(second[unit]));
        let at_first: Row =
            std::array::from_fn(|unit| dot(&self.parameters[SECOND + unit], &at_second) * slope(first[unit]));
        accumulate(&mut gradient[LAST], error, &second);
        gradient[LAST + 1][0] += error;
        for (start, inputs, errors) in [(FIRST, &inputs[..], &at_first), (SECOND, &first[..], &at_second)] {
            let rows = gradient[start..].iter_mut().zip(inputs.iter().chain(&[1.0]));
            rows.for_each(|(row, &input)| accumulate(row, input, errors));
        }
    }
}

impl Predictor for Network {
    fn new(random: &mut Rng) -> Self {
        let row = |index| {
            let fan_in = if index < SECOND { INPUTS } else { WIDTH };
            std::array::from_fn(|_| (2.0 * random.f32() - 1.0) / (fan_in as f32).sqrt())
        };
        let optimiser = Adam { means: vec![0.0; ROWS * WIDTH], squares: vec![0.0; ROWS * WIDTH], steps: 0 };
        Self { parameters: (0..ROWS).map(row).collect(), optimiser }
    }

    fn predict(&self, features: &Features) -> f32 {
        self.forward(features).output
    }

    fn train<'a>(&mut self, epochs: impl Iterator<Item = (&'a [Example], f32)>) {
        let mut gradient = vec![[0.0; WIDTH]; ROWS];
        for (examples, weight) in epochs {
            for batch in examples.chunks(BATCH) {
                gradient.as_flattened_mut().fill(0.0);
                batch.iter().for_each(|example| self.backward(example, &mut gradient));
                self.optimiser.step(&mut self.parameters, &gradient, weight * LEARNING_RATE);
            }
        }
    }
}

fn layer(rows: &[Row], inputs: &[f32]) -> Row {
    /// So many sums stay in registers.
    const BLOCK: usize = 32;
    let mut units = rows[inputs.len()];
    for (block, units) in units.as_chunks_mut::<BLOCK>().0.iter_mut().enumerate() {
        let mut sums = *units;
        for (row, &input) in rows.iter().zip(inputs) {
            accumulate(&mut sums, input, &row.as_chunks().0[block]);
        }
        *units = sums.map(|sum| sum.max(LEAK * sum));
    }
    units
}

#[inline(always)]
fn accumulate<const N: usize>(sums: &mut [f32; N], factor: f32, terms: &[f32; N]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
}

/// Multiplies in lanes, which lets the compiler use SIMD.
fn dot(one: &Row, other: &Row) -> f32 {
    let mut lanes = [0.0; 16];
    for (one, other) in one.as_chunks::<16>().0.iter().zip(other.as_chunks::<16>().0) {
        (0..16).for_each(|lane| lanes[lane] += one[lane] * other[lane]);
    }
    lanes.iter().sum()
}

/// Gradient descent with momentum, in which each parameter's step is scaled by its usual gradient.
struct Adam {
    means: Vec<f32>,
    squares: Vec<f32>,
    steps: i32,
}

impl Adam {
    const MEAN_DECAY: f32 = 0.9;
    const SQUARE_DECAY: f32 = 0.999;
    /// Added to every gradient, so that no average decays into the slow denormal numbers.
    const TINY: f32 = 1e-12;

    fn step(&mut self, parameters: &mut [Row], gradient: &[Row], rate: f32) {
        self.steps = self.steps.saturating_add(1);
        // Both averages start at zero, which makes them too small at first.
        let rate =
            rate * (1.0 - Self::SQUARE_DECAY.powi(self.steps)).sqrt() / (1.0 - Self::MEAN_DECAY.powi(self.steps));
        let slopes = parameters.as_flattened_mut().iter_mut().zip(gradient.as_flattened());
        for ((parameter, slope), (mean, square)) in slopes.zip(self.means.iter_mut().zip(&mut self.squares)) {
            let slope = slope + Self::TINY;
            *mean += (1.0 - Self::MEAN_DECAY) * (slope - *mean);
            *square += (1.0 - Self::SQUARE_DECAY) * (slope * slope - *square);
            *parameter -= rate * *mean / (square.sqrt() + 1e-8);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gradient_is_the_slope_of_the_error() {
        let mut network = Network::new(&mut Rng::with_seed(1));
        let example =
            Example { features: Features { popularities: [0.1, 1e-3, 0.0, 1e-5], progress: 0.3 }, rarity: 3.0 };
        let mut gradient = vec![[0.0; WIDTH]; ROWS];
        network.backward(&example, &mut gradient);
        for row in [FIRST, FIRST + 3, SECOND - 1, SECOND + 5, LAST - 1, LAST, LAST + 1] {
            let unit = (0..WIDTH).max_by(|&a, &b| gradient[row][a].abs().total_cmp(&gradient[row][b].abs())).unwrap();
            let mut error_after = |nudge| {
                network.parameters[row][unit] += nudge;
                (network.predict(&example.features) - example.rarity).powi(2)
            };
            let [high, low, _] = [1e-3, -2e-3, 1e-3].map(&mut error_after);
            let (slope, expected) = ((high - low) / 2e-3, 2.0 * RARITY_SPREAD * gradient[row][unit]);
            assert!((slope - expected).abs() < 0.02 + 0.02 * expected.abs(), "row {row}: {slope}, not {expected}");
        }
    }
}
