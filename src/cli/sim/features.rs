//! `flowcache sim features`: ranks the perceptron's features on a trace, and chooses a set.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::value_parser;
use flowcache_cache::policy::Feature;
use flowcache_cache::{Shape, WAYS};
use flowcache_lab::cache::trace;
use flowcache_lab::features::Study;
use indicatif::ProgressBar;
use log::info;

use crate::cli::output::{bad_usage, print_result, reserve, save};

#[derive(clap::Args)]
pub struct Args {
    /// A capture, or a .csv file with the columns time and key
    trace: PathBuf,
    /// The cache's size
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = flowcache_base::units::at_least::<1, usize>)]
    entries: usize,
    /// The most features to choose
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    keep: u8,
    /// The most sweeps to make by MCC and gain
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// How many random rankings to sweep, for comparison
    #[arg(long, value_name = "N", default_value_t = 4)]
    random: u8,
    /// Use at most this many requests from the start of the trace
    #[arg(long, value_name = "N", default_value_t = 2_000_000, value_parser = flowcache_base::units::at_least::<2, u64>)]
    limit: u64,
    /// Keys the hash, as in `replay`
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Write the chosen features as a configuration file
    #[arg(long, value_name = "OUT.toml")]
    out: Option<PathBuf>,
    /// Draw the sweeps
    #[arg(long, value_name = "OUT.svg")]
    svg: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let shape = Shape::new(args.entries, WAYS).map_err(bad_usage)?;
    ensure!(args.out.is_none() || args.out != args.svg, "--out and --svg name the same file");
    let (out, svg) = (reserve(&args.out, &args.trace)?, reserve(&args.svg, &args.trace)?);
    let mut accesses = Vec::new();
    let derived = trace::read(&args.trace, args.seed, args.limit, |batch| accesses.extend_from_slice(batch))?;
    ensure!(accesses.len() >= 2, "{} has too few requests to split in two", args.trace.display());
    if accesses.len() as u64 == args.limit {
        info!("note: using the first {} requests; --limit changes that", args.limit);
    }

    let [keep, rounds, random] = [args.keep, args.rounds, args.random].map(usize::from);
    let study = Study { accesses: &accesses, shape, seed: args.seed, keep, rounds, random };
    let swept = Feature::all().into_iter().filter(|feature| !feature.is_control()).count();
    let bar = ProgressBar::new((swept * (rounds + 1 + random)) as u64);
    let mut findings = study.run(|| bar.inc(1))?;
    findings.derived = derived;
    bar.finish_and_clear();

    save(out, findings.configuration())?;
    let title = format!("Feature sweeps on {}, {} entries", trace::title(&args.trace, derived), args.entries);
    save(svg, findings.chart(title).to_svg())?;
    print_result(args.json, &findings, &findings)
}
