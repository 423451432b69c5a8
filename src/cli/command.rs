//! The list of subcommands, and the program's exit status.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use flowcache_base::text::printable;
use flowcache_io::output::messages;
use log::error;

use super::output::Usage;
use super::{check, ctl, doctor, eval, generate, manual, plan, replay, report, run, sim, taps, top, train};

/// A stateful firewall, gateway and flow monitor on DPDK, with a learned flow cache.
#[derive(Parser)]
#[command(version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run captures through the firewall and monitor
    Replay(replay::Args),
    /// Run on live ports: interfaces, NICs or virtual DPDK devices
    Run(run::Args),
    /// Make a gateway's taps before it runs, or remove them and give its interfaces back to Linux
    #[command(subcommand)]
    Taps(taps::Command),
    /// Read and steer a running flowcache: figures, flows, rules and sets
    Ctl(ctl::Args),
    /// Watch a running flowcache: rates, drops, flows and latency
    Top(top::Args),
    /// Validate rules or a configuration
    Check(check::Args),
    /// Turn a recorded run, or two to compare, into an HTML page
    Report(report::Args),
    /// Simulate caches on a trace
    #[command(subcommand)]
    Sim(sim::Command),
    /// Write traffic for experiments: amplified, made up, or mixed with an attack
    Gen(generate::Args),
    /// Train an application classifier on labelled flows
    Train(train::Args),
    /// Score a classifier on labelled flows
    Eval(eval::Args),
    /// Predict hit rates, and recommend cache settings
    Plan(plan::Args),
    /// Check that this machine is ready for live ports, and say how to fix it
    Doctor(doctor::Args),
    /// Write the manual pages
    Manual(manual::Args),
    /// Print completions for a shell
    Completions(manual::CompletionArgs),
}

/// Runs the `flowcache` command on the process's arguments.
pub fn main() -> ExitCode {
    messages::start();
    let outcome: anyhow::Result<()> = match parse().command {
        Command::Replay(args) => replay::run(args),
        Command::Run(args) => run::run(args),
        Command::Taps(command) => taps::run(command),
        Command::Ctl(args) => ctl::run(args),
        Command::Top(args) => top::run(args),
        Command::Check(args) => check::run(args),
        Command::Report(args) => report::run(args),
        Command::Sim(command) => sim::run(command),
        Command::Gen(args) => generate::run(args),
        Command::Train(args) => train::run(args),
        Command::Eval(args) => eval::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Manual(args) => manual::run(args, Cli::command()),
        Command::Completions(args) => manual::completions(args, Cli::command()),
    };
    let failure = outcome.inspect_err(|error| error!("{error:#}")).err();
    messages::finish();
    failure.map_or(ExitCode::SUCCESS, |error| if error.is::<Usage>() { ExitCode::from(2) } else { ExitCode::FAILURE })
}

/// clap repeats a bad argument as it is, so its message is made from printable copies.
fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        let copies = std::env::args_os().map(|word| printable(&word.to_string_lossy()));
        Cli::try_parse_from(copies).err().unwrap_or(error).exit()
    })
}
