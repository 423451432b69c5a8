//! `flowcache replay`: runs captures through the dataplane.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use flowcache_base::text::span;
use flowcache_base::units::{Count, Span};
use flowcache_export::explain::{Filter, Verdicts};
use flowcache_io::capture::Writer;
use flowcache_io::dpdk;
use flowcache_io::port_map::PortSpec;
use flowcache_io::virtual_nic::{self, ReaderHandle};
use flowcache_packet::DropCause;
use flowcache_packet::{Decap, Frame};
use flowcache_runtime::{Finished, Pace, Plan, Policy, signals};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use log::warn;

use super::flags::{Flags, set, set_list};
use super::output::bad_usage;
use super::session::{Extras, Session};
use crate::config::{Config, Nic, SideAddresses};

/// A replay that is over sooner shows no progress bar.
const BAR_AFTER: Duration = Duration::from_millis(400);
/// After a stop, the workers get this long to reach the same frame. Then each ends where it is.
const STOP_GRACE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// Captures (pcap or pcapng, also .gz or .zst), folders of them, or - for standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What carries the packets [default: builtin]
    #[arg(long)]
    nic: Option<Nic>,
    /// Play the input this many times, each pass after the last
    #[arg(long = "loop", value_name = "N", default_value_t = 1, value_parser = flowcache_base::units::at_least::<1, u64>)]
    loops: u64,
    /// Decode the whole input into memory first, so that only packet processing is timed
    #[arg(long)]
    preload: bool,
    /// Leave this many packets out of the speed and latency figures
    #[arg(long, value_name = "N", default_value = "0", hide_default_value = true)]
    warm_up: Count,
    /// Play this many packets a second, such as 2.5M, and time each from when it was due
    #[arg(long, value_name = "PPS")]
    rate: Option<Count>,
    /// Play at the capture's own pace, and time each packet from when it was due
    #[arg(long, conflicts_with = "rate")]
    realtime: bool,
    /// Leave out a mirror port's copies: packets that repeat one within 10ms, or within TIME
    #[arg(long, value_name = "TIME", num_args = 0..=1, require_equals = true, default_missing_value = "10ms")]
    dedup: Option<Span>,
    /// Play and count only the packets that FILTER chooses, such as 'host 10.0.0.5 and port 443'
    #[arg(long, value_name = "FILTER", value_parser = filter_without_verdicts)]
    filter: Option<Filter>,
    /// Exit 1 if the 99th percentile of latency is above this, such as 50us
    #[arg(long, value_name = "DURATION", value_parser = span_with_unit)]
    max_p99: Option<Span>,
    #[command(flatten)]
    flags: Flags,
    /// Name a port, and say which packets come in there: by source prefix (lan=10.0.0.0/8),
    /// source MAC, VLAN (dmz=vlan:20) or all the rest (wan=rest)
    #[arg(long = "side", value_name = "NAME=MATCH", help_heading = "Firewall")]
    sides: Vec<PortSpec>,
    /// Route and translate as a gateway that has this address on a side, as in wan=203.0.113.1
    #[arg(long = "address", value_name = "SIDE=ADDRESS", help_heading = "Firewall")]
    addresses: Vec<SideAddresses>,
    /// Show the state, deciding rule and verdict of the packets that FILTER chooses, such as
    /// 'host 10.0.0.5 and port 443', 'frame 12' or 'dropped'
    #[arg(long, value_name = "FILTER", help_heading = "Firewall")]
    explain: Option<Filter>,
    /// List the flows that these older rules treat differently, and exit 1 if there are any
    #[arg(long, value_name = "OLD.nft", help_heading = "Firewall")]
    compare: Option<PathBuf>,
    /// Write the accepted packets, as pcap or pcapng by the name
    #[arg(long, value_name = "OUT.pcap", help_heading = "Output")]
    write: Option<PathBuf>,
    /// Write the replies of `reject` among them
    #[arg(long, requires = "write", help_heading = "Output")]
    with_replies: bool,
}

/// A bare number would be seconds, and so a check that never fails.
fn span_with_unit(text: &str) -> Result<Span, String> {
    let has_unit = text.trim_end().ends_with(char::is_alphabetic);
    if has_unit { text.parse() } else { Err(format!("`{text}` needs a unit, as in 800ns, 50us or 2ms")) }
}

fn filter_without_verdicts(text: &str) -> Result<Filter, String> {
    let filter: Filter = text.parse()?;
    if filter.tests().any(|test| *test == Filter::Dropped) {
        return Err(
            "packets are chosen before they have a verdict, so only --explain takes `accepted` and `dropped`".into()
        );
    }
    Ok(filter)
}

