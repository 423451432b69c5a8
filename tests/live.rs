//! `flowcache run` on live ports, with real traffic between network namespaces.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use common::wire::{BOTH_PORTS, CLIENT, SERVER, Wire, stop};
use common::{FLOWCACHE, failed, flowcache, json, json_lines, wait_until};
use serde_json::{Value, json};

fn carries_a_transfer(arguments: &str) {
    const LEN: usize = 8 << 20;
    let Some(wire) = Wire::new() else { return };
    let firewall = wire.start(arguments);
    wire.download(LEN);
    assert_eq!(stop(firewall, "INT")["dropped"], 0);
    let [flow] = &wire.flows("TCP")[..] else { panic!("not one flow: {:?}", wire.flows("TCP")) };
    let ends = ["src_ip", "src_port", "dest_ip", "dest_port"].map(|field| flow[field].clone());
    assert_eq!(ends, [json!(CLIENT), json!(4000), json!(SERVER), json!(8080)]);
    assert!(flow["flow"]["bytes_toclient"].as_u64().unwrap() > LEN as u64, "{flow}");
    assert!(flow["tcp"]["syn"] == true && flow["tcp"]["fin"] == true, "{flow}");
}

#[test]
fn one_worker_carries_a_transfer_intact() {
    carries_a_transfer(BOTH_PORTS);
}

#[test]
#[cfg(feature = "dpdk")]
fn two_workers_share_one_queue_of_a_dpdk_driver_and_carry_a_transfer_intact() {
    carries_a_transfer("--port net_pcap0,iface=left --port net_pcap1,iface=right --workers 2");
}

#[test]
fn two_workers_with_two_queues_carry_a_transfer_intact() {
    carries_a_transfer(
        "--port net_af_packet0,iface=left,qpairs=2 --port net_af_packet1,iface=right,qpairs=2 --workers 2",
    );
}

#[test]
fn a_signal_writes_every_open_flow() {
    for (signal, workers) in [("INT", 1), ("TERM", 2)] {
        let Some(wire) = Wire::new() else { return };
        let firewall = wire.start(&format!("{BOTH_PORTS} --workers {workers}"));
        wire.send_datagrams(5000..5010);
        assert_eq!(stop(firewall, signal)["flows"], json_lines(wire.path("flows")).len());
        let mut flows = wire.flows("UDP");
        flows.sort_by_key(|flow| flow["dest_port"].as_u64());
        assert_eq!(flows.len(), 10);
        for (port, flow) in (5000..).zip(&flows) {
            // A port that heard its own transmissions would count the datagram again.
            let seen = [&flow["dest_port"], &flow["flow"]["pkts_toserver"], &flow["flow"]["reason"]];
            assert_eq!(seen, [&json!(port), &json!(1), &json!("shutdown")]);
        }
    }
}

#[test]
fn flows_expire_while_nothing_arrives() {
    let Some(wire) = Wire::new() else { return };
    std::fs::write(wire.path("config.toml"), "[timeouts]\nudp = 1\n").unwrap();
    let firewall = wire.start(&format!("{BOTH_PORTS} --config {}", wire.path("config.toml")));
    wire.send_datagrams(5000..5001);
    for host in [&wire.client, &wire.server] {
        host.run("ip link set dev eth0 arp off");
    }
    wait_until("the flow is written", || !wire.flows("UDP").is_empty());
    assert_eq!(wire.flows("UDP")[0]["flow"]["reason"], "timeout");
    stop(firewall, "TERM");
}

/// A full-sized UDP frame from the client under these tags, each a type and a control word.
fn tagged_frame(tags: &[[u16; 2]]) -> Vec<u8> {
    let addresses = [0x0200, 0, 2, 0x0200, 0, 1];
    let ip = [0x0800, 0x4500, 1496, 0, 0, 0x4011, 0x6105, 0x0a07, 1, 0x0a07, 2];
    let udp = [4000, 5000, 1476, 0];
    let words = [&addresses[..], tags.as_flattened(), &ip, &udp, &[0x6162; 734]].concat();
    words.into_iter().flat_map(u16::to_be_bytes).collect()
}

fn crosses_unchanged(ports: &str, tags: &[[u16; 2]], vlans: Value) {
    let Some(wire) = Wire::new() else { return };
    // Linux leaves room for only one tag beyond the MTU.
    let frame = &tagged_frame(tags);
    for (namespace, interface) in [(&wire.client, "eth0"), (&wire.middle, "right")] {
        namespace.run(&format!("ip link set dev {interface} mtu 1504"));
    }
    let firewall = wire.start(ports);
    let capture = wire.server.start("tcpdump -n -i eth0 -c 1 --immediate-mode -w - ether src 02:00:00:00:00:01");
    wait_until("tcpdump listens", || capture.stderr().contains("listening on"));
    std::fs::write(wire.path("frame"), frame).unwrap();
    wire.client.run(&format!("socat -u {} INTERFACE:eth0", wire.path("frame")));
    // A file header and a record header come first.
    assert_eq!(&capture.finish().stdout[24 + 16..], frame);
    stop(firewall, "INT");
    let flow = &wire.flows("UDP")[0];
    assert_eq!([&flow["vlan"], &flow["flow"]["bytes_toserver"]], [&vlans, &json!(frame.len())]);
}

#[test]
fn tagged_frames_cross_unchanged() {
    crosses_unchanged(BOTH_PORTS, &[[0x8100, 0xa000 | 12]], json!([12]));
    crosses_unchanged(BOTH_PORTS, &[[0x8100, 12], [0x8100, 34]], json!([12, 34]));
    crosses_unchanged(BOTH_PORTS, &[[0x88a8, 12], [0x8100, 34]], json!([12, 34]));
}

