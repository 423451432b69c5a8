//! `flowcache run`: the dataplane on DPDK ports.

use std::sync::atomic::Ordering;

use anyhow::{Context, Result};

use super::config::{Config, split_port};
use super::dataplane::{Flags, set, set_list};
use super::session::{Session, Wants};
use super::usage_error;
use crate::port::dpdk;
use crate::runtime::{self, Mode, signals};
use crate::units::{Count, Span};

#[derive(clap::Args)]
pub struct Args {
    /// A PCI address or DPDK devargs, named if you like: lan=net_af_packet0,iface=veth0.
    /// One port is monitored; two are joined as a bump in the wire
    #[arg(long = "port", value_name = "[NAME=]DEVARGS")]
    ports: Vec<String>,
    /// Only receive, even with two ports, as for the two halves of a tap
    #[arg(long)]
    passive: bool,
    /// Stop after this long [default: until SIGINT or SIGTERM]
    #[arg(long, value_name = "SECONDS")]
    duration: Option<Span>,
    /// The size of the mbuf pool [default: enough for the queues]
    #[arg(long, value_name = "N")]
    mbufs: Option<Count>,
    /// Flags for DPDK's EAL, which override those worked out for the ports
    #[arg(long, value_name = "'ARGS'", allow_hyphen_values = true)]
    eal: Option<String>,
    /// Keep polling at full speed while no packets come
    #[arg(long)]
    spin: bool,
    /// Skip steering: both directions of a flow always arrive on one queue number
    #[arg(long)]
    trust_queues: bool,
    #[command(flatten)]
    flags: Flags,
}

impl Args {
    fn config(&self) -> Result<Config> {
        let mut config = self.flags.config(None)?;
        let live = &mut config.live;
        set_list(&mut live.ports, &self.ports);
        set(&mut live.duration, self.duration);
        set(&mut live.mbufs, self.mbufs);
        set(&mut live.eal, self.eal.clone());
        live.passive |= self.passive;
        live.spin |= self.spin;
        live.trust_queues |= self.trust_queues;
        if !(1..=2).contains(&live.ports.len()) {
            return Err(usage_error("give one or two ports, with --port or under [live] in --config"));
        }
        Ok(config)
    }
}

pub fn run(args: Args) -> Result<()> {
    let config = args.config()?;
    let live = config.live.clone();
    let mode = Mode::Live { spins: live.spin, duration: live.duration.map(|span| span.0) };
    let (session, mut plan) = Session::open(config, mode, Wants { json: args.flags.json, ..Wants::default() })?;
    let options = dpdk::Options {
        ports: live.ports.iter().map(|port| split_port(port).1.into()).collect(),
        workers: session.config.workers(),
        mbufs: live.mbufs.map(|count| u32::try_from(count.0)).transpose().context("--mbufs is too large")?,
        eal: shlex::split(live.eal.as_deref().unwrap_or("")).context("--eal has a quote that is never closed")?,
        passive: live.passive,
        trust_queues: live.trust_queues,
        seed: session.seed,
    };
    let (stop, output_failed) = (signals::stop_flag()?, plan.outputs.has_failed.clone());
    let (ports, nic) = dpdk::live::open(&options)?;
    plan.summariser.add(|summary| summary.nic = "dpdk");
    let (mut is_announced, mut has_warned) = (false, false);
    let (ports, mut finished) = runtime::run(ports, plan, |_| {
        if !std::mem::replace(&mut is_announced, true) {
            let role = if options.ports.len() == 2 && !options.passive { "forwarding between" } else { "monitoring" };
            eprintln!("running: {role} {}", live.ports.join(" and "));
        }
        if output_failed.load(Ordering::Relaxed) && !std::mem::replace(&mut has_warned, true) {
            eprintln!("warning: an output cannot be written, so its records are being lost; packets still flow");
        }
        !stop.load(Ordering::Relaxed)
    })?;
    finished.summary.close(nic.close(ports)?);
    session.report(&mut finished)?;
    finished.outputs.commit()?;
    finished.failure.map_or(Ok(()), Err)
}