impl Args {
    /// A lone `.toml` among the files is the configuration.
    fn config(&self) -> Result<Config> {
        let (file, captures) = match &self.files[..] {
            [file] if Config::is_named_by(file) => (Some(file.as_path()), &[][..]),
            captures => (None, captures),
        };
        let mut config = self.flags.config(file)?;
        set_list(&mut config.replay.files, captures);
        set(&mut config.replay.nic, self.nic);
        set(&mut config.replay.dedup, self.dedup);
        config.output.with_replies = self.with_replies;
        set(&mut config.output.write, self.write.clone());
        set_list(&mut config.replay.sides, &self.sides);
        set_list(&mut config.replay.addresses, &self.addresses);
        config.sides().map_err(bad_usage)?;
        if config.is_gateway(false) {
            config.replay_routes().map_err(bad_usage)?;
            if config.firewall.rules.is_none() {
                return Err(bad_usage("--address needs --rules"));
            }
        }
        if (self.explain.is_some() || self.compare.is_some()) && config.firewall.rules.is_none() {
            return Err(bad_usage("--explain and --compare need --rules"));
        }
        let is_pipe = |file: &PathBuf| file.exists() && !file.is_file() && !file.is_dir() || file == Path::new("-");
        if self.compare.is_some() && config.replay.files.iter().any(is_pipe) {
            return Err(bad_usage("--compare plays the capture twice, so it needs a file and not a pipe"));
        }
        if let Some(flag) = captures.iter().find_map(|file| flag_parted_from(file, &config)) {
            return Err(bad_usage(format!("write `{flag}`: after a space, the value is taken for a capture")));
        }
        if config.replay.files.is_empty() {
            return Err(bad_usage("name a capture to replay, as in `flowcache replay traffic.pcap`"));
        }
        Ok(config)
    }

    fn pace(&self) -> Result<Option<Pace>> {
        match self.rate {
            Some(Count(0)) => Err(bad_usage("--rate must be above zero")),
            Some(Count(rate)) => Ok(Some(Pace::PacketsPerSecond(rate))),
            None => Ok(self.realtime.then_some(Pace::Realtime)),
        }
    }
}

/// The flag that was meant, if `file` is really the optional value of one.
fn flag_parted_from(file: &Path, config: &Config) -> Option<String> {
    let value = file.to_str().filter(|_| !file.exists())?;
    let decap = (config.decap != Decap::default() && value.parse::<Decap>().is_ok()).then_some("--decap");
    let dedup = (config.replay.dedup.is_some() && value.parse::<Span>().is_ok()).then_some("--dedup");
    decap.or(dedup).map(|flag| format!("{flag}={value}"))
}

pub fn run(args: Args) -> Result<()> {
    signals::reload_flag()?;
    let extras = Extras {
        json: args.flags.json,
        explain: args.explain.clone(),
        verdicts: args.compare.is_some(),
        old_rules: args.compare.clone(),
        ..Extras::default()
    };
    let (session, mut plan) = Session::open(args.config()?, Policy::replay(args.pace()?), extras)?;
    plan.warm_up = args.warm_up.0;
    let mut player =
        Player { loops: args.loops, preload: args.preload, filter: args.filter.clone(), ..Player::default() };
    let old = args.compare.as_deref().map(|rules| verdicts_under(rules, &session, &mut player)).transpose()?;
    let played = player.play(&session, plan);
    player.warnings.iter().for_each(|warning| warn!("{warning}"));
    let mut finished = played?;
    if args.warm_up.0 > 0 && args.warm_up.0 >= finished.summary.packets + finished.summary.duplicates.unwrap_or(0) {
        warn!("the input ended within --warm-up, so the speed and latency are those of all its packets");
    }
    if let Some(&count @ 1..) = finished.summary.drops.get(DropCause::NatAddress.name()) {
        warn!("`masquerade` found no address for {} packets: give `--address SIDE=ADDRESS`", HumanCount(count));
    }
    finished.summary.derived = player.is_derived;
    finished.summary.changed =
        old.zip(finished.outputs.verdicts.take()).map(|(old, new)| Verdicts::changes(&old, &new, &session.catalog));
    if let Some(failure) = finished.failure.take() {
        // No file is put in its place, so earlier results stay.
        return session.print_summary(&finished).and(Err(failure));
    }
    std::mem::take(&mut finished.outputs).commit()?;
    session.report(&mut finished)?;
    if let (Some(Span(budget)), latency) = (args.max_p99, &finished.summary.latency_ns) {
        ensure!(latency.count > 0, "no packet was timed, so --max-p99 has nothing to check");
        ensure!(latency.p99 <= budget, "p99 latency is {}, over the budget of {}", span(latency.p99), span(budget));
    }
    let changed = finished.summary.changed.map_or(0, |changed| changed.len());
    ensure!(changed == 0, "the new rules change the verdict on {} of the flows", HumanCount(changed as u64));
    Ok(())
}

