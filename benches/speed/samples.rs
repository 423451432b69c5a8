//! Repeated measurements.

use std::fmt;

use anyhow::Result;

pub struct Samples(pub Vec<f64>);

impl Samples {
    fn sorted(&self) -> Vec<f64> {
        let mut values = self.0.clone();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self) -> f64 {
        self.sorted()[self.0.len() / 2]
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let sorted = self.sorted();
        write!(out, "{:<20}", format!("{:.1} ({:.1}-{:.1})", self.median(), sorted[0], sorted[sorted.len() - 1]))
    }
}

/// `$RUNS`, or else five.
pub fn rounds() -> usize {
    std::env::var("RUNS").ok().and_then(|runs| runs.parse().ok()).unwrap_or(5usize).max(1)
}

/// Measures each contestant once, then each again, for the usual number of [`rounds`].
pub fn in_turns(contestants: usize, mut measure: impl FnMut(usize) -> Result<f64>) -> Result<Vec<Samples>> {
    let mut samples: Vec<_> = (0..contestants).map(|_| Samples(Vec::new())).collect();
    for turn in 0..rounds() * contestants {
        samples[turn % contestants].0.push(measure(turn % contestants)?);
    }
    Ok(samples)
}
