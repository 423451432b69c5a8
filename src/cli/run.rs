//! `flowcache run`: the dataplane on live ports.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::builder::BoolishValueParser;
use flowcache_base::units::{Count, Span};
use flowcache_io::MAX_PORTS;
use flowcache_io::live::{self, MTUS, PortLocks, PortReport};
use flowcache_io::output::messages;
use flowcache_runtime::control::Socket;
use flowcache_runtime::gateway::{self, Nft};
use flowcache_runtime::privileges::Privileges;
use flowcache_runtime::{Policy, notify, signals};
use log::{info, warn};

use super::flags::{Flags, set, set_list};
use super::output::bad_usage;
use super::session::{Extras, Session};
use super::taps;
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// An interface, a PCI address or DPDK devargs, named if you like: eth0, wan=0000:3b:00.1.
    /// One port is monitored; two are joined as a bump in the wire
    #[arg(long = "port", value_name = "[NAME=]DEVICE")]
    ports: Vec<String>,
    /// Be a gateway between up to 32 ports, under Linux's routes and ruleset. Each port gets a tap of its name
    #[arg(long)]
    route: bool,
    /// Only receive, on up to 32 ports, as for the two halves of a tap
    #[arg(long)]
    passive: bool,
    /// Give the ports this MTU for the run [default: their own, which for most NICs is 1500]
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(i64::from(*MTUS.start())..=i64::from(*MTUS.end())))]
    mtu: Option<u16>,
    /// Take frames for any MAC address [default: on]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    promiscuous: Option<bool>,
    /// Inline, take one port's link down while the other has none [default: on]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pass_link: Option<bool>,
    /// Run as this user, who must be able to read the rules and write the outputs
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Do not drop capabilities once the ports are open, for a driver that needs them later
    #[arg(long)]
    keep_privileges: bool,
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
        set(&mut live.mtu, self.mtu);
        set(&mut live.promiscuous, self.promiscuous);
        set(&mut live.pass_link, self.pass_link);
        set(&mut live.user, self.user.clone());
        live.keep_privileges |= self.keep_privileges;
        live.passive |= self.passive;
        live.route |= self.route;
        live.spin |= self.spin;
        live.trust_queues |= self.trust_queues;
        if !(1..=if live.passive || live.route { MAX_PORTS } else { 2 }).contains(&live.ports.len()) {
            let limits = format!("give one or two ports, or up to {MAX_PORTS} with --passive or --route");
            return Err(bad_usage(format!("{limits}, with --port or under [live] in --config")));
        }
        config.validate_gateway().map_err(bad_usage)?;
        Ok(config)
    }
}

pub fn run(args: Args) -> Result<()> {
    let inherited = notify::inherited();
    signals::reload_flag()?;
    let config = args.config()?;
    let (live, options) = (config.live.clone(), config.port_options()?);
    let policy = Policy { spins: live.spin, duration: live.duration.map(|span| span.0), ..Policy::live() };
    let nft = live.route.then(Nft::find).transpose()?;
    let mut port_locks = PortLocks::default();
    port_locks.take(&options)?;
    let privileges = Privileges::become_user(live.user.as_deref())?;
    if privileges.has_changed_user && config.control.socket.is_none() && config.control.enabled != Some(false) {
        // Only root can make the default socket's folder. If this fails, so does binding the socket, which warns.
        let _ = privileges.open_devices(Socket::make_folder_for_changed_user);
    }
    messages::stop_waiting();
    let (session, mut plan) = Session::open(config, policy, Extras { json: args.flags.json, ..Extras::default() })?;
    let fragments = plan.fragment_queue(options.forwards());
    let mut options = live::Options { seed: session.seed, fragments, ..options };
    let stop = signals::stop_flag()?;
    let (ports, mut nic) = privileges.open_devices(|| {
        taps::open(&mut options, inherited)?;
        port_locks.take(&options)?;
        live::open(&options)
    })?;
    // A driver such as tap has only now made its interface.
    port_locks.take(&options)?;
    // The drivers are loaded by now, and the privilege that lifts the limit has not yet gone.
    flowcache_runtime::lock_code();
    if !live.keep_privileges {
        let dropped = privileges.drop_all_but(nic.needs(), live.route);
        dropped.context("cannot drop privileges (--keep-privileges runs without that)")?;
    }
    if let Some((relay, nft)) = nic.relay.take().zip(nft) {
        privileges.open_devices(|| gateway::start(&mut plan, &options, relay, nft))?;
    }
    plan.summariser.ports = Some(Arc::new(nic.reporter()));
    let driver = ports[0].driver();
    plan.summariser.add(move |summary| summary.nic = driver);

    let (mut is_announced, mut port_failure) = (false, None);
    let (ports, mut finished) = flowcache_runtime::run(ports, plan, |_| {
        if !std::mem::replace(&mut is_announced, true) {
            announce(&live.ports, &options, &nic.reporter()());
        }
        port_failure = port_failure.take().or_else(|| nic.poll_links(Instant::now(), |event| info!("{event}")).err());
        port_failure.is_none() && !stop.load(Ordering::Relaxed)
    })?;
    let (reports, closing) = (nic.reporter(), nic.close(ports)?);
    finished.summary.set_ports(reports());
    finished.summary.close(closing);
    // That driver never gives back the mbufs that the kernel held.
    finished.summary.mbufs_missing.take_if(|_| options.ports.iter().any(|port| live::kind::is_af_xdp(port)));
    let reported = session.report(&mut finished);
    // Lost records matter most.
    finished.outputs.commit().and(reported)?;
    port_failure.or(finished.failure).map_or(Ok(()), Err)
}

fn announce(ports: &[String], options: &live::Options, reports: &[PortReport]) {
    let verb = match options.forwards() {
        true if options.routes => "routing between",
        true => "forwarding between",
        false => "monitoring",
    };
    info!("running: {verb} {}", ports.join(" and "));
    reports.iter().filter(|port| !port.link_up).for_each(|port| info!("port {}: no link yet", port.name));
    if let Err(error) = notify::ready() {
        warn!("cannot tell the service manager that flowcache runs: {error}");
    }
}
