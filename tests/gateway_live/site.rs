//! A gateway with three ports, and a host behind each.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;
use tempfile::TempDir;

use crate::common::namespace::Namespace;
use crate::common::process::Background;
use crate::common::wire::stop;
use crate::common::{FLOWCACHE, flowcache, has_programs, json, wait_until};

/// The last one's interface has the name that its tap needs.
pub const PORTS: &str = "--port lan=eth1 --port wan=eth2 --port dmz";
pub const CLIENT: &str = "192.168.1.10";
pub const PUBLIC: &str = "203.0.113.1";
pub const REMOTE: &str = "203.0.113.2";
pub const RULES: &str = r#"
table inet filter {
    set banned { type ipv4_addr; flags timeout; }
    set networks { type ipv4_addr; flags interval; auto-merge; }
    set services { type ipv4_addr . inet_service; }
    map verdicts { type ipv4_addr : verdict; }
    chain input {
        type filter hook input priority filter; policy drop;
        ct state established,related accept
        meta l4proto { icmp, icmpv6 } accept
        iifname { "lo", "lan" } accept
        tcp dport 179 accept
        udp dport { 68, 5000 } accept
    }
    chain forward {
        type filter hook forward priority filter; policy drop;
        ip saddr @banned drop
        ip daddr vmap @verdicts
        ip daddr @networks drop
        ip daddr . udp dport @services drop
        ct state established,related accept
        ct state invalid drop
        iifname "lan" ct mark set 7 accept
        ct status dnat accept
    }
}
table inet nat {
    chain prerouting {
        type nat hook prerouting priority dstnat;
        ip daddr 203.0.113.1 tcp dport 80 dnat ip to 10.0.0.10:8080
        ip daddr 203.0.113.1 tcp dport 81 dnat ip to 192.168.1.11:8081
        iifname "lan" tcp dport 3128 redirect to :2222
    }
    chain postrouting {
        type nat hook postrouting priority srcnat;
        meta nfproto ipv6 tcp dport != 444 accept
        oifname "wan" masquerade
        iifname "lan" oifname "lan" masquerade
    }
}
"#;

pub struct Site {
    pub gateway: Namespace,
    pub lan: Namespace,
    pub wan: Namespace,
    pub dmz: Namespace,
    pub ports: &'static str,
    workers: usize,
    folder: TempDir,
}

/// Runs lines that are parted by semicolons.
#[track_caller]
pub fn run_all(namespace: &Namespace, lines: &str) {
    lines.split(';').for_each(|line| drop(namespace.run(line)));
}

impl Site {
    /// With nothing set up on the gateway.
    pub fn cabled() -> Option<Self> {
        let [gateway, lan, wan, dmz] = [Namespace::new()?, Namespace::new()?, Namespace::new()?, Namespace::new()?];
        has_programs(&["nft", "ping", "conntrack"]).then_some(())?;
        for host in [&gateway, &lan, &wan, &dmz] {
            host.run("sysctl -q net.ipv6.conf.default.disable_ipv6=0 net.ipv6.conf.default.accept_dad=0");
            host.run("ip link set lo up");
        }
        for (host, interface, addresses, router) in [
            (&lan, "eth1", "192.168.1.10/24 192.168.1.11/24 fd00:1::10/64", "192.168.1.1 fd00:1::1"),
            (&wan, "eth2", "203.0.113.2/24 2001:db8::2/64", "2001:db8::1"),
            (&dmz, "dmz", "10.0.0.10/24", "10.0.0.1"),
        ] {
            gateway.connect(interface, host, "eth0");
            addresses.split(' ').for_each(|address| drop(host.run(&format!("ip address add {address} dev eth0"))));
            router.split(' ').for_each(|router| drop(host.run(&format!("ip route add default via {router}"))));
        }
        Some(Self { gateway, lan, wan, dmz, ports: PORTS, workers: 1, folder: tempfile::tempdir().unwrap() })
    }

