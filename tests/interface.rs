//! Linux interfaces as ports: offloads, settings, links, overload and privileges.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use common::namespace::Namespace;
use common::process::Background;
use common::wire::{CLIENT, SERVER, Wire, stop};
use common::{count, failed, has_programs, wait_until};
use serde_json::Value;

const INLINE: &str = "--port left --port right --max-flows 1k";
/// Anything with a wrong checksum or sequence number is invalid, and so dropped.
const STRICT: &str = "table inet t { chain c { type filter hook forward priority 0; policy drop
    ct state established,related accept; iifname left ct state new accept; }; }";
const NET_ADMIN: u64 = 1 << 12;
const ANY_FILE: u64 = 0b1110;

fn link(namespace: &Namespace, name: &str) -> Value {
    serde_json::from_str::<Value>(&namespace.run(&format!("ip -j -d -s link show {name}"))).unwrap()[0].take()
}

fn has_link(namespace: &Namespace, name: &str) -> bool {
    link(namespace, name)["flags"].as_array().unwrap().contains(&"LOWER_UP".into())
}

fn frames(namespace: &Namespace, direction: &str) -> u64 {
    link(namespace, "eth0")["stats64"][direction]["packets"].as_u64().unwrap()
}

/// All that flowcache might change.
fn settings(wire: &Wire) -> [String; 2] {
    ["left", "right"].map(|name| {
        let (link, offloads) = (link(&wire.middle, name), wire.middle.run(&format!("ethtool -k {name}")));
        let qdiscs = wire.middle.run(&format!("tc qdisc show dev {name}"));
        format!("{} {} {} {offloads} {qdiscs}", link["flags"], link["mtu"], link["promiscuity"])
    })
}

fn launch(wire: &Wire, arguments: &str) -> Background {
    let mut process = wire.launch(arguments);
    process.await_message("running", 1);
    process
}

fn ping(wire: &Wire, address: &str) {
    let crosses = || wire.client.line(&format!("ping -n -c 1 -W 0.2 {address}")).output().unwrap().status.success();
    wait_until("a ping crosses", crosses);
}

/// The status of each thread of the one process in the middle.
fn thread_statuses(wire: &Wire) -> Vec<String> {
    let namespace = wire.middle.run("ip netns identify");
    let process = wire.client.run(&format!("ip netns pids {namespace}"));
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.trim())).unwrap();
    threads.flat_map(|thread| std::fs::read_to_string(thread?.path().join("status"))).collect()
}

/// Waits until flowcache has taken what has been sent, which shows as each worker sleeping again and again.
fn await_intake(wire: &Wire) {
    let sleeps = || -> Vec<u64> {
        let statuses = thread_statuses(wire);
        let lines = statuses.iter().filter(|status| status.contains("worker-")).flat_map(|status| status.lines());
        lines.filter_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse().ok()).collect()
    };
    let before = sleeps();
    assert!(!before.is_empty());
    wait_until("the ports are read", || sleeps().iter().zip(&before).all(|(now, before)| *now > before + 20));
}

/// Sends frames that nobody answers, from the client.
fn flood(wire: &Wire, frames: usize) {
    let frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xb5][..], &[0; 1010]].concat();
    std::fs::write(wire.path("flood"), frame.repeat(frames)).unwrap();
    wire.client.run(&format!("socat -u -b 1024 {} INTERFACE:eth0", wire.path("flood")));
}

fn with_offloads() -> Option<Wire> {
    let wire = Wire::new()?;
    for (host, name) in [(&wire.client, "eth0"), (&wire.middle, "left"), (&wire.server, "eth0")] {
        host.run(&format!("ethtool -K {name} tx on tso on gso on"));
    }
    std::fs::write(wire.path("rules"), STRICT).unwrap();
    Some(wire)
}

