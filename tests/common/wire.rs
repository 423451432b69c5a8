//! flowcache as a bump in the wire between two test hosts.

use serde_json::Value;
use tempfile::TempDir;

use super::namespace::Namespace;
use super::process::Background;
use super::{FLOWCACHE, has_programs, json, json_lines, succeeded, wait_until};

pub const CLIENT: &str = "10.7.0.1";
pub const SERVER: &str = "10.7.0.2";
pub const BOTH_PORTS: &str = "--port net_af_packet0,iface=left --port net_af_packet1,iface=right";

/// A client and a server whose only link is through the namespace between them.
pub struct Wire {
    pub client: Namespace,
    pub middle: Namespace,
    pub server: Namespace,
    folder: TempDir,
}

impl Wire {
    pub fn new() -> Option<Self> {
        let (client, middle, server) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        has_programs(&["ping", "prlimit", "setpriv", "socat", "ss", "tcpdump"]).then_some(())?;
        for (host, address, interface) in [(&client, CLIENT, "left"), (&server, SERVER, "right")] {
            middle.connect(interface, host, "eth0");
            host.run(&format!("ip address add {address}/24 dev eth0"));
        }
        Some(Self { client, middle, server, folder: tempfile::tempdir().unwrap() })
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    pub fn launch(&self, arguments: &str) -> Background {
        let mut command = self.middle.command(FLOWCACHE);
        command.args(["run", "--json", "--duration", "300", "--flows", &self.path("flows")]);
        Background::start(command.args(arguments.split_whitespace()))
    }

    /// Starts flowcache, and waits until it forwards.
    pub fn start(&self, arguments: &str) -> Background {
        let mut firewall = self.launch(arguments);
        wait_until("a ping crosses", || {
            firewall.assert_running();
            self.client.line(&format!("ping -n -c 1 -W 0.2 {SERVER}")).output().unwrap().status.success()
        });
        firewall
    }

    pub fn flows(&self, protocol: &str) -> Vec<Value> {
        json_lines(self.path("flows")).into_iter().filter(|flow| flow["proto"] == protocol).collect()
    }

    /// Sends one datagram to each of these closed ports, then waits until all have crossed.
    pub fn send_datagrams(&self, ports: std::ops::Range<u16>) {
        std::fs::write(self.path("datagram"), "hello").unwrap();
        for port in ports {
            self.client.run(&format!("socat -u {} UDP:{SERVER}:{port}", self.path("datagram")));
        }
        self.client.run(&format!("ping -n -c 1 -w 30 {SERVER}"));
    }

    /// Downloads random bytes over TCP, and checks every one.
    pub fn download(&self, len: usize) {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        std::fs::write(self.path("original"), &bytes).unwrap();
        let server = self.server.start(&format!("socat -u {} TCP-LISTEN:8080", self.path("original")));
        let connect = format!("TCP:{SERVER}:8080,sourceport=4000,reuseaddr");
        wait_until("the server listens", || self.server.run("ss -Hltn").contains(":8080"));
        succeeded(&self.client.start(&format!("socat -u {connect} CREATE:{}", self.path("copy"))).finish());
        succeeded(&server.finish());
        assert!(std::fs::read(self.path("copy")).unwrap() == bytes, "the download differs");
    }
}

/// Stops flowcache, checks that its books balance, and returns its summary.
pub fn stop(firewall: Background, signal: &str) -> Value {
    firewall.signal(signal);
    let summary = json(&firewall.finish());
    let count = |field: &str| summary[field].as_u64().unwrap();
    assert_eq!(count("mbufs_missing"), 0);
    assert_eq!(count("packets"), count("accepted") + count("dropped"));
    summary
}
