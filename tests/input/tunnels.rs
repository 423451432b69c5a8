//! `--decap`, against tshark and against the same traffic without its tunnels.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::process::Command;

use serde_json::Value;

use crate::common::scratch::Scratch;
use crate::common::{failed, has_programs, json_lines, shared, succeeded};
use crate::frames::{self, TUNNELS, Timed, fragments, ip, sample, timed, udp, wrap};
use crate::{STATEFUL, outlines, packets, replay};

const ENDS: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const ENDS_V6: [&str; 2] = ["2001:db8::1", "2001:db8::2"];
const HOSTS: [&str; 2] = ["10.0.0.1", "10.0.0.2"];

fn query(size: usize) -> Vec<u8> {
    udp(HOSTS, [4000, 53], &vec![0; size])
}

fn answer() -> Vec<u8> {
    udp([HOSTS[1], HOSTS[0]], [53, 4000], &[0; 20])
}

/// The frames of one flow come from many mirrors, so that their outer addresses say nothing.
fn mirrored(frames: &[Timed], tunnel: &str, is_ipv6: bool) -> Vec<Timed> {
    let mirror = |(index, (time, frame)): (usize, &Timed)| {
        let from = format!("{}{}", if is_ipv6 { "2001:db8::" } else { "192.0.2." }, 10 + index % 7);
        (*time, wrap(tunnel, [&from, if is_ipv6 { ENDS_V6[1] } else { ENDS[1] }], 7, frame))
    };
    frames.iter().enumerate().map(mirror).collect()
}

fn tunnel_of(record: &Value) -> (&str, Option<u64>) {
    (record["tunnel"]["type"].as_str().unwrap_or_default(), record["tunnel"]["id"].as_u64())
}

#[test]
fn traffic_has_the_same_flows_and_verdicts_in_every_tunnel() {
    let plain = sample();
    for rules in [None, Some(STATEFUL)] {
        let (summary, expected) = replay(&plain, "", rules);
        assert_eq!(summary["dropped"] != 0, rules.is_some());
        for (index, (tunnel, kind, has_id)) in TUNNELS.into_iter().enumerate() {
            let frames = mirrored(&plain, tunnel, (index % 2 == 0) == rules.is_some());
            let (inside, records) = replay(&frames, &format!("--decap --workers {}", 1 + index % 3), rules);
            assert_eq!(outlines(&records), outlines(&expected), "{tunnel}");
            assert_eq!([&inside["drops"], &inside["malformed"]], [&summary["drops"], &summary["malformed"]]);
            assert!(records.iter().all(|record| tunnel_of(record) == (kind, has_id.then_some(7))), "{}", records[0]);
        }
    }
}

#[test]
fn only_the_named_kinds_are_opened() {
    let on_port = udp(ENDS, [9, 10800], &[&[8, 0, 0, 0, 0, 0, 3, 0], &query(0)[..]].concat());
    let frames = timed(
        ["vxlan", "gre", "erspan II"].map(|tunnel| wrap(tunnel, ENDS, 1, &query(0))).into_iter().chain([on_port]),
    );
    let cases = [("", 0), ("--decap=none", 0), ("--decap", 3), ("--decap=gre", 1), ("--decap=erspan,vxlan:10800", 3)];
    for (flags, opened) in cases {
        let records = replay(&frames, flags, None).1;
        assert_eq!(records.iter().filter(|record| record["dest_port"] == 53).count(), opened, "{flags}");
    }
    let scratch = Scratch::new();
    assert!(failed(&scratch.run(&["replay", "x", "--decap=vlxan"]), 2).contains("choose from vxlan, geneve"));
    scratch.write("bad.toml", "\ndecap = ['gre', 'vxlan:0']");
    assert!(failed(&scratch.run(&["check", "bad.toml"]), 1).contains("bad.toml:2:9: `0` is not a port"));
}

