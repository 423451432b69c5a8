//! A replay that routes and translates.

use flowcache_packet::build::{self, tcp, udp};
use flowcache_packet::transport::{ACK, RST, SYN};

use super::common::scratch::Scratch;
use super::common::{failed, json_lines, succeeded};
use super::frames;

const HOST: &str = "10.0.0.5:4000";
const PUBLIC: &str = "203.0.113.1:4000";
const REMOTE: &str = "198.51.100.9:80";
const SIDES: &str = "--side lan=10.0.0.0/8 --side wan=rest --address wan=203.0.113.1";

fn rules(postrouting: &str) -> String {
    format!(
        "table inet t {{
            chain through {{ type filter hook forward priority 0; policy drop
                ct state established,related accept; iifname lan accept
            }}
            chain post {{ type nat hook postrouting priority 100; {postrouting}; }}
        }}"
    )
}

/// A handshake and some data, whose packets come from `sender` and whose replies go to `receiver`.
fn conversation(sender: &str, receiver: &str) -> Vec<Vec<u8>> {
    let handshake = [tcp(sender, REMOTE, SYN, 100, 0, 0), tcp(REMOTE, receiver, SYN | ACK, 500, 101, 0)];
    let data =
        |n: u32| [tcp(sender, REMOTE, ACK, 101 + n, 501 + n, 1), tcp(REMOTE, receiver, ACK, 501 + n, 102 + n, 1)];
    handshake.into_iter().chain((0..5).flat_map(data)).collect()
}

fn capture(packets: Vec<Vec<u8>>) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(&frames::timed(packets.into_iter().map(build::summed))));
    scratch.write("nat.nft", rules("oifname wan masquerade"));
    scratch
}

fn arguments(flags: &str) -> Vec<&str> {
    ["in.pcap", "--rules", "nat.nft", "--max-flows", "1k"].into_iter().chain(flags.split_whitespace()).collect()
}

fn written(scratch: &Scratch) -> Vec<Vec<u8>> {
    frames::read(&std::fs::read(scratch.path("out.pcap")).unwrap()).into_iter().map(|(_, frame)| frame).collect()
}

#[test]
fn a_capture_of_both_sides_and_one_of_the_inside_give_the_same_connection() {
    for (replies_to, workers) in [(PUBLIC, 1), (PUBLIC, 4), (HOST, 1)] {
        let scratch = capture(conversation(HOST, replies_to));
        let flags = format!("{SIDES} --workers {workers} --flows flows --write out.pcap");
        let summary = scratch.replay(&arguments(&flags));
        assert_eq!(
            [&summary["accepted"], &summary["flows"], &summary["gateway"]["connections_translated"]],
            [12, 1, 1]
        );
        let record = &json_lines(scratch.path("flows"))[0];
        assert!(record["src_ip"] == "10.0.0.5" && record.to_string().contains("203.0.113.1"), "{record}");

        let leave = |(index, mut frame): (usize, Vec<u8>)| {
            // A reply on the inside has been through the gateway already.
            frame[22] -= u8::from(index % 2 == 0 || replies_to == PUBLIC);
            build::summed(frame)
        };
        let expected: Vec<_> = conversation(PUBLIC, HOST).into_iter().enumerate().map(leave).collect();
        assert_eq!(written(&scratch), expected);
    }
}

#[test]
fn no_packet_overtakes_a_reply_whose_tuple_an_earlier_stray_had() {
    const MAPPED: &str = "203.0.113.9:4000";
    let (out, back) = (tcp(HOST, REMOTE, ACK, 1, 1, 0), |flags| tcp(REMOTE, MAPPED, flags, 1, 1, 0));
    // The reset ends the connection, so the last reply passes only if the packet before it has opened another.
    let packets = [vec![back(ACK)], vec![out.clone(); 140], vec![back(RST | ACK), out, back(ACK)]].concat();
    let scratch = capture(packets);
    scratch.write("nat.nft", rules("oifname wan snat ip to 203.0.113.9"));
    assert_eq!(scratch.replay(&arguments(SIDES))["dropped"], 1);
}