    /// As a machine boots: the taps come first, and then their addresses and the rules.
    pub fn new() -> Option<Self> {
        let site = Self::cabled()?;
        site.gateway.run(&format!("{FLOWCACHE} taps make {PORTS}"));
        run_all(
            &site.gateway,
            "sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1;
            ip address add 192.168.1.1/24 dev lan; ip address add fd00:1::1/64 dev lan; ip address add 10.0.0.1/24 dev dmz;
            ip address add 203.0.113.1/24 dev wan; ip address add 2001:db8::1/64 dev wan",
        );
        site.nft(RULES);
        Some(site)
    }

    /// Runs a test with one worker, and at the same time with two.
    pub fn with_each(test: impl Fn(Self) + Sync) {
        std::thread::scope(|scope| {
            for workers in [1, 2] {
                let name = format!("{}, workers: {workers}", std::thread::current().name().unwrap());
                let (thread, test) = (std::thread::Builder::new().name(name), &test);
                thread.spawn_scoped(scope, move || Self::new().map(|site| test(Self { workers, ..site }))).unwrap();
            }
        });
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    /// Returns the file's path.
    pub fn write(&self, name: &str, text: &str) -> String {
        std::fs::write(self.path(name), text).unwrap();
        self.path(name)
    }

    pub fn nft(&self, text: &str) {
        self.gateway.run(&format!("nft -f {}", self.write("rules", text)));
    }

    pub fn command(&self, arguments: &str) -> std::process::Command {
        let usual = "--json --duration 300 --no-labels --metrics 9464";
        let defaults = [("--max-flows", 10_000), ("--workers", self.workers)];
        let defaults = defaults.iter().filter(|(flag, _)| !arguments.contains(flag));
        let defaults: String = defaults.map(|(flag, value)| format!(" {flag} {value}")).collect();
        let (ports, control) = (self.ports, self.path("control"));
        self.gateway.line(&format!("{FLOWCACHE} run --route {ports} {usual}{defaults} --control {control} {arguments}"))
    }

    /// Starts flowcache, and waits until the box answers.
    pub fn start(&self, arguments: &str) -> Background {
        self.await_start(Background::start(&mut self.command(arguments)))
    }

    pub fn await_start(&self, mut process: Background) -> Background {
        process.await_message("running", 1);
        wait_until("the box answers", || pings(&self.lan, "192.168.1.1"));
        process
    }

    pub fn ctl(&self, words: &[&str]) -> std::process::Output {
        flowcache(&[&["ctl", "--control", &self.path("control")], words].concat())
    }

    pub fn stats(&self) -> Value {
        json(&self.ctl(&["stats", "--json"]))
    }

    pub fn health(&self) -> String {
        self.page("/health")
    }

    pub fn page(&self, path: &str) -> String {
        let (mut stream, mut answer) =
            (self.gateway.enter(|| TcpStream::connect("127.0.0.1:9464")).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\nConnection: close\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer.split_once("\r\n\r\n").unwrap().1.trim().into()
    }

    /// By Linux's own counters.
    pub fn forwarded_by_linux(&self) -> u64 {
        let counters = self.gateway.run("nstat -asz IpForwDatagrams Ip6OutForwDatagrams");
        let counts: Vec<u64> =
            counters.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse().ok()).collect();
        assert_eq!(counts.len(), 2, "{counters}");
        counts.iter().sum()
    }

    /// Stops flowcache, which must have forwarded everything itself, and returns its summary.
    pub fn finish(&self, process: Background) -> Value {
        assert_eq!((self.forwarded_by_linux(), self.health()), (0, "ok".into()), "{}", process.stderr());
        stop(process, "TERM")
    }
}

pub fn pings(host: &Namespace, arguments: &str) -> bool {
    host.line(&format!("ping -n -c 1 -W 0.2 {arguments}")).output().unwrap().status.success()
}
