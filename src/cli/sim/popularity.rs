//! `flowcache sim popularity`: repeats the popularity paper's experiment.

use anyhow::Result;
use flowcache_base::units::Count;
use flowcache_lab::popularity::Study;
use indicatif::ProgressBar;

use crate::cli::output::{bad_usage, print_result};

#[derive(clap::Args)]
pub struct Args {
    /// Cache sizes
    #[arg(long, value_name = "N,M", value_delimiter = ',', default_value = "100,1000", value_parser = flowcache_base::units::at_least::<1, usize>)]
    entries: Vec<usize>,
    /// The length of the trace; an epoch has about 200k
    #[arg(long, value_name = "N", default_value = "2M")]
    requests: Count,
    /// Draws the trace, as in `gen`
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let Count(requests @ 1..) = args.requests else { return Err(bad_usage("--requests must be above zero")) };
    let bar = ProgressBar::new(requests);
    let findings =
        Study { requests, entries: args.entries, seed: args.seed }.run(|done| bar.inc(done)).map_err(bad_usage)?;
    bar.finish_and_clear();
    print_result(args.json, &findings, format_args!("{}\n", findings.to_string().trim_end()))
}
