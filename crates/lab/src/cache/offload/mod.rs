//! A simulation of a NIC's offload table, which takes the packets of its flows away from the CPU.
//!
//! Unlike the flow cache, it is slow to fill, and its policy does not see the packets that hit.

mod predictor;
mod report;
mod simulation;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::Result;
pub use report::{Row, chart, table};
pub use simulation::Policy;
use simulation::{Counts, Simulation};
pub use table::Nic;

use super::trace;

/// Runs the cases side by side. The first `warmup` requests are not counted.
pub fn run(path: &Path, cases: &[(Policy, Nic)], seed: u64, mut warmup: u64) -> Result<Vec<Row>> {
    let mut simulations: Vec<_> = cases.iter().map(|&(policy, nic)| Simulation::new(policy, nic)).collect();
    let derived = trace::read(path, seed, u64::MAX, |accesses| {
        let (warming, counted) = trace::split_warmup(accesses, &mut warmup);
        for simulation in &mut simulations {
            if !warming.is_empty() {
                simulation.run(warming);
                simulation.counts = Counts::default();
            }
            simulation.run(counted);
        }
    })?;
    Ok(cases.iter().zip(simulations).map(|(&(policy, nic), it)| Row::new(policy, nic, it.counts, derived)).collect())
}