/// Plays the session's input under other rules, and writes nothing.
fn verdicts_under(rules: &Path, session: &Session, player: &mut Player) -> Result<Verdicts> {
    let mut config = Config { seed: Some(session.seed), output: Default::default(), ..session.config.clone() };
    config.monitoring = Default::default();
    (config.firewall.rules, config.replay.nic) = (Some(rules.into()), Nic::Builtin);
    config.control = Default::default();
    config.snapshot.is_read_only = true;
    let extras = Extras { verdicts: true, catalog: session.catalog.clone(), ..Extras::default() };
    let (session, mut plan) = Session::open(config, Policy::replay(None), extras)?;
    plan.outputs.log = None;
    let verdicts = player.play(&session, plan)?.outputs.verdicts.unwrap_or_default();
    ensure!(!player.is_stopped(), "stopped by a signal before the comparison was done");
    Ok(verdicts)
}

#[derive(Default)]
struct Player {
    filter: Option<Filter>,
    loops: u64,
    preload: bool,
    /// Set up once the input is open, so that a wait for a silent pipe can still be interrupted.
    stop: Option<Arc<AtomicBool>>,
    is_derived: bool,
    /// Those of the last play.
    warnings: Vec<String>,
}

impl Player {
    fn is_stopped(&self) -> bool {
        self.stop.as_ref().is_some_and(|stop| stop.load(Ordering::Relaxed))
    }

    fn play(&mut self, session: &Session, mut plan: Plan) -> Result<Finished> {
        let unclaimed = Arc::new(AtomicU64::new(0));
        let (ports, feed) = virtual_nic::open(&self.options(session, &plan, unclaimed.clone())?)?;
        self.is_derived = feed.is_derived;
        plan.outputs.packets.iter_mut().filter(|_| feed.is_derived).for_each(Writer::mark_derived);
        self.stop = Some(self.stop.take().map_or_else(signals::stop_flag, Ok)?);
        if plan.policy.is_real_time {
            flowcache_runtime::lock_code();
        }
        let output_failed = plan.outputs.has_failed.clone();
        let mut progress = Progress { started: Instant::now(), bar: None };
        let mut stopped = None;
        let go_on = |packets| {
            progress.show(&feed, packets);
            let must_stop = self.is_stopped() || output_failed.load(Ordering::Relaxed);
            if must_stop {
                feed.stop();
                if stopped.get_or_insert_with(Instant::now).elapsed() >= STOP_GRACE {
                    feed.cut_short();
                }
            }
            !must_stop
        };
        let mut played = match session.config.replay.nic {
            Nic::Builtin => flowcache_runtime::run(ports, plan, go_on)?.1,
            Nic::Dpdk => {
                let (ports, rings) = dpdk::wrap(ports)?;
                plan.summariser.add(|summary| summary.nic = "dpdk");
                let (ports, mut finished) = flowcache_runtime::run(ports, plan, go_on)?;
                finished.summary.close(rings.close(ports)?);
                finished
            }
        };
        progress.bar.inspect(ProgressBar::finish_and_clear);
        let outcome = feed.finish();
        self.warnings = outcome.warnings;
        played.summary.duplicates = session.config.replay.dedup.map(|_| outcome.duplicates);
        if let count @ 1.. = unclaimed.load(Ordering::Relaxed) {
            let count = HumanCount(count);
            self.warnings.push(format!("no --side claims {count} of the frames, so they came in on a port with no name; NAME=rest would take them"));
        }
        if self.is_stopped() {
            self.warnings.push("stopped by a signal, so the results cover only the packets so far".into());
        }
        outcome.error.map_or(Ok(played), Err)
    }

    fn options(&self, session: &Session, plan: &Plan, unclaimed: Arc<AtomicU64>) -> Result<virtual_nic::Options> {
        let sides = session.config.sides()?;
        let has_sides = !sides.names().is_empty();
        let in_port = move |frame: &Frame| {
            let side = sides.in_port(frame);
            // With one side named, the other is plainly the rest.
            if side == sides.unnamed() && side > 1 {
                unclaimed.fetch_add(1, Ordering::Relaxed);
            }
            side
        };
        let keying = session.config.keying(false);
        let chooser = |filter: Filter| Arc::new(move |frame: &Frame| filter.chooses_frame(frame, keying)) as _;
        Ok(virtual_nic::Options {
            filter: self.filter.clone().map(chooser),
            files: session.config.replay.files.clone(),
            loops: self.loops,
            workers: session.config.workers(),
            seed: session.seed,
            sides: has_sides.then(|| Arc::new(in_port) as _),
            preload: self.preload,
            keying,
            fragments: plan.fragment_queue(plan.outputs.wants_frames()),
            dedup: session.config.replay.dedup.map(|window| window.0),
        })
    }
}

struct Progress {
    started: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    fn show(&mut self, feed: &ReaderHandle, packets: u64) {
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
