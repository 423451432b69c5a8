//! `flowcache sim cache`: runs policies at several sizes over a trace.

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use flowcache_cache::Shape;
use flowcache_cache::policy::paper::Feature;
use flowcache_cache::policy::{self, POLICIES, Registration};
use flowcache_export::output::Output;
use flowcache_export::terminal::printable_json;
use flowcache_lab::cache::trace::Trace;
use flowcache_lab::cache::{Experiment, report};

use super::print;
use super::sim_popularity;

#[derive(clap::Args)]
pub struct Args {
    /// A capture, or a .csv file with the columns time and key
    trace: PathBuf,
    /// Policies, or `all`
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = policies)]
    #[arg(default_value = "lru,perceptron-paper,perceptron,perceptron-max,min")]
    policy: Vec<&'static [Registration]>,
    /// Cache sizes
    #[arg(long, value_name = "N,M", value_delimiter = ',', default_value = "64,128,256,512,1024,2048,4096")]
    entries: Vec<usize>,
    /// Associativities; `full` is one set
    #[arg(long, value_name = "N,full", value_delimiter = ',', value_parser = ways, default_value = "8")]
    ways: Vec<Ways>,
    /// The features of perceptron-paper, by number [default: the paper's]
    #[arg(long, value_name = "N,M", value_delimiter = ',', value_parser = feature)]
    features: Option<Vec<Feature>>,
    /// Keys the hash, as in `replay`
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Repeat with this many seeds in a row, and add up the counts
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Leave this many requests at the start out of the counts
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = flowcache_base::units::at_least::<0, u64>)]
    warmup: u64,
    /// Draw the hit-rate curves
    #[arg(long, value_name = "OUT.svg")]
    svg: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Print the results as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    popularity: sim_popularity::Flags,
}

#[derive(Clone, Copy)]
enum Ways {
    Full,
    Some(NonZeroUsize),
}

fn policies(name: &str) -> Result<&'static [Registration]> {
    if name == "all" { Ok(POLICIES) } else { policy::find(name.trim()).map(std::slice::from_ref) }
}

fn ways(text: &str) -> Result<Ways, &'static str> {
    if text == "full" {
        Ok(Ways::Full)
    } else {
        text.parse().map(Ways::Some).or(Err("give a number from 1, or `full`"))
    }
}

fn feature(text: &str) -> Result<Feature> {
    Feature::try_from(text.parse::<i64>()?).map_err(anyhow::Error::msg)
}

impl Args {
    /// Every combination, once.
    fn cases(&self) -> Result<Vec<(&'static Registration, Shape)>> {
        let mut cases: Vec<(&Registration, Shape)> = Vec::new();
        for policy in self.policy.iter().copied().flatten() {
            for (ways, &entries) in self.ways.iter().flat_map(|ways| self.entries.iter().map(move |size| (ways, size)))
            {
                let ways = match ways {
                    Ways::Full => entries.max(1),
                    Ways::Some(ways) => ways.get(),
                };
                let shape = Shape::new(entries, ways)?;
                if !cases.iter().any(|case| (case.0.name, case.1) == (policy.name, shape)) {
                    cases.push((policy, shape));
                }
            }
        }
        Ok(cases)
    }
}

pub fn run(args: Args) -> Result<()> {
    let features = args.features.as_deref().unwrap_or(&Feature::PAPER);
    Feature::check_set(features).map_err(bad_usage)?;
    if args.runs > 1 && args.trace.as_os_str() == "-" {
        return Err(super::usage_error("--runs reads the trace again, so it needs a file"));
    }
    let seeds = (0..args.runs).map(|run| args.seed.wrapping_add(run.into())).collect();
    let popularity = args.popularity.settings();
    let experiment =
        Experiment { cases: args.cases().map_err(bad_usage)?, features, popularity, seeds, warmup: args.warmup };
    let svg = reserve(args.svg.as_ref(), &args.trace)?;
    let trace = Trace { path: args.trace };
    let rows = experiment.run(&trace)?;
    let is_counted = args.warmup == 0 || rows.iter().any(|row| row.requests > 0);
    ensure!(is_counted, "{} has no requests after a warm-up of {}", trace.path.display(), args.warmup);
    let title = format!("Hit rate on {}", trace.title(rows.iter().any(|row| row.derived)));
    save(svg, &report::chart(&rows, title).to_svg())?;
    let text = match (args.json, args.csv) {
        (true, _) => printable_json(&rows)? + "\n",
        (_, true) => report::csv(&rows)?,
        _ => report::table(&rows),
    };
    print(text)
}

pub fn bad_usage(error: anyhow::Error) -> anyhow::Error {
    super::usage_error(error.to_string())
}

/// Fails before the work is done if the file cannot be written.
pub fn reserve(path: Option<&PathBuf>, trace: &PathBuf) -> Result<Option<Output>> {
    let Some(path) = path else { return Ok(None) };
    ensure!(path.as_os_str() != "-", "standard output carries the results: name a file instead of `-`");
    Output::create(path, std::slice::from_ref(trace)).map(Some)
}

pub fn save(output: Option<Output>, text: &str) -> Result<()> {
    let Some(mut output) = output else { return Ok(()) };
    output.write_all(text.as_bytes())?;
    output.commit()
}
