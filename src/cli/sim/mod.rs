//! `flowcache sim`: the lab's simulations.

mod cache;
mod classify;
mod features;
mod popularity;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare flow-cache policies and sizes on a trace
    Cache(cache::Args),
    /// Choose the perceptron's features for a trace
    Features(features::Args),
    /// Repeat the popularity paper's experiment on its synthetic trace
    Popularity(popularity::Args),
    /// Try class caches on labelled flows
    Classify(Box<classify::Args>),
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Cache(args) => cache::run(args),
        Command::Features(args) => features::run(args),
        Command::Popularity(args) => popularity::run(args),
        Command::Classify(args) => classify::run(*args),
    }
}
