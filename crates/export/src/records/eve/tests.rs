use chrono::DateTime;
use flowcache_classify::{Classes, Source};
use flowcache_conntrack::tcp::State;
use flowcache_packet::{Nanos, build};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;
use crate::records::tests::{inspected, record, translated};

fn written(records: &[Record]) -> Vec<Value> {
    let classes = Classes::new(&["dns".into(), "a \"quoted\"\nnäme".into()]);
    let (mut eve, mut text) = (Eve::new(Names::new(classes, Default::default(), false)), Vec::new());
    records.iter().for_each(|&record| eve.encode(&record.into(), &mut text));
    String::from_utf8(text).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Null for a field that is absent.
fn pick(record: Record, fields: &[&str]) -> Value {
    let object = written(&[record]).remove(0);
    fields.iter().map(|field| object.pointer(&format!("/{field}")).cloned()).collect()
}

/// Times are local, so they are compared as instants.
fn instant(time: &Value) -> Nanos {
    let text = time.as_str().unwrap();
    assert_eq!(text.len(), "2024-01-02T03:04:05.000006+0000".len());
    DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.6f%z").unwrap().timestamp_micros() as Nanos * 1000
}

#[test]
fn a_tcp_record_has_every_field() {
    let frame = build::tagged(&build::tagged(&build::tcp("5.6.7.8:3344", "1.2.3.4:1122", 2, 0, 0, 0), 20), 10);
    let app = Some(Label { class: 1, source: Source::Cache });
    let record = Record { tcp_flags: [0x1b, 0x92], tcp_state: State::TimeWait, answered: true, app, ..record(&frame) };
    let mut object = written(&[record]).remove(0);
    for time in ["/timestamp", "/flow/start", "/flow/end"] {
        let time = object.pointer_mut(time).unwrap();
        *time = instant(time).into();
    }
    let expected = json!({
        "timestamp": 1_704_164_645_000_006_000u64, "flow_id": 2_251_799_813_685_247u64, "event_type": "flow",
        "vlan": [10, 20], "src_ip": "5.6.7.8", "src_port": 3344, "dest_ip": "1.2.3.4", "dest_port": 1122,
        "ip_v": 4, "proto": "TCP", "community_id": "1:wCb3OG7yAFWelaUydu0D+125CLM=",
        "flow": {
            "pkts_toserver": 3, "pkts_toclient": 2, "bytes_toserver": u64::MAX, "bytes_toclient": 200,
            "start": 9_999_999_000u64, "end": 12_000_000_000u64, "age": 3,
            "state": "closed", "reason": "shutdown", "alerted": false,
        },
        "tcp": {
            "tcp_flags": "9b", "tcp_flags_ts": "1b", "tcp_flags_tc": "92",
            "fin": true, "syn": true, "psh": true, "ack": true, "cwr": true, "state": "closed",
        },
        "app": {"label": "a \"quoted\"\nnäme", "source": "cache"},
    });
    assert_eq!(object, expected);
}

#[test]
fn a_translated_flow_has_its_ends_after_nat_too() {
    let translated = translated(["203.0.113.1:61000", "10.0.0.2:80"]);
    let nat = |frame: Vec<u8>| pick(Record { translated, ..record(&frame) }, &["src_ip", "nat"]);
    assert_eq!(
        nat(build::udp("10.0.0.9:5", "203.0.113.1:8080", 0)),
        json!(["10.0.0.9", {"src_ip": "203.0.113.1", "src_port": 61000, "dest_ip": "10.0.0.2", "dest_port": 80}])
    );
    assert_eq!(
        nat(build::icmp("10.0.0.9", "10.0.0.2", 8, 7, &[])),
        json!(["10.0.0.9", {"src_ip": "203.0.113.1", "dest_ip": "10.0.0.2"}])
    );
}

#[test]
fn an_inspected_flow_has_its_names_as_text_and_its_health() {
    let (record, mut text) = (inspected(record(&build::tcp("5.6.7.8:3344", "1.2.3.4:443", 2, 0, 0, 0))), Vec::new());
    Eve::new(Names::default()).encode(&record, &mut text);
    let object: Value = serde_json::from_slice(&text).unwrap();
    assert_eq!(object["server_name"], "=a\",b");
    assert_eq!(object["tls"], json!({"version": "TLS 1.3", "alpn": "h2,http/1.1", "ja4": "t13d_a_b"}));
    let health =
        ["client_rtt_us", "server_rtt_us", "retransmissions", "zero_windows"].map(|name| object["tcp"][name].as_u64());
    assert_eq!(health, [None, Some(0), Some(3), Some(1)]);
}

#[test]
fn a_long_ipv6_flow_says_that_it_continues() {
    let record = record(&build::udp("[2001:db8::1]:5", "[2001:db8::a:bc]:53", 0));
    let fields = ["dest_ip", "ip_v", "flow/state", "flow/reason", "flow/continues", "vlan", "tcp", "app"];
    assert_eq!(
        pick(Record { reason: Reason::Active, answered: true, ..record }, &fields),
        json!(["2001:0db8:0000:0000:0000:0000:000a:00bc", 6, "established", "timeout", true, null, null, null])
    );
}

#[test]
fn icmp_types_follow_whoever_spoke_first() {
    let fields = ["src_ip", "src_port", "icmp_type", "icmp_code", "response_icmp_type"];
    for (icmp_type, answered, response) in [(8, true, Some(0)), (0, true, Some(8)), (0, false, None), (11, false, None)]
    {
        let record = Record { answered, ..record(&build::icmp("10.0.0.9", "10.0.0.1", icmp_type, 7, &[])) };
        assert_eq!(pick(record, &fields), json!(["10.0.0.9", null, icmp_type, 0, response]));
    }
}

#[test]
fn flows_without_ports_show_none() {
    let [from, to] = ["10.0.0.1", "10.0.0.2"].map(|address| address.parse().unwrap());
    let later_fragment = build::fragment(&build::udp("10.0.0.1:1", "10.0.0.2:2", 40), 1, 16..48);
    for (frame, name) in [(build::ip(from, to, 47, &[0; 8]), "GRE"), (build::ip(from, to, 99, &[]), "099")] {
        assert_eq!(pick(record(&frame), &["proto", "src_port", "icmp_type"]), json!([name, null, null]));
    }
    assert_eq!(pick(record(&later_fragment), &["proto", "dest_port"]), json!(["UDP", null]));
}

/// Mostly from a span whose minutes share the slots of `Times`.
fn time() -> impl Strategy<Value = Nanos> {
    let start = 1_704_164_645 * SECOND;
    prop_oneof![20 => start..start + 7200 * SECOND, 1 => any::<Nanos>(), 1 => Just(0), 1 => Just(Nanos::MAX)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn times_are_right_in_any_order(times in prop::collection::vec(time(), 1..100)) {
        let base = record(&build::udp("10.0.0.1:1", "10.0.0.2:2", 0));
        let records: Vec<_> = times.iter().map(|&reported| Record { reported, ..base }).collect();
        for (object, time) in written(&records).iter().zip(times) {
            prop_assert_eq!(instant(&object["timestamp"]), time / 1000 * 1000);
        }
    }
}