#[test]
fn offloaded_frames_pass_a_strict_firewall_as_ordinary_ones() {
    const LEN: u64 = 2 << 20;
    for (is_gro, workers) in [(false, 1), (true, 3)] {
        let Some(wire) = with_offloads() else { return };
        if is_gro {
            wire.server.run("ethtool -K eth0 tso off");
            wire.middle.run("ethtool -K right gro on");
        }
        let before = settings(&wire);
        let firewall = wire.start(&format!("{INLINE} --workers {workers} --rules {}", wire.path("rules")));
        wire.download(LEN as usize);
        wire.client.run(&format!("ping -n -c 1 -w 30 -s 5000 {SERVER}"));
        let summary = stop(firewall, "INT");
        let flow = &wire.flows("TCP")[0]["flow"];
        assert!(count(&flow["pkts_toclient"]) > LEN / 1460, "{flow}");
        assert!(is_gro || frames(&wire.server, "tx") < LEN / 1460, "the server sent no long frames");
        assert!(is_gro || frames(&wire.client, "rx") < LEN / 1460, "no long frames were carried whole");
        let [left, right] = [0, 1].map(|port| &summary["ports"][port]);
        assert_eq!([&left["sent"], &right["sent"]], [&right["received"], &left["received"]]);
        assert_eq!(count(&summary["packets"]), count(&left["sent"]) + count(&right["sent"]));
        assert_eq!([&summary["dropped"], &summary["nic_dropped"]], [0, 0], "{summary}");
        assert_eq!(settings(&wire), before);
    }
}

/// Runs of 11 datagrams, each sent as one frame, to a server that checks their sums.
#[test]
fn merged_frames_give_the_counts_and_verdicts_of_their_packets() {
    let Some(wire) = with_offloads().filter(|_| has_programs(&["python3"])) else { return };
    let rules = "table inet t { chain c { type filter hook forward priority 0; policy accept
        udp dport 54 meta length 528 drop
        udp dport 55 limit rate over 1/day burst 25 packets drop; }; }";
    std::fs::write(wire.path("rules"), rules).unwrap();
    let sender = format!(
        "import socket
udp, UDP_SEGMENT = socket.socket(type=socket.SOCK_DGRAM), 103
udp.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
for port in [53, 54, 55] * 10: udp.sendto(bytes(range(250)) * 42, ('{SERVER}', port))"
    );
    let unheard = || {
        let counters = wire.server.run("cat /proc/net/snmp");
        let udp = counters.lines().filter_map(|line| line.strip_prefix("Udp: ")).nth(1).unwrap();
        udp.split(' ').nth(1).unwrap().parse::<u64>().unwrap()
    };
    // Without offloads, Linux cuts the frames and finishes their sums. At the lower MTU only each run's last can leave.
    wire.middle.run("ethtool -K right tx off");
    for (mtu, arrived, too_long) in [(1028, 110 + 100 + 25, 0), (1027, 10 + 2, 100 + 100 + 23)] {
        wire.middle.run(&format!("ip link set right mtu {mtu}"));
        let _ = std::fs::remove_file(wire.path("flows"));
        let (firewall, before) = (wire.start(&format!("{INLINE} --rules {}", wire.path("rules"))), unheard());
        common::succeeded(&wire.client.command("python3").args(["-c", &sender]).output().unwrap());
        await_intake(&wire);
        let summary = stop(firewall, "INT");
        assert_eq!([unheard() - before, count(&summary["ports"][1]["transmit_errors"])], [arrived, too_long]);
        let sizes = |flow: &Value| ["pkts_toserver", "bytes_toserver"].map(|field| count(&flow["flow"][field]));
        assert_eq!(wire.flows("UDP").iter().map(sizes).collect::<Vec<_>>(), [[110, 110 * 42 + 105_000]; 3]);
    }
}

