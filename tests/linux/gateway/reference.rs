//! Linux as the router, between taps in the network namespace of the test's thread.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use flowcache_netlink::{Protocol, Request, RouteFollower, Routing, Socket};
use flowcache_route::Routes;

use super::network::{self, BACKUP, FAMILIES, Family, LINKS, OWN, PORTS};
use crate::common::{succeeded, wait_until};
use crate::kernel::SETTINGS;
use crate::trial::{LONG, TIMEOUTS};
use crate::tun::{self, Tun};

const NFT_MSG_GETOBJ: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | 19;
const NFTA_OBJ_NAME: u16 = 2;
const NFTA_OBJ_DATA: u16 = 4;
const NFTA_COUNTER_PACKETS: u16 = 2;

/// The counter of the packets that flowcache should leave to Linux.
pub const LEFT: &str = "left";

/// Frames, each with its port.
pub type Sent = Vec<(u8, Vec<u8>)>;
/// The names of the counters that a datagram reached.
pub type Hits = BTreeSet<String>;

pub struct Reference {
    taps: [Tun; LINKS.len()],
    netfilter: Socket,
    counters: Vec<u64>,
    routing: Arc<Mutex<Option<Routing>>>,
    _follower: RouteFollower,
    /// For IPv4 and IPv6, whether Linux keeps the connections that it would send ICMP redirects for.
    redirects: [bool; 2],
    /// `lo`'s group, by which the follower shows how far it has got.
    group: u32,
    /// The commands so far, for a failure's report.
    pub history: String,
}

fn run(line: &str, input: &str) -> String {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    let mut child =
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{line}: {}\n{input}", String::from_utf8_lossy(&output.stderr));
    succeeded(&output)
}

impl Reference {
    /// Moves this thread into a new namespace. Rules must be loaded before any packet is sent.
    pub fn new(random: &mut Rng) -> Self {
        let mut reference = Self::unconfigured([random.bool(), true]);
        reference.configure(&format!("sysctl -q net.{}", network::sysctls(random).join(" net.")), "");
        let mtu = || network::pick(random, &[1500, 1500, 1500, 1492, 1400, 1320, 9000]);
        reference.configure("ip -batch -", &network::links(mtu));
        FAMILIES.into_iter().rev().for_each(|family| reference.ip(family, &family.configuration(random)));
        reference
    }

    /// The same, for a router with only what the flags of a replay can say.
    pub fn plain() -> Self {
        let mut reference = Self::unconfigured([false; 2]);
        reference.configure("ip -batch -", &network::links(|| 65_000));
        FAMILIES.into_iter().for_each(|family| reference.ip(family, &family.basics()));
        reference
    }

    fn unconfigured(redirects: [bool; 2]) -> Self {
        tun::enter_new_namespace();
        // On a modular kernel, rules load what has the settings.
        run("nft -f -", &own_rules(redirects));
        let mut settings: Vec<_> = SETTINGS.iter().map(|setting| setting.to_string()).collect();
        let timeouts = TIMEOUTS.iter().flat_map(|(_, names)| *names);
        settings.extend(timeouts.map(|name| format!("{name}={}", LONG.as_secs())));
        settings.extend(
            ["all", "default"].map(|name| format!("ipv4.conf.{name}.send_redirects={}", u8::from(redirects[0]))),
        );
        run(&format!("sysctl -q net.{}", settings.join(" net.")), "");

        let (taps, routing) = (LINKS.map(Tun::tap), Arc::new(Mutex::new(None)));
        let (names, latest): (Vec<_>, _) =
            (LINKS[..PORTS].iter().map(|name| name.to_string()).collect(), routing.clone());
        let follower = RouteFollower::start(&names, move |routing| *latest.lock().unwrap() = Some(routing)).unwrap();
        let (netfilter, history) = (Socket::open(Protocol::Netfilter).unwrap(), String::new());
        let reference =
            Self { taps, netfilter, counters: Vec::new(), routing, _follower: follower, redirects, group: 0, history };
        run("tc -batch -", &LINKS.map(|name| format!("qdisc replace dev {name} root noqueue\n")).concat());
        reference
    }

    fn configure(&mut self, line: &str, input: &str) {
        run(line, input);
        self.history.extend(
            input.lines().filter(|line| !line.starts_with("neighbour")).chain([line]).flat_map(|line| [line, "\n"]),
        );
    }

