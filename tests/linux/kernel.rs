//! The reference: Linux as a router between two tun devices, in a namespace of its own.

use std::time::Instant;

use serde_json::Value;

use crate::common::namespace::Namespace;
use crate::common::{has_programs, succeeded};
use crate::ip::{self, Layout};
use crate::trial::{Outcome, SHORT, TIMEOUTS, Trial};
use crate::tun::Tun;

const ATTEMPTS: usize = 20;

pub const SETTINGS: &[&str] = &[
    "ipv4.ip_forward=1",
    "ipv6.conf.all.forwarding=1",
    "ipv6.conf.default.disable_ipv6=0",
    "ipv6.conf.default.addr_gen_mode=1",
    "ipv4.conf.all.rp_filter=0",
    "ipv4.conf.default.rp_filter=0",
    // Rate limits and memory limits would make results depend on the machine.
    "ipv4.icmp_ratemask=0",
    "ipv6.icmp.ratemask=0",
    "ipv4.ipfrag_max_dist=0",
    "ipv4.ipfrag_high_thresh=268435456",
    "netfilter.nf_conntrack_frag6_high_thresh=268435456",
];

struct Router {
    /// `lan` and `wan`.
    ports: [Tun; 2],
    namespace: Namespace,
}

/// `None` if the test must be skipped.
pub fn run(trial: &Trial) -> Option<Outcome> {
    for _ in 0..ATTEMPTS {
        if let Some(outcome) = Router::new(trial)?.route(trial) {
            return Some(outcome);
        }
    }
    panic!("the machine is so busy that short timeouts ran out early in {ATTEMPTS} attempts");
}

impl Router {
    fn new(trial: &Trial) -> Option<Self> {
        let namespace = has_programs(&["nft"]).then(Namespace::new)??;
        // Rules first: on a modular kernel they load what has the settings.
        let (rules, on_devices) = trial.rules.split_at(trial.rules.find("table netdev").unwrap_or(trial.rules.len()));
        match trial.iptables() {
            Some((v4, v6)) => {
                feed(&namespace, "iptables-nft-restore", v4);
                feed(&namespace, "ip6tables-nft-restore", v6);
            }
            None => feed(&namespace, "nft -f", rules),
        }
        feed(&namespace, "nft -f", include_str!("rules/router.nft"));
        let mut settings: Vec<_> = SETTINGS.iter().map(|setting| setting.to_string()).collect();
        settings.push(format!("netfilter.nf_conntrack_checksum={}", u8::from(trial.checksums)));
        settings.push(format!("netfilter.nf_conntrack_tcp_loose={}", u8::from(trial.pickup)));
        for (timeout, names) in TIMEOUTS {
            settings.extend(names.iter().map(|name| format!("{name}={}", trial.seconds(timeout))));
        }
        namespace.run(&format!("sysctl -q net.{}", settings.join(" net.")));
        let ports = ["lan", "wan"].map(|name| Tun::create(&namespace, name));
        let links = ["lan", "wan"].map(|name| format!("link set {name} mtu 65535 txqueuelen 10000 up\n")).concat();
        feed(&namespace, "ip -batch", &format!("{links}link set lo up\n"));
        feed(&namespace, "nft -f", on_devices);
        feed(&namespace, "tc -batch", "qdisc replace dev lan root noqueue\nqdisc replace dev wan root noqueue\n");
        feed(&namespace, "ip -4 -batch", &routes("192.0.2.1/32", ip::LAN[0]));
        feed(&namespace, "ip -6 -batch", &routes("2001:db8:ffff::1/128 nodad", ip::LAN[1]));
        Some(Self { ports, namespace })
    }

    /// `None` if a round took so long that a short timeout may have run out within it.
    fn route(mut self, trial: &Trial) -> Option<Outcome> {
        let (mut outcome, mut start) = (Outcome::default(), Instant::now());
        for (index, datagram) in trial.datagrams.iter().enumerate() {
            if trial.round.is_some_and(|round| index > 0 && index % round == 0) {
                std::thread::sleep(SHORT * 3 / 2);
                start = Instant::now();
            }
            std::thread::sleep(trial.pause);
            self.pass(index, datagram, &mut outcome);
            if trial.round.is_some() && start.elapsed() > SHORT * 3 / 4 {
                return None;
            }
        }
        outcome.counters = counters(&self.namespace.run("nft -j list ruleset").parse().unwrap());
        Some(outcome)
    }

    fn pass(&mut self, index: usize, datagram: &[u8], outcome: &mut Outcome) {
        let way_in = usize::from(!ip::is_lan(Layout::of(datagram).unwrap().ends[0]));
        self.ports[way_in].send(datagram);
        outcome.forwarded.extend(std::iter::from_fn(|| self.ports[way_in ^ 1].receive()).map(|bytes| (index, bytes)));
        outcome.replies.extend(std::iter::from_fn(|| self.ports[way_in].receive()).map(|bytes| (index, bytes)));
    }
}

/// What comes in on one port leaves by the other, as on a wire. Replies go by their address.
fn routes(own_address: &str, lan: &str) -> String {
    format!(
        "address add {own_address} dev lo
        route add {lan} dev lan
        route add default dev wan
        route add default dev wan table 1
        route add default dev lan table 2
        rule add iif lan table 1
        rule add iif wan table 2\n"
    )
}

/// Runs a command on a file that holds `text`.
fn feed(namespace: &Namespace, command: &str, text: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    succeeded(&namespace.line(command).arg(file.path()).output().unwrap());
}

fn counters(ruleset: &Value) -> Vec<u64> {
    let rules = ruleset["nftables"].as_array().unwrap().iter().filter_map(|item| item["rule"]["expr"].as_array());
    let counters = rules.flatten().map(|statement| &statement["counter"]);
    counters.filter_map(|counter| counter["packets"].as_u64()).collect()
}