#[test]
fn offloaded_datagrams_and_tunnels_cross() {
    let Some(wire) = with_offloads().filter(|_| has_programs(&["python3"])) else { return };
    let inside = ["2001:db8::1", "2001:db8::2"];
    for (host, other, address) in [(&wire.client, SERVER, inside[0]), (&wire.server, CLIENT, inside[1])] {
        host.run(&format!("ip link add tunnel type vxlan id 7 remote {other} dstport 4789 udpcsum"));
        host.run("sysctl -q net.ipv6.conf.tunnel.disable_ipv6=0");
        host.run(&format!("ip address add {address}/64 dev tunnel nodad"));
        host.run("ip link set tunnel up");
    }
    let firewall = wire.start(INLINE);
    let receiver = "import socket
udp, tcp = socket.socket(type=socket.SOCK_DGRAM), socket.create_server(('::', 80), family=socket.AF_INET6)
udp.bind(('', 53))
print([len(udp.recv(9000)) for _ in range(3)], tcp.accept()[0].makefile('rb').read() == bytes(range(256)) * 4096)";
    let sender = format!(
        "import socket
udp, UDP_SEGMENT = socket.socket(type=socket.SOCK_DGRAM), 103
udp.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
udp.sendto(b'x' * 2501, ('{SERVER}', 53))
socket.create_connection(('{}', 80)).sendall(bytes(range(256)) * 4096)",
        inside[1]
    );
    let server = Background::start(wire.server.command("python3").args(["-c", receiver]));
    wait_until("the server listens", || wire.server.run("ss -Hlun").contains(":53 "));
    common::succeeded(&wire.client.command("python3").args(["-c", &sender]).output().unwrap());
    assert_eq!(common::succeeded(&server.finish()), "[1000, 1000, 501] True\n");
    let summary = stop(firewall, "INT");
    assert!(count(&summary["ports"][0]["received"]) > frames(&wire.client, "tx"), "the client sent no long frames");
    assert_eq!(summary["nic_dropped"], 0);
}

#[test]
fn a_monitor_sees_both_halves_of_the_hosts_own_traffic_once() {
    let Some(wire) = Wire::new() else { return };
    wire.middle.run(&format!("ip address add {SERVER}/24 dev left"));
    for (promiscuous, strangers) in [("on", 5), ("off", 0)] {
        let monitor = launch(&wire, &format!("--port left --max-flows 1k --workers 2 --promiscuous {promiscuous}"));
        assert_eq!(link(&wire.middle, "left")["promiscuity"] != 0, promiscuous == "on");
        flood(&wire, 5);
        wire.client.run(&format!("ping -n -c 3 -i 0.1 {SERVER}"));
        await_intake(&wire);
        let summary = stop(monitor, "INT");
        assert_eq!([count(&summary["ip_packets"]), count(&summary["bytes"]) / 1024], [6, strangers], "{summary}");
    }
}

#[test]
fn a_monitor_watches_32_ports_and_no_more() {
    let Some(wire) = Wire::new() else { return };
    let pairs: String = (0..15).map(|pair| format!("link add a{pair} type veth peer b{pair}\n")).collect();
    std::fs::write(wire.path("pairs"), pairs).unwrap();
    wire.middle.run(&format!("ip -batch {}", wire.path("pairs")));
    let ports: String = (0..15).map(|pair| format!("--port a{pair} --port b{pair} ")).collect();
    let ports = format!("{ports} --port right --port left --max-flows 1k");
    for wrong in [ports.clone(), format!("{ports} --passive --port lo")] {
        assert!(failed(&wire.launch(&wrong).finish(), 2).contains("up to 32 with --passive"));
    }
    let monitor = launch(&wire, &format!("{ports} --passive"));
    flood(&wire, 5);
    await_intake(&wire);
    let summary = stop(monitor, "INT");
    assert_eq!([&summary["packets"], &summary["ports"][31]["received"]], [5, 5], "{summary}");
    assert_eq!(summary["nic"], "linux");
}

#[test]
fn nothing_that_leaves_by_an_inline_port_comes_back() {
    let Some(wire) = Wire::new() else { return };
    let firewall = launch(&wire, &format!("{INLINE} --workers 2"));
    std::fs::write(wire.path("own"), [0xff; 60]).unwrap();
    wire.middle.run(&format!("socat -u {} INTERFACE:left", wire.path("own")));
    wire.send_datagrams(5000..5003);
    let ports = stop(firewall, "INT")["ports"].take();
    assert_eq!([&ports[0]["name"], &ports[1]["name"]], ["left", "right"]);
    let (there, back) = (frames(&wire.server, "rx"), frames(&wire.client, "rx") - 1);
    assert_eq!(
        [&ports[0]["received"], &ports[1]["sent"], &ports[1]["received"], &ports[0]["sent"]],
        [there, there, back, back]
    );
}

