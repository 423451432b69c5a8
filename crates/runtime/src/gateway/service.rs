//! Reads all that Linux has before the workers start, and then runs the threads that follow it.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, RecvTimeoutError};
use flowcache_base::locks::lock;
use flowcache_conntrack::Owners;
use flowcache_engine::GatewaySettings;
use flowcache_io::live::Options;
use flowcache_io::live::kind::shared_interfaces;
use flowcache_io::tap::Relay;
use flowcache_netlink::{RouteFollower, Routing};
use flowcache_route::Routes;
use log::info;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::connections::ConnectionFollower;
use super::hand_over::HandOver;
use super::nfnetlink::await_readable;
use super::nft::Nft;
use super::ruleset::RulesetFollower;
use super::status::{Source, Status};
use super::sysctls;
use crate::monitoring::{Service, Stats};
use crate::rules::RulesetManager;
use crate::supervisor::Plan;
use crate::threads::{exit, spawn};
use crate::worker::Workers;

/// No thread takes longer to see that the run is over.
const ROUND: Duration = Duration::from_millis(100);

struct Gateway {
    relay: Box<dyn Relay>,
    routing: Receiver<Routing>,
    /// Those that the workers have.
    routes: Arc<Routes>,
    _route_follower: RouteFollower,
    /// For the route follower's thread, which is older than the choice of cores.
    helper_cores: Arc<OnceLock<CpuSet>>,
    ruleset: Mutex<RulesetFollower>,
    connections: ConnectionFollower,
    hand_over: HandOver,
    status: Status,
}

/// One service holds it, and frees the relay's buffers before the ports close.
struct GatewayService(Option<Gateway>);

/// Makes a plan that of a gateway on these ports. No packet is forwarded by routes or rules that Linux does not have.
pub fn start(plan: &mut Plan, options: &Options, relay: Box<dyn Relay>, nft: Nft) -> Result<()> {
    let Options { names: taps, workers, .. } = options;
    let (rules, status, no_workers) =
        (plan.rules.as_ref().context("a gateway has rules")?, Status::default(), Workers::new(0));
    let owners = Arc::new(Owners::new(plan.engine.seed, plan.engine.max_flows as usize * workers, *workers));
    let cut_off = options
        .ports
        .iter()
        .zip(taps)
        .flat_map(|(port, tap)| shared_interfaces(port).into_iter().map(|name| (name, tap.clone())));
    let mut ruleset = RulesetFollower::open(nft, cut_off.collect())?;
    let mut connections = ConnectionFollower::open(owners.clone())?;

    let ((sender, routing), helper_cores) = (channel::unbounded(), Arc::<OnceLock<CpuSet>>::default());
    let (cores, mut is_pinned) = (helper_cores.clone(), false);
    let publish = move |routing| {
        is_pinned = is_pinned || cores.get().is_some_and(|cores| sched_setaffinity(None, cores).is_ok());
        let _ = sender.send(routing);
    };
    let route_follower = RouteFollower::start(taps, publish).context("cannot follow Linux's routes")?;
    let Routing { routes, obstacles } = routing.try_iter().last().context("Linux's routes were not read")?;
    status.set_obstacles(Source::Routes, obstacles, &no_workers);
    ruleset.name_interfaces(interface_names(&routes));
    follow_ruleset(&mut ruleset, rules, &no_workers, &status);
    follow_connections(&mut connections, &no_workers, &status);
    info!("following Linux, which has {} routes", indicatif::HumanCount(routes.route_count() as u64));

    sysctls::adopt(&mut plan.engine.tracker);
    let (owners, hand_over) = (Some(owners.clone()), HandOver::open(owners)?);
    let leaves_all_to_linux = status.leaves_everything();
    plan.engine.firewall.gateway =
        Some(GatewaySettings { routes: routes.clone(), owners, worker: 0, leaves_all_to_linux });
    plan.summariser.left_to_linux = Some(status.report.clone());
    plan.services.push(Box::new(GatewayService(Some(Gateway {
        relay,
        routing,
        routes,
        _route_follower: route_follower,
        helper_cores,
        ruleset: ruleset.into(),
        connections,
        hand_over,
        status,
    }))));
    Ok(())
}

