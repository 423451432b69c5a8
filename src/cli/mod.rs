//! The command line: a file per subcommand.

mod eval;
mod train;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A stateful firewall and flow monitor on DPDK, with a learned flow cache.
#[derive(Parser)]
#[command(version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Train an application classifier on labelled flows
    Train(train::Args),
    /// Score a classifier on labelled flows
    Eval(eval::Args),
}

/// Runs the `flowcache` command on the process's arguments.
pub fn main() -> ExitCode {
    let outcome: anyhow::Result<()> = match Cli::parse().command {
        Command::Train(args) => train::run(args),
        Command::Eval(args) => eval::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
