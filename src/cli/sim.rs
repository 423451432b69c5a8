//! `flowcache sim`: the lab's simulations.

use anyhow::Result;

use super::{sim_cache, sim_classify, sim_features, sim_popularity};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare flow-cache policies and sizes on a trace
    Cache(sim_cache::Args),
    /// Choose the perceptron's features for a trace
    Features(sim_features::Args),
    /// Repeat the popularity paper's experiment on its synthetic trace
    Popularity(sim_popularity::Args),
    /// Try class caches on labelled flows
    Classify(Box<sim_classify::Args>),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Cache(args) => sim_cache::run(args),
        Command::Features(args) => sim_features::run(args),
        Command::Popularity(args) => sim_popularity::run(args),
        Command::Classify(args) => sim_classify::run(*args),
    }
}
