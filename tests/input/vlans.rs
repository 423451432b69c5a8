//! The hint for traffic whose two directions have different VLAN tags.

use crate::common::scratch::Scratch;
use crate::common::succeeded;
use crate::frames::{self, timed, udp};

/// A datagram from each of `count` clients or to each, on a VLAN unless that is 0.
fn datagrams(count: u16, [client, server]: [&str; 2], is_answer: bool, vlan: u8) -> Vec<Vec<u8>> {
    let datagram = |port| match is_answer {
        false => udp([client, server], [port, 53], &[]),
        true => udp([server, client], [53, port], &[]),
    };
    let tag = if vlan == 0 { vec![] } else { vec![0x81, 0, 0, vlan] };
    (2000..2000 + count).map(datagram).map(|frame| [&frame[..12], &tag, &frame[12..]].concat()).collect()
}

/// Whether a replay hints, and the share that it found.
fn hint(parts: &[Vec<Vec<u8>>], flags: &str) -> (bool, f64) {
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(&timed(parts.concat())));
    scratch.write("off.toml", "[table]\nvlan_in_key = false\n");
    let chain = "chain c { type filter hook forward priority 0; udp sport 53 ct state new drop; }";
    scratch.write("rules.nft", format!("table inet t {{\n{chain}\n}}\n"));
    let line = format!("in.pcap --no-labels --max-flows 20k --seed 1 {flags}");
    let words: Vec<_> = line.split_whitespace().collect();
    let text = succeeded(&scratch.run(&[&["replay"], &words[..]].concat()));
    (text.contains("vlan_in_key = false"), scratch.replay(&words)["table"]["split_by_vlan"].as_f64().unwrap())
}

const IPV4: [&str; 2] = ["10.0.0.1", "10.0.0.2"];

#[test]
fn conversations_that_tags_split_get_a_hint() {
    for (ends, count, vlans) in [(IPV4, 20, [7, 0]), (IPV4, 5000, [0, 7]), (["fd00::2", "fd00::1"], 20, [7, 8])] {
        let parts = [datagrams(count, ends, false, vlans[0]), datagrams(count, ends, true, vlans[1])];
        for flags in ["", "--workers 2", "--rules rules.nft"] {
            assert_eq!(hint(&parts, flags), (true, 1.0), "{ends:?} {count} {flags}");
        }
        assert_eq!(hint(&parts, "--config off.toml"), (false, 0.0));
    }
}

#[test]
fn scans_copies_on_two_vlans_and_a_few_split_conversations_get_none() {
    let [asks, answers] = [false, true].map(|is_answer| move |vlan| datagrams(500, IPV4, is_answer, vlan));
    assert_eq!(hint(&[asks(7), asks(0)], ""), (false, 0.0));
    assert_eq!(hint(&[asks(7), asks(8), answers(8), answers(7)], ""), (false, 0.0));
    let (is_hinted, share) = hint(&[asks(7), datagrams(20, IPV4, true, 0)], "");
    assert!(!is_hinted && (0.02..0.06).contains(&share), "{share}");
}
