//! `flowcache sim cache`: runs policies at several sizes over a trace.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use flowcache_base::units::{Span, at_least};
use flowcache_cache::Shape;
use flowcache_cache::policy::Feature;
use flowcache_lab::cache::offline::{self, popularity::Settings};
use flowcache_lab::cache::offload::{self, Nic, Policy};
use flowcache_lab::cache::trace;
use flowcache_lab::cache::{Experiment, report};

use crate::cli::output::{bad_usage, print_result, reserve, save};

const POPULARITY: &str = "Policies fnn, lr and avg";
const OFFLOAD: &str = "A NIC's offload table";

#[derive(clap::Args)]
pub struct Args {
    /// A capture, or a .csv file with the columns time and key
    trace: PathBuf,
    /// Policies, or `all`
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = offline::select)]
    #[arg(default_value = "lru,perceptron-paper,perceptron,perceptron-max,min")]
    policy: Vec<&'static [&'static str]>,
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
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = at_least::<0, u64>)]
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
    /// The length of an epoch, such as 200s [default: 16 requests for each entry]
    #[arg(long, value_name = "TIME", help_heading = POPULARITY)]
    epoch: Option<Span>,
    /// Cached flows that are scored afresh at each request
    #[arg(long, value_name = "N", default_value_t = Settings::DEFAULT.rescore as u8, help_heading = POPULARITY)]
    rescore: u8,
    /// Earlier epochs that are trained on again, each at half the weight of the next
    #[arg(long, value_name = "N", default_value_t = Settings::DEFAULT.old_epochs as u8)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=32), help_heading = POPULARITY)]
    old_epochs: u8,
    /// Simulate a NIC's table of --entries flows, and count the packets that still reach the CPU
    #[arg(long, help_heading = OFFLOAD)]
    #[arg(conflicts_with_all = ["policy", "ways", "features", "runs", "epoch", "rescore", "old_epochs"])]
    offload: bool,
    /// Limits on the insertions in any one second
    #[arg(long, value_name = "N,M", value_delimiter = ',', value_parser = at_least::<1, usize>)]
    #[arg(default_value = "10k", requires = "offload", help_heading = OFFLOAD)]
    insertions: Vec<usize>,
    /// The time from an insertion until the entry takes packets
    #[arg(long, value_name = "TIME", default_value = "1ms", requires = "offload", help_heading = OFFLOAD)]
    delay: Span,
    /// How often the CPU reads the entries' counters
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "offload", help_heading = OFFLOAD)]
    counter_interval: Span,
    /// Compare with offloading a flow after so many packets
    #[arg(long, value_name = "N,M", value_delimiter = ',', value_parser = at_least::<1, u32>)]
    #[arg(default_value = "2,4,16,64", requires = "offload", help_heading = OFFLOAD)]
    after: Vec<u32>,
}

/// `None` is fully associative.
type Ways = Option<NonZeroUsize>;

fn ways(text: &str) -> Result<Ways, &'static str> {
    if text == "full" { Ok(None) } else { text.parse().map(Some).or(Err("give a number from 1, or `full`")) }
}

fn feature(text: &str) -> Result<Feature> {
    Feature::try_from(text.parse::<i64>()?).map_err(anyhow::Error::msg)
}

impl Args {
    /// Every combination, once.
    fn cases(&self) -> Result<Vec<(&'static str, Shape)>> {
        let mut cases = Vec::new();
        for &policy in self.policy.iter().copied().flatten() {
            for (ways, &entries) in self.ways.iter().flat_map(|ways| self.entries.iter().map(move |size| (ways, size)))
            {
                let shape = Shape::new(entries, ways.map_or(entries.max(1), NonZeroUsize::get))?;
                if !cases.contains(&(policy, shape)) {
                    cases.push((policy, shape));
                }
            }
        }
        Ok(cases)
    }

    fn offload_cases(&self) -> Result<Vec<(Policy, Nic)>> {
        let (Span(delay), Span(counter_interval)) = (self.delay, self.counter_interval);
        let after = self.after.iter().copied().map(Policy::After);
        let policies: Vec<_> = [Policy::Lru].into_iter().chain(after).chain([Policy::Perceptron]).collect();
        let mut cases = Vec::new();
        for &entries in &self.entries {
            Shape::new(entries, 1)?;
            for &insertion_limit in &self.insertions {
                let nic = Nic { entries, insertion_limit, delay, counter_interval };
                cases.extend(policies.iter().map(|&policy| (policy, nic)));
            }
        }
        Ok(cases)
    }

    fn check_warmup(&self, has_requests: bool) -> Result<()> {
        let (trace, warmup) = (self.trace.display(), self.warmup);
        ensure!(warmup == 0 || has_requests, "{trace} has no requests after a warm-up of {warmup}");
        Ok(())
    }
}

fn run_offload(args: &Args) -> Result<()> {
    let cases = args.offload_cases().map_err(bad_usage)?;
    let svg = reserve(&args.svg, &args.trace)?;
    let rows = offload::run(&args.trace, &cases, args.seed, args.warmup)?;
    args.check_warmup(rows.iter().any(|row| row.requests > 0))?;
    save(svg, offload::chart(&rows, &args.trace).to_svg())?;
    print_result(args.json, &rows, if args.csv { report::csv(&rows)? } else { offload::table(&rows) })
}

pub fn run(args: Args) -> Result<()> {
    if args.offload {
        return run_offload(&args);
    }
    let features = args.features.as_deref().unwrap_or(&Feature::PAPER);
    Feature::check_set(features).map_err(bad_usage)?;
    if args.runs > 1 && args.trace.as_os_str() == "-" {
        return Err(bad_usage("--runs reads the trace again, so it needs a file"));
    }
    let seeds = (0..args.runs).map(|run| args.seed.wrapping_add(run.into())).collect();
    let epoch = args.epoch.map(|Span(nanos)| nanos);
    let popularity = Settings { epoch, rescore: args.rescore.into(), old_epochs: args.old_epochs.into() };
    let experiment =
        Experiment { cases: args.cases().map_err(bad_usage)?, features, popularity, seeds, warmup: args.warmup };
    let svg = reserve(&args.svg, &args.trace)?;
    let rows = experiment.run(&args.trace)?;
    args.check_warmup(rows.iter().any(|row| row.requests > 0))?;
    let title = format!("Hit rate on {}", trace::title(&args.trace, rows.iter().any(|row| row.derived)));
    save(svg, report::chart(&rows, title).to_svg())?;
    print_result(args.json, &rows, if args.csv { report::csv(&rows)? } else { report::table(&rows) })
}
