//! `flowcache sim popularity`, and the flags of the popularity policies in `sim cache`.

use anyhow::Result;
use clap::value_parser;
use flowcache_base::units::{Count, Span};
use flowcache_cache::policy::popularity::Settings;
use flowcache_export::terminal::printable_json;
use flowcache_lab::popularity::Study;
use indicatif::ProgressBar;

use super::sim_cache::bad_usage;
use super::{print, usage_error};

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

#[derive(clap::Args)]
#[command(next_help_heading = "Policies fnn, lr and avg")]
pub struct Flags {
    /// The length of an epoch, such as 200s [default: 16 requests for each entry]
    #[arg(long, value_name = "TIME")]
    epoch: Option<Span>,
    /// Cached flows that are scored afresh at each request
    #[arg(long, value_name = "N", default_value_t = Settings::DEFAULT.rescore as u8)]
    rescore: u8,
    /// Earlier epochs that are trained on again, each at half the weight of the next
    #[arg(long, value_name = "N", default_value_t = Settings::DEFAULT.old_epochs as u8)]
    #[arg(value_parser = value_parser!(u8).range(..=32))]
    old_epochs: u8,
}

impl Flags {
    pub fn settings(&self) -> Settings {
        let epoch = self.epoch.map(|Span(nanos)| nanos);
        Settings { epoch, rescore: self.rescore.into(), old_epochs: self.old_epochs.into() }
    }
}

pub fn run(args: Args) -> Result<()> {
    let Count(requests @ 1..) = args.requests else { return Err(usage_error("--requests must be above zero")) };
    let bar = ProgressBar::new(requests);
    let findings =
        Study { requests, entries: args.entries, seed: args.seed }.run(|done| bar.inc(done)).map_err(bad_usage)?;
    bar.finish_and_clear();
    print(if args.json { printable_json(&findings)? } else { findings.to_string().trim_end().into() } + "\n")
}