#[test]
#[cfg(feature = "dpdk")]
fn service_tags_cross_pcap_ports_unchanged() {
    let ports = "--port net_pcap0,iface=left --port net_pcap1,iface=right";
    crosses_unchanged(ports, &[[0x88a8, 12], [0x8100, 34]], json!([12, 34]));
}

#[test]
fn fragments_and_jumbo_frames_cross() {
    for mtu in [1500, 9000] {
        let Some(wire) = Wire::new() else { return };
        let links = [(&wire.client, "eth0"), (&wire.middle, "left"), (&wire.middle, "right"), (&wire.server, "eth0")];
        for (namespace, interface) in links {
            namespace.run(&format!("ip link set dev {interface} mtu {mtu}"));
        }
        let firewall = wire.start(BOTH_PORTS);
        wire.client.run(&format!("ping -n -c 1 -w 30 -s 20000 {SERVER}"));
        stop(firewall, "INT");
    }
}

#[test]
fn jumbo_frames_cross_once_the_mtu_is_raised_during_a_run() {
    let Some(wire) = Wire::new() else { return };
    let firewall = wire.start(&format!("{BOTH_PORTS} --workers 2"));
    let links = [(&wire.client, "eth0"), (&wire.middle, "left"), (&wire.middle, "right"), (&wire.server, "eth0")];
    for (namespace, interface) in links {
        namespace.run(&format!("ip link set dev {interface} mtu 9000"));
    }
    wire.client.run(&format!("ping -n -c 1 -w 30 -M do -s 8972 {SERVER}"));
    assert_eq!(stop(firewall, "INT")["nic_dropped"], 0);
}

#[test]
fn ports_open_with_little_locked_memory() {
    let Some(wire) = Wire::new() else { return };
    // The limits of an ordinary container.
    let mut command = wire.middle.line("prlimit --memlock=8388608 setpriv --bounding-set -ipc_lock");
    command.args([FLOWCACHE, "run", "--json", "--duration", "0.1"]).args(BOTH_PORTS.split(' '));
    assert_eq!(json(&command.output().unwrap())["mbufs_missing"], 0);
}

#[test]
fn a_passive_run_forwards_nothing() {
    let Some(wire) = Wire::new() else { return };
    std::fs::write(wire.path("config.toml"), "[timeouts]\nudp = 1\n").unwrap();
    std::fs::write(wire.path("frame"), tagged_frame(&[])).unwrap();
    let mut monitor = wire.launch(&format!("{BOTH_PORTS} --passive --config {}", wire.path("config.toml")));
    wait_until("both ports are open", || {
        monitor.assert_running();
        monitor.stderr().contains("running")
    });
    wire.client.run(&format!("socat -u {} INTERFACE:eth0", wire.path("frame")));
    wait_until("the flow is written", || !wire.flows("UDP").is_empty());
    assert_eq!(stop(monitor, "INT")["packets"], 1);
    assert_eq!(wire.server.run("cat /sys/class/net/eth0/statistics/rx_packets").trim(), "0");
}

#[test]
fn an_ip_length_of_zero_is_malformed_on_a_wire() {
    let Some(wire) = Wire::new() else { return };
    std::fs::write(wire.path("rules"), "table inet t { chain c { type filter hook forward priority 0; }; }").unwrap();
    let firewall = wire.start(&format!("{BOTH_PORTS} --checksums off --rules {}", wire.path("rules")));
    let mut frame = tagged_frame(&[]);
    frame[16..18].fill(0);
    std::fs::write(wire.path("frame"), frame).unwrap();
    wire.client.run(&format!("socat -u {} INTERFACE:eth0", wire.path("frame")));
    wire.send_datagrams(0..0);
    let summary = stop(firewall, "INT");
    assert_eq!([&summary["drops"]["malformed"], &summary["malformed"]["ip_length"]], [1, 1]);
}

#[test]
#[cfg(feature = "dpdk")]
fn virtual_devices_run_quietly_and_return_every_mbuf() {
    for workers in ["1", "2"] {
        let ports = ["--port", "net_null0", "--port", "net_null1,no-rx=1"];
        let output = flowcache(&[&["run", "--json", "--duration", "1", "--workers", workers], &ports[..]].concat());
        let summary = json(&output);
        assert!(summary["packets"].as_u64().unwrap() > 0 && summary["mbufs_missing"] == 0, "{summary}");
        assert!(!String::from_utf8_lossy(&output.stderr).contains("EAL"));
    }
}

fn assert_explained(cases: &[(&str, &str)]) {
    for (arguments, expected) in cases {
        let line = format!("run --json --duration 1 {arguments}");
        let output = flowcache(&line.split(' ').collect::<Vec<_>>());
        let message = failed(&output, 1);
        assert!(message.contains(expected) && output.stdout.is_empty(), "{message}");
    }
}

#[test]
fn a_bad_interface_or_user_is_explained() {
    assert_explained(&[
        ("--port wire", "port wire: there is no interface wire"),
        ("--port net_null0 --user no-such-user", "there is no user no-such-user"),
        ("--port net_af_packet0,iface=absent0", "there is no interface absent0"),
    ]);
}

#[test]
#[cfg(feature = "dpdk")]
fn a_bad_device_or_flag_is_explained() {
    assert_explained(&[
        ("--port net_absent0", "port net_absent0: cannot open it"),
        ("--port net_pcap0,rx_pcap=Cargo.toml", "unknown file format"),
        ("--port net_null0 --mbufs 10", "--mbufs 10 is too few"),
        ("--port net_null0 --eal=--absent", "unrecognized option '--absent'"),
        ("--port net_null0 --eal=--help", "DPDK ended the process as it started"),
    ]);
}