impl Service for GatewayService {
    fn name(&self) -> &'static str {
        "gateway"
    }

    fn serve(&mut self, Stats { workers, rules, .. }: Stats) -> Result<()> {
        let (mut gateway, rules) = self.0.take().zip(rules).context("a gateway is served once")?;
        let Gateway { relay, routing, routes, helper_cores, ruleset, connections, hand_over, status, .. } =
            &mut gateway;
        let (ruleset, status, is_running) = (&*ruleset, &*status, || !workers.stopping.is_set());
        let ruleset_events = lock(ruleset).as_fd().try_clone_to_owned()?;
        sched_getaffinity(None).into_iter().for_each(|cores| _ = helper_cores.set(cores));
        std::thread::scope(|scope| {
            spawn(scope, "taps", || {
                while is_running() {
                    relay.turn();
                }
            });
            spawn(scope, "nftables", || {
                while is_running() {
                    let due = follow_ruleset(&mut lock(ruleset), rules, workers, status);
                    let left = due.map_or(ROUND, |due| due.saturating_duration_since(Instant::now()));
                    await_readable(&ruleset_events, left.min(ROUND));
                }
            });
            spawn(scope, "conntrack", || {
                while is_running() {
                    follow_connections(connections, workers, status);
                    await_readable(&*connections, ROUND);
                }
            });
            // It fails only when the workers have stopped.
            spawn(scope, "hand-over", || hand_over.serve(workers, status).ok());
            while is_running() {
                let next = match routing.recv_timeout(ROUND) {
                    Ok(next) => next,
                    Err(RecvTimeoutError::Timeout) => continue,
                    Err(RecvTimeoutError::Disconnected) => exit("the thread that follows Linux's routes died"),
                };
                follow_routes(routing.try_iter().last().unwrap_or(next), routes, ruleset, rules, workers, status);
            }
        });
        Ok(())
    }
}

fn interface_names(routes: &Routes) -> Vec<String> {
    routes.interfaces().iter().map(|interface| interface.name.clone()).collect()
}

/// An obstacle counts before the routes that came with it, and its end after them.
fn follow_routes(
    Routing { routes, obstacles }: Routing,
    current: &mut Arc<Routes>,
    ruleset: &Mutex<RulesetFollower>,
    rules: &RulesetManager,
    workers: &Workers,
    status: &Status,
) {
    if !obstacles.is_empty() {
        status.set_obstacles(Source::Routes, obstacles.clone(), workers);
    }
    // Rules know an interface by its number, so they must have its name before any packet bears that number. One that
    // was made anew under its old name is no longer the one that `iif` names.
    let identities = |routes: &Routes| Vec::from_iter(routes.interfaces().iter().map(|it| (it.index, it.name.clone())));
    if identities(&routes) != identities(current) {
        let ruleset = &mut *lock(ruleset);
        ruleset.name_interfaces(interface_names(&routes));
        follow_ruleset(ruleset, rules, workers, status);
    }
    for worker in 0..workers.len() {
        let _ = workers.send(worker, routes.clone(), |routes, datapath| {
            datapath.engine.gateway().into_iter().for_each(|gateway| gateway.swap_routes(routes));
            true
        });
    }
    *current = routes;
    status.set_obstacles(Source::Routes, obstacles, workers);
}

/// Says when it is next due.
fn follow_ruleset(
    follower: &mut RulesetFollower,
    rules: &RulesetManager,
    workers: &Workers,
    status: &Status,
) -> Option<Instant> {
    if let Some(listed) =
        follower.turn(rules, workers, &|why| status.set_obstacles(Source::Ruleset, vec![why], workers))
    {
        status.set_ruleset(listed, workers);
    }
    follower.next_turn()
}

fn follow_connections(follower: &mut ConnectionFollower, workers: &Workers, status: &Status) {
    let failure = follower.turn().err().map(|error| format!("{error:#}"));
    status.set_obstacles(Source::Connections, Vec::from_iter(failure), workers);
}