#[test]
fn the_kernel_gets_nothing_from_an_inline_port_until_a_run_ends_in_order() {
    let Some(wire) = Wire::new() else { return };
    for (host, name, last) in [(&wire.middle, "right", 1), (&wire.server, "eth0", 2)] {
        host.run(&format!("sysctl -q net.ipv6.conf.{name}.disable_ipv6=0"));
        host.run(&format!("ip address add fe80::{last}/64 dev {name} nodad"));
    }
    wire.middle.run("ip address add 10.7.0.3/24 dev right");
    let answers =
        |address| wire.server.line(&format!("ping -n -c 1 -W 0.3 {address}")).output().unwrap().status.success();
    let reaches_the_box = || ["10.7.0.3", "fe80::1%eth0"].map(answers);
    wait_until("the box answers", || reaches_the_box() == [true; 2]);
    // Somebody else's filter is there first, and must stay.
    wire.middle.run("tc qdisc add dev right clsact");
    wire.middle.run("tc filter add dev right ingress pref 2 u32 match u32 0 0 classid 1:1");
    let filters = || wire.middle.run("tc filter show dev right ingress");
    wire.middle.run("ip link set left down");
    let before = (settings(&wire), filters());

    let firewall = wire.start(INLINE);
    wire.middle.run("nft flush ruleset");
    assert_eq!(reaches_the_box(), [false; 2]);
    firewall.signal("KILL");
    firewall.finish();
    assert_eq!(reaches_the_box(), [false; 2]);
    let device = if cfg!(feature = "dpdk") { "net_pcap0,rx_iface_in=right,tx_iface=right" } else { "right" };
    stop(wire.start(&format!("--port left --port {device} --max-flows 1k")), "INT");
    assert_eq!((settings(&wire), filters()), before);
    wait_until("the box answers again", || reaches_the_box() == [true; 2]);

    let mut command = wire.middle.line("setpriv --bounding-set -net_admin");
    command.args([common::FLOWCACHE, "run", "--duration", "0.1", "--port", "right", "--port", "narrow"]);
    wire.middle.run("ip link add narrow up type veth");
    let warnings = String::from_utf8(command.args(["--max-flows", "1k"]).output().unwrap().stderr).unwrap();
    assert!(warnings.contains("this host can be reached through right") && warnings.contains("running"), "{warnings}");
}

#[test]
fn an_interface_is_set_up_for_the_run_and_left_as_it_was() {
    let Some(wire) = Wire::new() else { return };
    for host in [&wire.client, &wire.server] {
        host.run("ip link set eth0 mtu 9000");
    }
    wire.middle.run("ip link set right down");
    let before = settings(&wire);
    let firewall = wire.start(&format!("{INLINE} --mtu 9000"));
    wire.client.run(&format!("ping -n -c 1 -w 30 -M do -s 8972 {SERVER}"));
    stop(firewall, "TERM");
    assert_eq!(settings(&wire), before);

    // The first port has been changed by the time that the second fails.
    wire.middle.run("ip link add narrow link left type macvlan");
    let device = cfg!(feature = "dpdk").then_some(("net_tap0", "its MTU can be at most"));
    for (second, cause) in [("narrow", "cannot set its MTU to 16000")].into_iter().chain(device) {
        let message = failed(&wire.launch(&format!("--port right --port {second} --mtu 16000")).finish(), 1);
        assert!(message.contains(&format!("port {second}: {cause}")), "{message}");
        assert_eq!(settings(&wire), before);
    }
}

#[test]
fn a_lost_link_is_passed_on_and_comes_back_from_either_side() {
    let Some(wire) = Wire::new() else { return };
    let before = settings(&wire);
    let mut firewall = wire.start(&format!("{INLINE} --workers 2"));
    for (round, (near, far)) in [(&wire.client, &wire.server), (&wire.server, &wire.client)].into_iter().enumerate() {
        near.run("ip link set eth0 down");
        wait_until("the far host loses its link", || !has_link(far, "eth0"));
        near.run("ip link set eth0 up");
        firewall.await_message("link up", 2 * round + 2);
        ping(&wire, SERVER);
    }
    // Both cables go, and come back in the other order.
    wire.client.run("ip link set eth0 down");
    firewall.await_message("held down", 3);
    for (host, state) in [(&wire.server, "down"), (&wire.server, "up"), (&wire.client, "up")] {
        host.run(&format!("ip link set eth0 {state}"));
    }
    firewall.await_message("link up", 6);
    ping(&wire, SERVER);

    wire.server.run("ip link set eth0 down");
    firewall.await_message("held down", 4);
    let ports = stop(firewall, "INT")["ports"].take();
    assert!(ports[0]["link_held"] == true && ports[0]["link_losses"] == 2 && ports[1]["link_losses"] == 2, "{ports}");
    wire.server.run("ip link set eth0 up");
    wait_until("all is as it was", || settings(&wire) == before);
}