#[test]
fn identifiers_keep_tenants_apart_at_every_level_unless_that_is_turned_off() {
    let nested = |outer, inner| wrap("geneve", ENDS, outer, &wrap("vxlan", ENDS, inner, &query(0)));
    let [one, two] = [1, 2].map(|id| wrap("vxlan", ENDS, id, &query(0)));
    let frames = timed([query(0), one, two, nested(1, 1), nested(2, 1)]);
    assert_eq!(replay(&frames, "--decap", None).0["flows"], 5);
    let scratch = Scratch::new();
    scratch.write("one.toml", "decap = true\n[table]\ntunnel_id_in_key = false");
    assert_eq!(replay(&frames, &format!("--config {}", scratch.path("one.toml")), None).0["flows"], 2);
}

#[test]
fn the_two_directions_of_gtp_are_one_flow() {
    let frames = timed([wrap("gtp", ENDS, 1, &query(0)), wrap("gtp", [ENDS[1], ENDS[0]], 2, &answer())]);
    let (summary, records) = replay(&frames, "--decap", Some(STATEFUL));
    assert_eq!([&summary["accepted"], &summary["flows"], &records[0]["flow"]["pkts_toclient"]], [2, 1, 1]);
}

#[test]
fn sides_go_by_the_inner_addresses() {
    let frames = timed([query(0), answer()].map(|frame| wrap("vxlan", ENDS, 1, &frame)));
    let summary = replay(&frames, "--decap --side lan=10.0.0.1 --side wan=rest", Some("iifname lan accept")).0;
    assert_eq!([&summary["accepted"], &summary["dropped"]], [1, 1]);
}

#[test]
fn a_rule_for_the_tunnel_never_lets_an_inner_packet_through_unseen() {
    let nested = |depth| (0..depth).fold(query(0), |frame, _| wrap("vxlan", ENDS, 1, &frame));
    let (mut damaged, mut arp) = (query(0), query(0));
    (damaged[14], arp[13]) = (0x43, 6);
    let frames = timed([nested(4), nested(5), wrap("vxlan", ENDS, 1, &damaged), wrap("vxlan", ENDS, 1, &arp)]);
    let summary = replay(&frames, "--decap", Some("udp dport 4789 accept")).0;
    assert_eq!([&summary["accepted"], &summary["drops"]["rule"], &summary["drops"]["malformed"]], [1, 1, 2]);
    assert_eq!([&summary["malformed"]["too_deep"], &summary["malformed"]["ip_header"]], [1, 1]);
}

#[test]
fn rules_see_the_inner_link_header_and_reject_sends_nothing_into_a_tunnel() {
    let mut inner = query(0);
    inner[11] = 9;
    let frames =
        timed([wrap("vxlan", ENDS_V6, 1, &inner), wrap("vxlan", ENDS, 1, &query(0)), wrap("gre", ENDS, 1, &inner)]);
    let rules = "ether saddr 2:0:0:0:0:9 ether type ip accept; ether saddr 2:0:0:0:0:1 reject";
    let summary = replay(&frames, "--decap", Some(rules)).0;
    let drops = &summary["drops"];
    assert_eq!([&summary["accepted"], &drops["reject"], &drops["rule"], &summary["firewall"]["replies"]], [1, 1, 1, 0]);
}

#[test]
fn checksums_are_checked_at_every_level() {
    let flipped = |tunnel, at: usize| {
        let mut frame = wrap(tunnel, ENDS, 1, &query(0));
        frame[at] ^= 1;
        frame
    };
    let sound = ["vxlan", "gre with every field"].map(|tunnel| wrap(tunnel, ENDS, 1, &query(0)));
    // The outer IP, UDP and GRE checksums, then the inner IP and UDP ones.
    let wrong = [("vxlan", 24), ("vxlan", 40), ("gre with every field", 38), ("vxlan", 74), ("vxlan", 90)];
    let frames = timed(sound.into_iter().chain(wrong.map(|(tunnel, at)| flipped(tunnel, at))));
    let summary = replay(&frames, "--decap --checksums on", Some(STATEFUL)).0;
    let drops = &summary["drops"];
    assert_eq!([&summary["malformed"]["tunnel_checksum"], &drops["ip_checksum"], &drops["rule"]], [3, 1, 1]);
    assert_eq!([&summary["accepted"], &replay(&frames, "--decap", Some(STATEFUL)).0["accepted"]], [2, 7]);
}