#[test]
fn no_reply_overtakes_a_packet_whose_key_another_connection_has_the_other_way() {
    let (direct, idle) = (tcp(REMOTE, HOST, ACK, 1, 1, 0), tcp(REMOTE, PUBLIC, ACK, 506, 106, 0));
    // The host acknowledges data that comes only after it.
    let ending = vec![direct.clone(), tcp(HOST, REMOTE, ACK, 106, 606, 0), tcp(REMOTE, PUBLIC, ACK, 506, 106, 100)];
    let scratch = capture([conversation(HOST, PUBLIC), vec![direct], vec![idle; 130], ending].concat());
    scratch.write("nat.nft", rules("oifname wan masquerade").replace("iifname lan", "ct state new"));
    assert_eq!(scratch.replay(&arguments(SIDES))["dropped"], 1);
}

#[test]
fn explain_and_compare_show_translations() {
    let scratch = capture(vec![udp(HOST, REMOTE, 1), udp(REMOTE, "203.0.113.1:22", 1), udp(PUBLIC, "192.0.2.1:53", 1)]);
    let run = |flags: &str| scratch.run(&[&["replay"], &arguments(&format!("{SIDES} {flags}"))[..]].concat());
    let explained = succeeded(&run("--explain udp"));
    assert!(explained.contains(&format!("out wan as UDP {PUBLIC} > {REMOTE}")), "{explained}");
    assert_eq!(explained.matches("left to Linux").count(), 2, "{explained}");

    scratch.write("old.nft", rules("oifname wan snat ip to 203.0.113.1"));
    succeeded(&run("--compare old.nft"));
    scratch.write("old.nft", rules("oifname wan snat ip to 203.0.113.2"));
    let compared = run("--compare old.nft --json");
    let summary: serde_json::Value = serde_json::from_slice(&compared.stdout).unwrap();
    assert_eq!(compared.status.code(), Some(1));
    assert_eq!(summary["changed"][0]["old"]["translated"], format!("UDP 203.0.113.2:4000 > {REMOTE}"));
    assert_eq!(summary["changed"].as_array().unwrap().len(), 1);
}

#[test]
fn rules_with_nat_make_a_gateway_of_any_number_of_sides() {
    let scratch = capture(vec![udp(HOST, "10.99.0.1:1", 1)]);
    scratch.write("nat.nft", rules("oifname s99 snat ip to 192.0.2.1"));
    let sides: String = (1..100).map(|side| format!("--side s{side}=10.{side}.0.0/16 ")).collect();
    scratch.replay(&arguments(&format!("{sides} --side lan=10.0.0.0/16 --write out.pcap")));
    assert_eq!(build::parse(&written(&scratch)[0]).source().address.to_string(), "192.0.2.1");
}

#[test]
fn mistakes_are_named() {
    let scratch = capture(vec![udp(HOST, REMOTE, 1)]);
    for (flags, status, cause) in [
        ("", 1, "needs a gateway"),
        ("--side lan=10.0.0.0/8 --address wan=203.0.113.1", 2, "names wan, but no --side does"),
        ("--side lan=10.0.0.0/8 --address lan=10.0.0", 2, "`10.0.0` is not an address"),
        ("--side lan=vlan:7 --side wan=rest --address wan=203.0.113.1", 2, "the side lan needs a prefix"),
        (&format!("{SIDES} --dry-run"), 2, "cannot go with --dry-run"),
    ] {
        let message = failed(&scratch.run(&[&["replay"], &arguments(flags)[..]].concat()), status);
        assert!(message.contains(cause), "{flags}: {message}");
    }
    let unaddressed = scratch.run(&[&["replay"], &arguments("--side lan=10.0.0.0/8 --side wan=rest")[..]].concat());
    assert!(String::from_utf8_lossy(&unaddressed.stderr).contains("give `--address"), "{unaddressed:?}");
}