#[test]
#[cfg(feature = "dpdk")]
fn a_dpdk_drivers_link_is_followed_and_led() {
    let Some(wire) = Wire::new() else { return };
    wire.middle.run("ip link set left arp off");
    let mut firewall = launch(&wire, "--port left --port net_tap0,iface=tap --max-flows 1k");
    wire.middle.run(&format!("ip address add {SERVER}/24 dev tap"));
    let ends = [(&wire.client, "eth0"), (&wire.middle, "tap")];
    for (round, [(near, name), (far, far_name)]) in [ends, [ends[1], ends[0]]].into_iter().enumerate() {
        near.run(&format!("ip link set {name} down"));
        wait_until("the far end loses its link", || !has_link(far, far_name));
        near.run(&format!("ip link set {name} up"));
        firewall.await_message("link up", 2 * round + 2);
        ping(&wire, SERVER);
    }
    stop(firewall, "INT");
}

#[test]
#[cfg(feature = "dpdk")]
fn af_xdp_forwards_quietly_and_leaves_nothing_behind() {
    let Some(wire) = Wire::new() else { return };
    std::fs::write(wire.path("rules"), STRICT).unwrap();
    std::os::unix::fs::chown(wire.path(""), Some(65_534), None).unwrap();
    let ports = "--port left=net_af_xdp0,iface=left --port net_af_xdp1,iface=right --max-flows 1k";
    let programs = || ["left", "right"].map(|name| !link(&wire.middle, name)["xdp"].is_null());
    let before = settings(&wire);
    let killed = wire.start(ports);
    killed.signal("KILL");
    killed.finish();
    assert_eq!(programs(), [true; 2]);

    std::fs::remove_file(wire.path("flows")).unwrap();
    let mut firewall = wire.start(&format!("{ports} --user nobody --rules {}", wire.path("rules")));
    assert_confined(&wire, 65_534, NET_ADMIN);
    // More frames than the pool has mbufs, so that each is used.
    wire.download(32 << 20);
    assert!(!wire.server.line(&format!("ping -n -c 1 -W 0.3 {CLIENT}")).output().unwrap().status.success());
    wire.client.run("ip link set eth0 down");
    wait_until("the server loses its link", || !has_link(&wire.server, "eth0"));
    wire.client.run("ip link set eth0 up");
    firewall.await_message("link up", 2);
    ping(&wire, SERVER);
    firewall.signal("TERM");
    let output = firewall.finish();
    let (messages, summary) = (String::from_utf8_lossy(&output.stderr), common::json(&output));
    assert!(!messages.contains("libbpf") && !messages.contains("libxdp"), "{messages}");
    assert!(summary["nic"] == "dpdk" && summary["mbufs_missing"].is_null() && summary["dropped"] != 0, "{summary}");
    assert_eq!((programs(), settings(&wire)), ([false; 2], before));

    wire.middle.run("ip link add wide numrxqueues 2 numtxqueues 2 type veth peer other numrxqueues 2 numtxqueues 2");
    for (port, cause) in [("wide", "wide receives on 2 queues"), ("left --mtu 9000", "an MTU of at most 3008")] {
        let message = failed(&wire.launch(&format!("--max-flows 1k --port net_af_xdp0,iface={port}")).finish(), 1);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn frames_for_a_port_that_is_down_are_counted_and_a_removed_one_ends_the_run() {
    let Some(wire) = Wire::new() else { return };
    let mut firewall = launch(&wire, &format!("{INLINE} --pass-link off"));
    wire.middle.run("ip link set right down");
    firewall.await_message("port right: link down", 1);
    flood(&wire, 100);
    await_intake(&wire);
    assert!(has_link(&wire.client, "eth0"));
    wire.middle.run("ip link delete right");
    let output = firewall.finish();
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        [&summary["ports"][1]["transmit_errors"], &summary["nic_dropped"], &summary["mbufs_missing"]],
        [100, 100, 0]
    );
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8_lossy(&output.stderr).contains("port right: the interface was removed")
    );
}