    pub fn ip(&mut self, family: Family, commands: &str) {
        self.configure(family.either("ip -4 -batch -", "ip -6 -batch -"), commands);
    }

    /// Gives `backup` another address, as a new lease would.
    pub fn renumber(&mut self, family: Family) {
        let old = family.host(BACKUP, OWN);
        let commands = format!("address delete {} dev backup\n", family.prefix(BACKUP, OWN));
        self.configure("sysctl -q net.ipv4.conf.backup.promote_secondaries=1", "");
        self.ip(family, &(family.add_address(BACKUP, OWN + 1) + &commands));
        // Linux ends them in the background. No other connection's replies go to that address.
        let command = format!("conntrack -L -f {} --reply-dst {old} --src-nat", family.either("ipv4", "ipv6"));
        wait_until("Linux has ended the masqueraded connections", || run(&command, "").is_empty());
    }

    /// Replaces the ruleset, and returns it as a gateway would read it.
    pub fn load(&mut self, rules: &str) -> String {
        run("nft -f -", &format!("flush ruleset\n{rules}{}", own_rules(self.redirects)));
        self.history += rules;
        self.counters.clear();
        run("nft list table inet trial", "")
    }

    /// The routes, once the follower has seen every change so far.
    pub fn routes(&mut self) -> Arc<Routes> {
        let now = |routing: &Mutex<Option<Routing>>| routing.lock().unwrap().clone().unwrap();
        // It may publish the first mark before it has read the routes that were changed earlier.
        for _ in 0..2 {
            self.group += 1;
            run(&format!("ip link set lo group {}", self.group), "");
            wait_until("the routes are followed", || now(&self.routing).routes.link(1).unwrap().group == self.group);
        }
        let Routing { routes, obstacles } = now(&self.routing);
        assert_eq!(obstacles, [""; 0]);
        routes
    }

    pub fn route(&mut self, port: u8, frame: &[u8]) -> Sent {
        self.taps[usize::from(port)].send(frame);
        let mut sent = Sent::new();
        for (port, tap) in (0..).zip(&mut self.taps) {
            // Its reports of multicast groups come at any time.
            let unicast = std::iter::from_fn(|| tap.receive()).filter(|frame| frame[0] & 1 == 0);
            sent.extend(unicast.map(|frame| (port, frame)));
        }
        sent
    }

    /// Those since the last call.
    pub fn hits(&mut self) -> Hits {
        let (mut hits, mut before) = (Hits::new(), std::mem::take(&mut self.counters).into_iter());
        let dumped = self.netfilter.dump(Request::new(NFT_MSG_GETOBJ, 0, &[0; 4]), |message| {
            let get = |kind| message.attributes(4).get(kind).unwrap();
            let packets = u64::from_be_bytes(get(NFTA_OBJ_DATA).nested().get(NFTA_COUNTER_PACKETS).unwrap().bytes());
            self.counters.push(packets);
            if packets != before.next().unwrap_or(0) {
                hits.insert(get(NFTA_OBJ_NAME).text().into());
            }
        });
        dumped.unwrap();
        hits
    }
}

/// Counts and drops what a gateway leaves to Linux, so that Linux has no connection which flowcache lacks.
fn own_rules(redirects: [bool; 2]) -> String {
    let mut redirected = String::new();
    for family in FAMILIES.into_iter().filter(|family| redirects[usize::from(family.is_ipv6)]) {
        for (link, name) in (0..).zip(LINKS) {
            redirected += &format!(
                "iifname {name} oifname {name} {} saddr {} ct state new ct status & (snat | dnat | confirmed) == 0 \
                counter name {LEFT} drop\n",
                family.either("ip", "ip6"),
                family.prefix(link, 0)
            );
        }
    }
    format!(
        "table inet reference {{
            counter {LEFT} {{}}
            chain unassembled {{ type filter hook prerouting priority -399; exthdr frag exists drop; }}
            chain input {{ type filter hook input priority -999; iif lo drop; counter name {LEFT} drop; }}
            chain forward {{
                type filter hook forward priority -999
                oifname other counter name {LEFT} drop
                ip6 saddr {{ ::, fe80::/10 }} counter name {LEFT} drop
            }}
            chain redirects {{
                type filter hook output priority 0
                icmp type redirect drop
                icmpv6 type nd-redirect drop
            }}
            chain redirected {{ type filter hook postrouting priority 999\n{redirected} }}
        }}\n"
    )
}
