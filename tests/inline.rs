//! The firewall inline on live ports, with real programs on both sides.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use serde_json::Value;

use common::namespace::Namespace;
use common::process::Background;
use common::wire::{CLIENT, SERVER, Wire, stop};
use common::{has_programs, succeeded, wait_until};

const ALLOWED: &str = "ct state established,related accept
    iifname lan icmp type echo-request accept
    iifname lan oifname wan tcp dport { 8080, 5201 } accept";

fn write_rules(wire: &Wire, rules: &str) {
    let text =
        format!("table inet t {{ chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}\n}}\n");
    std::fs::write(wire.path("rules.nft"), text).unwrap();
}

fn start(rules: &str, flags: &str) -> Option<(Wire, Background)> {
    let wire = Wire::new().filter(|_| has_programs(&["curl", "iperf3", "python3"]))?;
    write_rules(&wire, rules);
    let ports = "--port lan=left --port wan=right";
    let firewall = wire.start(&format!("{ports} --rules {} {flags}", wire.path("rules.nft")));
    Some((wire, firewall))
}

fn serve(host: &Namespace, line: &str, port: u16) -> Background {
    let server = host.start(line);
    wait_until("the server listens", || host.run("ss -Hltn").contains(&format!(":{port} ")));
    server
}

fn serve_web(wire: &Wire, host: &Namespace, port: u16) -> Background {
    let script = format!(
        "import http.server, socketserver\nsocketserver.TCPServer(('', {port}), http.server.SimpleHTTPRequestHandler).serve_forever()"
    );
    std::fs::write(wire.path("web.py"), script).unwrap();
    serve(host, &format!("python3 {}", wire.path("web.py")), port)
}

/// curl's exit status: 0, 7 if refused, or 28 if there is no answer within `seconds`.
fn fetch(host: &Namespace, address: &str, port: u16, seconds: u32) -> Option<i32> {
    host.line(&format!("curl -s --noproxy * -m {seconds} http://{address}:{port}/")).output().unwrap().status.code()
}

fn pings(host: &Namespace, address: &str, flags: &str) -> bool {
    host.line(&format!("ping -n -c 1 {flags} {address}")).output().unwrap().status.success()
}

/// Sends SIGHUP, and waits until `outcome` has been reported `count` times in all.
fn reload(firewall: &Background, outcome: &str, count: usize) {
    firewall.signal("HUP");
    wait_until("the reload is done", || firewall.stderr().matches(outcome).count() == count);
}

#[test]
fn programs_pass_where_allowed_and_fail_where_not() {
    let rules = format!("{ALLOWED}\ntcp dport 8082 reject with tcp reset\ntcp dport 8083 reject");
    let Some((wire, firewall)) = start(&rules, "") else { return };
    let (client, server) = (&wire.client, &wire.server);
    let _servers = [(server, 8080), (server, 8081), (server, 8082), (server, 8083), (client, 8080)]
        .map(|(host, port)| serve_web(&wire, host, port));
    let _iperf = [5201, 5202].map(|port| serve(server, &format!("iperf3 -s -p {port}"), port));

    assert!(pings(client, SERVER, "-w 30") && pings(client, SERVER, "-w 30 -s 5000") && !pings(server, CLIENT, "-w 1"));
    assert_eq!([8080, 8082, 8083].map(|port| fetch(client, SERVER, port, 30)), [Some(0), Some(7), Some(7)]);
    assert_eq!([fetch(client, SERVER, 8081, 1), fetch(server, CLIENT, 8080, 1)], [Some(28); 2]);
    client.run(&format!("iperf3 -c {SERVER} -p 5201 -n 8M"));
    assert!(
        !client.line(&format!("iperf3 -c {SERVER} -p 5202 --connect-timeout 1000")).output().unwrap().status.success()
    );

    assert!(stop(firewall, "INT")["firewall"]["replies"].as_u64() >= Some(2));
    let action = |port: u16| {
        wire.flows("TCP").into_iter().find(|flow| flow["dest_port"] == port).unwrap()["firewall"]["action"].clone()
    };
    assert_eq!([5201, 8081, 8082].map(action), ["accept", "drop", "reject"]);
}

#[test]
fn a_transfer_survives_a_hundred_reloads_and_a_bad_file() {
    // Without pickup, a connection that was forgotten could not come back.
    let Some((wire, firewall)) = start(ALLOWED, "--pickup off --workers 2") else { return };
    let _server = serve(&wire.server, "iperf3 -s", 5201);
    let mut transfer = wire.client.start(&format!("iperf3 -c {SERVER} -t 280 -b 50M --json"));
    let sent = || {
        let counters: Value = serde_json::from_str(&wire.server.run("ip -j -s link show eth0")).unwrap();
        counters[0]["stats64"]["rx"]["bytes"].as_u64().unwrap()
    };
    let flows_on = || {
        let before = sent();
        wait_until("the transfer goes on", || sent() > before + 1_000_000);
    };
    flows_on();
    for count in 1..=100 {
        write_rules(&wire, &format!("udp dport {count} drop\n{ALLOWED}"));
        reload(&firewall, "reloaded", count);
    }
    write_rules(&wire, "tcp dport banana accept");
    reload(&firewall, "the old rules stay", 1);
    flows_on();
    transfer.assert_running();

    let summary = stop(firewall, "TERM");
    assert_eq!([&summary["firewall"]["reloads"], &summary["firewall"]["reloads_failed"]], [100, 1]);
    assert!(wire.flows("TCP").iter().all(|flow| flow["firewall"]["pkts_dropped"] == 0));
    assert_eq!((wire.flows("TCP").len(), &summary["drops"]["handover_full"]), (2, &0.into()));
}

#[test]
fn a_reload_cuts_off_a_flow_that_is_open() {
    let Some((wire, firewall)) = start(ALLOWED, "") else { return };
    assert!(pings(&wire.client, SERVER, "-w 30 -e 77"));
    write_rules(&wire, &format!("ip saddr {CLIENT} drop\n{ALLOWED}"));
    reload(&firewall, "reloaded", 1);
    assert!(!pings(&wire.client, SERVER, "-w 1 -e 77"));
    stop(firewall, "INT");
    assert!(
        wire.flows("ICMP").iter().any(|flow| flow["flow"]["pkts_toclient"] != 0 && flow["flow"]["action"] == "drop")
    );
}

#[test]
fn a_dry_run_lets_everything_through() {
    let Some((wire, firewall)) = start("reject", "--dry-run") else { return };
    wire.download(100_000);
    succeeded(&wire.server.line(&format!("ping -n -c 1 -w 30 -s 5000 {CLIENT}")).output().unwrap());
    let summary = stop(firewall, "INT");
    assert!(summary["dropped"] == 0 && summary["firewall"]["would_drop"]["reject"].as_u64() > Some(70));
}

#[test]
fn the_server_sees_the_clamped_segment_size() {
    let Some((wire, firewall)) = start(&format!("tcp flags syn tcp option maxseg size set 1012\n{ALLOWED}"), "") else {
        return;
    };
    let _server = serve(&wire.server, "socat -u TCP-LISTEN:8080 /dev/null", 8080);
    let _client = wire.client.start(&format!("socat -u TCP:{SERVER}:8080 /dev/null"));
    // Timestamps take 12 bytes of each segment.
    wait_until("the connection has the lower size", || wire.server.run("ss -Htni").contains(" mss:1000 "));
    stop(firewall, "TERM");
}