#[test]
fn full_queues_on_both_sides_lose_only_what_is_counted() {
    const FRAMES: u64 = 20_000;
    let Some(wire) = Wire::new().filter(|_| has_programs(&["tc"])) else { return };
    wire.middle.run("tc qdisc add dev right root tbf rate 1mbit burst 10k limit 20k");
    let firewall = launch(&wire, INLINE);
    firewall.signal("STOP");
    flood(&wire, FRAMES as usize);
    firewall.signal("CONT");
    await_intake(&wire);
    let summary = stop(firewall, "INT");
    let (missed, sent) = (count(&summary["ports"][0]["missed"]), count(&summary["ports"][1]["sent"]));
    let refused = count(&summary["drops"]["transmit_full"]);
    assert!(missed > 0 && refused > 0 && missed + refused + sent == FRAMES, "{summary}");
    assert_eq!([&summary["accepted"], &summary["nic_dropped"]], [sent, missed]);
    wait_until("what was sent arrives", || frames(&wire.server, "rx") == sent);
}

/// Checks that every thread of the one process in the middle has this user and these capabilities, and returns
/// their statuses.
fn assert_confined(wire: &Wire, user: u32, capabilities: u64) -> String {
    let statuses = thread_statuses(wire);
    assert!(statuses.concat().contains("worker-0"));
    let expected = [
        format!("Uid:\t{user}\t{user}\t{user}\t{user}\n"),
        format!("CapInh:\t{0:016x}\nCapPrm:\t{capabilities:016x}\nCapEff:\t{capabilities:016x}\n", 0),
        format!("CapAmb:\t{:016x}\nNoNewPrivs:\t1\n", 0),
    ];
    for status in &statuses {
        assert!(expected.iter().all(|line| status.contains(line)), "{expected:?} is not in {status}");
    }
    statuses.concat()
}

#[test]
fn every_thread_keeps_only_what_is_still_needed() {
    let Some(wire) = Wire::new() else { return };
    let device = cfg!(feature = "dpdk").then_some(("--port net_pcap0,iface=left --max-flows 1k", ANY_FILE));
    let interfaces = [("--port left --max-flows 1k", ANY_FILE), (INLINE, ANY_FILE | NET_ADMIN)];
    for (arguments, kept) in interfaces.into_iter().chain(device) {
        let firewall = launch(&wire, arguments);
        let has_eal = assert_confined(&wire, 0, kept).contains("eal-intr");
        assert_eq!(has_eal, arguments.contains("net_pcap"), "only a DPDK device starts the EAL");
        stop(firewall, "INT");
    }
}

#[test]
fn as_another_user_it_reloads_passes_links_on_and_writes_its_files() {
    const NOBODY: u32 = 65_534;
    let Some(wire) = with_offloads() else { return };
    let [rules, latency, snapshot] = ["rules", "latency", "snapshot"].map(|name| wire.path(name));
    let files = format!("--rules {rules} --histogram {latency} --snapshot {snapshot}");
    std::fs::set_permissions(wire.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    let message = failed(&wire.launch(&format!("{INLINE} {files} --user nobody")).finish(), 1);
    assert!(message.contains("Permission denied"), "{message}");

    std::os::unix::fs::chown(wire.path(""), Some(NOBODY), None).unwrap();
    let monitor = launch(&wire, "--port left --user nobody --max-flows 1k");
    assert_confined(&wire, NOBODY, 0);
    stop(monitor, "INT");

    let mut firewall = wire.start(&format!("{INLINE} {files} --user nobody"));
    assert_confined(&wire, NOBODY, NET_ADMIN);
    std::fs::rename(wire.path("flows"), wire.path("flows.1")).unwrap();
    firewall.signal("HUP");
    firewall.await_message("reloaded", 1);
    wire.client.run("ip link set eth0 down");
    wait_until("the server loses its link", || !has_link(&wire.server, "eth0"));
    wire.client.run("ip link set eth0 up");
    ping(&wire, SERVER);
    stop(firewall, "TERM");
    let owner = |name| std::fs::metadata(wire.path(name)).unwrap().uid();
    assert_eq!(["flows", "latency", "snapshot"].map(owner), [NOBODY; 3]);
}