/// A query of 3,000 bytes from each of many hosts, in whatever pieces `carry` makes, and its answer.
fn large_queries(tunnel: &str, ends: [&str; 2], carry: impl Fn(&[u8], u16) -> Vec<Vec<u8>>) -> Vec<Timed> {
    timed((0..20).flat_map(|host| {
        let (client, server) = match host % 2 {
            0 => (format!("10.1.0.{host}"), HOSTS[1]),
            _ => (format!("fd00::{host}"), "fd00::53:1"),
        };
        let answer = wrap(tunnel, [ends[1], ends[0]], 1, &udp([server, &client], [53, 4000], &[0; 20]));
        carry(&udp([&client, server], [4000, 53], &[0; 3000]), host).into_iter().chain([answer])
    }))
}

/// Replays with one worker and with several, which must agree.
fn replay_both_ways(frames: &[Timed], rules: Option<&str>) -> (Value, Vec<Value>) {
    let (one, many) = (replay(frames, "--decap", rules), replay(frames, "--decap --workers 3", rules));
    assert_eq!((&one.0["drops"], outlines(&one.1)), (&many.0["drops"], outlines(&many.1)));
    assert_eq!(one.1.iter().map(packets).sum::<u64>(), frames.len() as u64);
    one
}

#[test]
fn fragments_inside_and_of_a_tunnel_reach_the_inner_flow() {
    for (tunnel, ends) in [("gtp", ENDS), ("vxlan", ENDS_V6), ("gre with every field", ENDS)] {
        let wrapped = |frame: &Vec<u8>| wrap(tunnel, ends, 1, frame);
        let inside =
            large_queries(tunnel, ends, |frame, id| fragments(frame, id, 1400).iter().rev().map(wrapped).collect());
        let outside = large_queries(tunnel, ends, |frame, id| fragments(&wrapped(&frame.to_vec()), id, 1400));
        for (frames, rules) in
            [(&inside, None), (&inside, Some(STATEFUL)), (&outside, None), (&outside, Some(STATEFUL))]
        {
            let (summary, records) = replay_both_ways(frames, rules);
            assert_eq!([&summary["accepted"], &summary["flows"]], [80, 20], "{tunnel}");
            assert!(records.iter().all(|record| record["dest_port"] == 53 && packets(record) == 4));
        }
    }
}

#[test]
fn fragments_that_hide_their_flow_are_counted_by_a_monitor_and_dropped_by_a_firewall() {
    let split = |frame: &[u8], id, size| fragments(&wrap("gtp", ENDS, 1, frame), id, size);
    let overtaken = large_queries("gtp", ENDS, |frame, id| split(frame, id, 1400).into_iter().rev().collect());
    let twice = large_queries("gtp", ENDS, |frame, id| {
        (0..).zip(fragments(frame, id, 1600)).flat_map(|(half, piece)| split(&piece, 2 * id + half, 1000)).collect()
    });
    let tiny = large_queries("gtp", ENDS, |frame, id| split(frame, id, 24));
    for (frames, outer_packets) in [(&overtaken, 60), (&twice, 0), (&tiny, tiny.len() as u64 - 20)] {
        let records = replay_both_ways(frames, None).1;
        let outer = records.iter().filter(|record| record["dest_port"] == 2152);
        assert_eq!(outer.map(packets).sum::<u64>(), outer_packets);
        assert_eq!(replay_both_ways(frames, Some("accept")).0["drops"]["malformed"], frames.len() - 20);
    }
}

#[test]
fn an_icmp_error_is_related_only_within_its_tunnel() {
    let message = [&[3, 3, 0, 0, 0, 0, 0, 0], &query(0)[14..]].concat();
    let error = ip(["10.9.9.9", HOSTS[0]], 1, &message);
    let nested = |outer, frame: &[u8]| wrap("geneve", ENDS, outer, &wrap("vxlan", ENDS, 5, frame));
    let frames = timed([nested(1, &query(0)), nested(1, &error), nested(2, &error), error]);
    let summary = replay_both_ways(&frames, Some("udp dport 53 accept; ct state related accept")).0;
    assert_eq!([&summary["accepted"], &summary["dropped"]], [2, 2]);
}

/// Packets by the pair of innermost endpoints.
type Census = BTreeMap<[(IpAddr, u64); 2], u64>;

