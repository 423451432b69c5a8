//! `flowcache replay`: runs captures through the dataplane.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use super::config::{Config, Nic};
use super::dataplane::{Flags, Session, set, set_list};
use super::usage_error;
use crate::export::summary::Summary;
use crate::port::capture::Writer;
use crate::port::dpdk::{self, Closing};
use crate::port::virtual_nic::{self, Feed, VirtualPort};
use crate::runtime::{self, Finished, Mode, Pace, Plan, signals};
use crate::units::Count;

/// A replay that is over sooner shows no progress bar.
const BAR_AFTER: Duration = Duration::from_millis(400);

#[derive(clap::Args)]
pub struct Args {
    /// Captures (pcap or pcapng, also .gz or .zst), folders of them, or - for standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What carries the packets [default: builtin]
    #[arg(long, value_enum)]
    nic: Option<Nic>,
    /// Play the input this many times, each pass after the last
    #[arg(long = "loop", value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    loops: u64,
    /// Decode the whole input into memory first, so that only packet processing is timed
    #[arg(long)]
    preload: bool,
    /// Play this many packets a second, such as 2.5M, and time each from when it was due
    #[arg(long, value_name = "PPS")]
    rate: Option<Count>,
    /// Play at the capture's own pace, and time each packet from when it was due
    #[arg(long, conflicts_with = "rate")]
    realtime: bool,
    #[command(flatten)]
    flags: Flags,
    /// Write the accepted packets, as pcap or pcapng by the name
    #[arg(long, value_name = "OUT.pcap", help_heading = "Output")]
    write: Option<PathBuf>,
}

impl Args {
    /// A lone `.toml` among the files is the configuration.
    fn config(&self) -> Result<Config> {
        let (file, captures) = match &self.files[..] {
            [file] if file.extension().is_some_and(|extension| extension == "toml") => (Some(file.as_path()), &[][..]),
            captures => (None, captures),
        };
        let mut config = self.flags.config(file)?;
        set_list(&mut config.replay.files, captures);
        set(&mut config.replay.nic, self.nic);
        set(&mut config.output.write, self.write.clone());
        if config.replay.files.is_empty() {
            return Err(usage_error("name a capture to replay, as in `flowcache replay traffic.pcap`"));
        }
        Ok(config)
    }

    fn pace(&self) -> Result<Option<Pace>> {
        match self.rate {
            Some(Count(0)) => Err(usage_error("--rate must be above zero")),
            Some(Count(rate)) => Ok(Some(Pace::PacketsPerSecond(rate))),
            None => Ok(self.realtime.then_some(Pace::Realtime)),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let (session, mut plan) = Session::open(&args.flags, args.config()?, Mode::Replay(args.pace()?))?;
    let options = virtual_nic::Options {
        files: session.config.replay.files.clone(),
        loops: args.loops,
        workers: session.config.workers(),
        seed: session.seed,
        sides: None,
        preload: args.preload,
    };
    let (ports, feed) = virtual_nic::open(&options)?;
    let derived = feed.is_derived;
    plan.outputs.packets.iter_mut().filter(|_| derived).for_each(Writer::mark_derived);
    let (finished, closing) = play(ports, feed, session.config.replay.nic, plan)?;
    finished.outputs.commit()?;
    let summary = Summary { derived, ..session.summarise(&finished.totals, closing) };
    session.report(&summary, &finished.totals)?;
    finished.failure.map_or(Ok(()), Err)
}

fn play(ports: Vec<VirtualPort>, feed: Feed, nic: Nic, plan: Plan) -> Result<(Finished, Option<Closing>)> {
    let (stop, output_failed) = (signals::stop_flag()?, plan.outputs.has_failed.clone());
    let mut progress = Progress { started: Instant::now(), bar: None };
    let supervise = |packets| {
        progress.show(&feed, packets);
        let must_stop = stop.load(Ordering::Relaxed) || output_failed.load(Ordering::Relaxed);
        if must_stop {
            feed.stop();
        }
        !must_stop
    };
    let played = match nic {
        Nic::Builtin => (runtime::run(ports, plan, supervise)?.1, None),
        Nic::Dpdk => {
            let (ports, rings) = dpdk::replay::wrap(ports)?;
            let (ports, finished) = runtime::run(ports, plan, supervise)?;
            (finished, Some(rings.close(ports)?))
        }
    };
    progress.bar.inspect(ProgressBar::finish_and_clear);
    let outcome = feed.finish();
    outcome.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    if stop.load(Ordering::Relaxed) {
        eprintln!("warning: stopped by a signal, so the results cover only the packets so far");
    }
    outcome.error.map_or(Ok(played), Err)
}

struct Progress {
    started: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    fn show(&mut self, feed: &Feed, packets: u64) {
        if self.started.elapsed() < BAR_AFTER {
            return;
        }
        let (done, total) = feed.progress();
        let bar = self.bar.get_or_insert_with(|| {
            let template =
                if total.is_some() { "{bar:40} {percent:>3}%  {msg}, {eta} left" } else { "{spinner} {msg}" };
            let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
            ProgressBar::new(total.unwrap_or(u64::MAX)).with_style(style)
        });
        bar.set_position(done);
        bar.set_message(format!("{} packets", HumanCount(packets)));
    }
}