fn enter(census: &mut Census, mut ends: [(IpAddr, u64); 2], packets: u64) {
    ends.sort();
    *census.entry(ends).or_default() += packets;
}

/// An ICMP message's quote is left out. A fragmented datagram shows on its last piece.
fn tshark_census(path: &str) -> Census {
    let fields = "frame.protocols ip.src ip.dst ipv6.src ipv6.dst tcp.srcport tcp.dstport udp.srcport udp.dstport \
                  ip.fragment.count";
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-T", "fields", "-r", path]).args(fields.split(' ').flat_map(|field| ["-e", field]));
    let mut census = Census::new();
    for line in succeeded(&tshark.output().unwrap()).lines() {
        let columns: Vec<_> = line.split('\t').collect();
        let layers: Vec<_> = columns[0].split(':').take_while(|layer| !layer.starts_with("icmp")).collect();
        let Some(network) = layers.iter().rposition(|layer| ["ip", "ipv6"].contains(layer)) else { continue };
        let pair = |at: usize, column: usize| {
            let level = layers[..at].iter().filter(|layer| **layer == layers[at]).count();
            [column, column + 1].map(|column| columns[column].split(',').nth(level).unwrap())
        };
        let ports = match layers.get(network + 1) {
            Some(&"tcp") => pair(network + 1, 5),
            Some(&"udp") => pair(network + 1, 7),
            Some(&"data") => continue,
            _ => ["0"; 2],
        };
        let addresses = pair(network, if layers[network] == "ip" { 1 } else { 3 });
        let ends = [0, 1].map(|end| (addresses[end].parse().unwrap(), ports[end].parse().unwrap()));
        enter(&mut census, ends, columns[9].parse().unwrap_or(1));
    }
    census
}

fn our_census(path: &str) -> Census {
    let (scratch, mut census) = (Scratch::new(), Census::new());
    let summary = scratch.replay(&[path, "--decap", "--workers", "2", "--no-labels", "--flows", "flows"]);
    assert_eq!(summary["malformed"]["too_deep"], 0);
    for record in json_lines(scratch.path("flows")) {
        let end = |name| {
            let address = record[format!("{name}_ip")].as_str().unwrap().parse().unwrap();
            (address, record[format!("{name}_port")].as_u64().unwrap_or(0))
        };
        enter(&mut census, ["src", "dest"].map(end), packets(&record));
    }
    census
}

#[test]
fn tshark_finds_the_same_packets_in_made_tunnels() {
    if !has_programs(&["tshark"]) {
        return;
    }
    let (scratch, plain) = (Scratch::new(), sample().into_iter().step_by(40).collect::<Vec<_>>());
    let both_families = TUNNELS.iter().flat_map(|(tunnel, ..)| [false, true].map(|v6| mirrored(&plain, tunnel, v6)));
    let nested = ["gtp", "ipip", "vxlan"].iter().fold(plain.clone(), |frames, tunnel| mirrored(&frames, tunnel, false));
    scratch.write("in.pcap", frames::pcap(&timed(both_families.flatten().chain(nested).map(|(_, frame)| frame))));
    let census = our_census(&scratch.path("in.pcap"));
    assert_eq!(census.values().sum::<u64>(), 29 * plain.len() as u64);
    assert_eq!(census, tshark_census(&scratch.path("in.pcap")));
}

#[test]
fn tshark_finds_the_same_packets_in_real_tunnels() {
    let Some(folder) = shared("data/captures").filter(|_| has_programs(&["tshark", "mergecap"])) else { return };
    let names = "4in4 4in6 6in4 6in6 erspan erspanI erspanII erspanIII geneve gre-erspan3-dot1q gre-sample \
                 gre-within-gre gtp7_ipv6 gtp_ext_header vxlan vxlan-encapsulated-http";
    let files = names.split(' ').map(|name| folder.join(format!("zeek/{name}.pcap")));
    let (scratch, more) = (Scratch::new(), folder.join("tcpdump/erspan-type-ii-1.pcap"));
    let merged = scratch.path("merged.pcapng");
    succeeded(&Command::new("mergecap").args(["-w", &merged]).args(files).arg(more).output().unwrap());
    let census = our_census(&merged);
    assert!(census.len() > 20);
    assert_eq!(census, tshark_census(&merged));
}
