//! A monitor's records of captures that repeat, reorder, delay or miss packets.

use flowcache_conntrack::tcp::State;

use super::*;

/// Whether the client sends it, its flags, and its two numbers.
type Segment = (bool, u8, u32, u32);

const SYN_1: Segment = (true, SYN, 100, 0);
const SYN_ACK_1: Segment = (false, SYN | ACK, 500, 101);
const ACK_1: Segment = (true, ACK, 101, 501);
const REPLY: Segment = (false, ACK, 501, 101);
const CLIENT_FIN: Segment = (true, FIN | ACK, 101, 501);
const SERVER_FIN: Segment = (false, FIN | ACK, 501, 102);
const LAST_ACK: Segment = (true, ACK, 102, 502);
const REFUSAL: Segment = (false, RST | ACK, 0, 101);
const SYN_2: Segment = (true, SYN, 9000, 0);
const SYN_ACK_2: Segment = (false, SYN | ACK, 7000, 9001);
const HANDSHAKE: [Segment; 3] = [SYN_1, SYN_ACK_1, ACK_1];

/// Neither port says which end is the server.
const PEERS: [&str; 2] = ["10.0.0.2:4000", "10.0.0.1:5000"];

fn bytes([client, server]: [&str; 2], (is_clients, flags, seq, ack): Segment) -> Vec<u8> {
    if is_clients { tcp(client, server, flags, seq, ack, 0) } else { tcp(server, client, flags, seq, ack, 0) }
}

/// The records of segments that come `gap` seconds apart.
fn watch(ends: [&str; 2], gap: u64, segments: &[Segment]) -> Vec<Record> {
    let mut settings = settings();
    settings.tracker.timeouts.active = Span(1_000_000 * SECOND);
    let mut rig = Rig::on_both_paths(&settings, None);
    for &segment in segments {
        rig.now += gap * SECOND;
        rig.send(&bytes(ends, segment));
    }
    rig.finish();
    rig.records
}

fn sizes_and_states(gap: u64, segments: &[Segment]) -> Vec<(u64, State)> {
    watch(PEERS, gap, segments).iter().map(|record| (record.packets.iter().sum(), record.tcp_state)).collect()
}

fn client_port(record: &Record) -> u16 {
    record.key.endpoint(record.client_is_second).port
}

#[test]
fn only_a_fin_from_each_side_closes_a_connection() {
    let after_handshake = |rest: &[Segment]| sizes_and_states(121, &[&HANDSHAKE, rest].concat());
    assert_eq!(sizes_and_states(121, &[CLIENT_FIN; 10]), [(10, State::FinWait)]);
    assert_eq!(after_handshake(&[SERVER_FIN, SERVER_FIN, REPLY]), [(6, State::FinWait)]);
    assert_eq!(after_handshake(&[CLIENT_FIN, REPLY, CLIENT_FIN]), [(6, State::CloseWait)]);
    assert_eq!(after_handshake(&[CLIENT_FIN, SERVER_FIN, SERVER_FIN, REPLY]), [(7, State::LastAck)]);
    assert_eq!(after_handshake(&[CLIENT_FIN, SERVER_FIN, LAST_ACK, SERVER_FIN]), [(7, State::TimeWait)]);
    assert_eq!(after_handshake(&[REFUSAL, ACK_1, ACK_1]), [(6, State::Close)]);
}

#[test]
fn a_half_closed_or_one_way_connection_outlasts_a_keep_alive() {
    for start in [&[SYN_1, SYN_ACK_1, ACK_1, CLIENT_FIN][..], &[SYN_ACK_1, REPLY], &[REPLY, REPLY], &[REPLY]] {
        let mut rig = Rig::on_both_paths(&settings(), None);
        start.iter().for_each(|&segment| _ = rig.send(&bytes(PEERS, segment)));
        rig.idle(7300);
        rig.send(&bytes(PEERS, REPLY));
        assert_eq!(rig.finish().flows, if start.len() == 1 { 2 } else { 1 }, "{start:?}");
    }
}

#[test]
fn a_timeout_that_is_set_holds_for_a_monitor_too() {
    let mut settings = settings();
    settings.tracker.timeouts.tcp_close = Some(Span(10 * SECOND));
    let mut rig = Rig::on_both_paths(&settings, None);
    rig.send(&bytes(PEERS, REFUSAL));
    rig.idle(13);
    assert_eq!(rig.records[0].reported - rig.records[0].end, 10 * SECOND);
}

#[test]
fn only_a_syn_with_another_number_starts_a_connection() {
    let (open, closed) = (State::Established, State::LastAck);
    let cases: [(&[Segment], &[_]); 8] = [
        (&[SYN_1, SYN_ACK_1, ACK_1, SYN_2, SYN_ACK_2], &[(3, open), (2, State::SynReceived)]),
        (&[ACK_1, SYN_2], &[(1, open), (1, State::SynSent)]),
        (&[REPLY, SYN_2], &[(1, open), (1, State::SynSent)]),
        (&[SYN_1, SYN_2], &[(1, State::SynSent), (1, State::SynSent)]),
        (&[SYN_1, SYN_ACK_1, (false, SYN, 7000, 0)], &[(2, State::SynReceived), (1, State::SynSent)]),
        (&[SYN_1, SYN_ACK_1, ACK_1, CLIENT_FIN, SERVER_FIN, SYN_1, SYN_ACK_1], &[(7, closed)]),
        (&[SYN_1, REFUSAL, SYN_1, REFUSAL, SYN_1, SYN_ACK_1, ACK_1], &[(7, open)]),
        (&[SYN_1, (false, SYN, 500, 0), SYN_ACK_1, ACK_1], &[(4, open)]),
    ];
    for (segments, expected) in cases {
        assert_eq!(sizes_and_states(1, segments), expected, "{segments:?}");
    }
}

#[test]
fn each_pass_of_a_loop_opens_a_closed_connection_afresh() {
    let mut rig = Rig::on_both_paths(&settings(), None);
    for pass in 0..3 {
        for segment in [SYN_1, REFUSAL, SYN_1] {
            rig.now += 1;
            rig.burst(&[Frame { pass, ..Frame::new(&bytes(PEERS, segment), rig.now) }]);
        }
    }
    assert_eq!(rig.finish().flows, 3);
}

#[test]
fn a_handshake_in_any_order_is_one_flow_with_the_right_client() {
    // The second pair of ports suggests the wrong client.
    for (ends, client) in [(PEERS, 4000), (["10.0.0.2:20", "10.0.0.1:50000"], 20)] {
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            let [record] = watch(ends, 0, &order.map(|step| HANDSHAKE[step]))[..] else { panic!("{order:?}") };
            assert_eq!((client_port(&record), record.packets, record.tcp_state), (client, [2, 1], State::Established));
        }
    }
}

#[test]
fn without_a_handshake_the_ports_name_the_client() {
    // The first packet's source and destination, and then the client over TCP and over UDP.
    let cases = [
        [443, 51000, 51000, 51000],
        [51000, 443, 51000, 51000],
        [8080, 1500, 1500, 1500],
        [2049, 800, 800, 800],
        [800, 2049, 800, 800],
        [7777, 40000, 40000, 7777],
        [5000, 4000, 5000, 5000],
        [123, 123, 123, 123],
    ];
    for [source, destination, over_tcp, over_udp] in cases {
        let (from, to) = (format!("10.0.0.1:{source}"), format!("10.0.0.2:{destination}"));
        for (rules, expected) in [(None, [over_tcp, over_udp]), (Some("accept"), [source; 2])] {
            let mut rig = Rig::on_both_paths(&settings(), rules);
            assert!(rig.send(&tcp(&from, &to, ACK, 1, 1, 0)) && rig.send(&udp(&from, &to, 0)));
            rig.finish();
            assert_eq!(rig.records.iter().map(client_port).collect::<Vec<_>>(), expected, "{from} {rules:?}");
        }
    }
}

#[test]
fn flags_are_found_however_the_header_is_fragmented() {
    let cuts: [&[_]; 5] = [
        &[0..8, 8..16, 16..20],
        &[16..20, 8..16, 0..8],
        &[8..20, 0..8],
        &[0..16, 16..20],
        &[0..8, 8..16, 8..16, 16..20],
    ];
    for ends in [PEERS, ["[fd00::2]:4000", "[fd00::1]:5000"]] {
        for cut in cuts {
            let mut rig = Rig::on_both_paths(&settings(), None);
            for (id, segment) in [(1, SYN_ACK_1), (2, SYN_1)] {
                cut.iter().for_each(|part| _ = rig.send(&build::fragment(&bytes(ends, segment), id, part.clone())));
            }
            rig.finish();
            let [record] = rig.records[..] else { panic!("{cut:?}: {:?}", rig.records) };
            let found = (client_port(&record), record.tcp_flags, record.tcp_state, record.packets);
            assert_eq!(found, (4000, [SYN, SYN | ACK], State::SynReceived, [cut.len() as u64; 2]), "{cut:?}");
        }
    }
}

#[test]
fn records_carry_their_packets_own_times_and_expire_by_the_clock() {
    for rules in [None, Some("accept")] {
        let mut settings = settings();
        settings.tracker.timeouts.active = Span(25 * SECOND);
        let (mut rig, datagram) = (Rig::on_both_paths(&settings, rules), udp(CLIENT, SERVER, 0));
        for (time, timestamp) in [(5000, 100), (5010, 110), (5010, 99), (5010, 105), (5030, 130)] {
            let skew = ((time - timestamp) * SECOND) as i64;
            rig.burst(&[Frame { skew, ..Frame::new(&datagram, time * SECOND) }]);
        }
        rig.idle(100);
        let times = |record: &Record| [record.start, record.end, record.reported].map(|time| time / SECOND);
        assert_eq!(rig.records.iter().map(times).collect::<Vec<_>>(), [[99, 110, 124], [130, 130, 155]]);
    }
}

#[test]
fn every_record_of_a_long_flow_has_packets_and_its_label_however_late_that_comes() {
    for is_lossless in [true, false] {
        let mut settings = Settings { is_lossless, ..settings() };
        settings.tracker.timeouts.active = Span(10 * SECOND);
        let (mut rig, parts) = (Rig::new(&settings, None), 3);
        for part in 0..parts {
            // The model has no turn between these.
            rig.now = part * 20 * SECOND;
            rig.engine.process(&[Frame::new(&udp(CLIENT, SERVER, 500), rig.now)]);
            rig.engine.catch_up(rig.now + 15 * SECOND);
        }
        assert_eq!(rig.engine.events().count(), 0);
        rig.idle(100);
        let counts = rig.finish();
        let found: Vec<_> = rig.records.iter().map(|record| (record.start, record.app.map(|app| app.class))).collect();
        assert_eq!(found, (0..parts).map(|part| (part * 20 * SECOND, Some(0))).collect::<Vec<_>>());
        assert_eq!(counts.apps[0], Volume { flows: 1, packets: parts, bytes: parts * 542 });
    }
}

#[test]
fn a_record_starts_with_its_first_fragment() {
    for rules in [None, Some("accept")] {
        let mut rig = Rig::on_both_paths(&settings(), rules);
        for part in [16..48, 0..16] {
            rig.now += SECOND;
            rig.send(&build::fragment(&udp(CLIENT, SERVER, 40), 1, part));
        }
        rig.finish();
        assert_eq!([rig.records[0].start, rig.records[0].end], [rig.now - SECOND, rig.now]);
    }
}

#[test]
fn a_records_early_label_is_not_the_flows() {
    let mut settings = settings();
    settings.tracker.timeouts.active = Span(10 * SECOND);
    let mut rig = Rig::on_both_paths(&settings, Some("ct label dns drop\naccept"));
    assert!(rig.send(&udp(CLIENT, SERVER, 20)));
    rig.idle(15);
    assert_eq!(rig.records[0].app.map(|app| app.class), Some(1));
    // The model reads three sizes.
    assert_eq!([(); 3].map(|()| rig.send(&udp(CLIENT, SERVER, 20))), [true, true, false]);
    assert_eq!(rig.finish().classifier.flows, 1);
}

#[test]
fn connections_have_their_own_ids_while_the_clock_stands_still() {
    let mut rig = Rig::on_both_paths(&settings(), None);
    for (skew, segment) in [(20, SYN_1), (10, SYN_2)] {
        rig.burst(&[Frame { skew, ..Frame::new(&bytes(PEERS, segment), SECOND) }]);
    }
    rig.finish();
    assert_ne!(rig.records[0].id, rig.records[1].id);
}

#[test]
fn flags_are_found_behind_a_fragmented_extension_header() {
    let segment = &bytes(["[fd00::2]:4000", "[fd00::1]:5000"], SYN_1)[54..];
    let [from, to] = ["fd00::2", "fd00::1"].map(|address| address.parse().unwrap());
    let data = [&[6, 0, 1, 4, 0, 0, 0, 0], segment].concat();
    let mut rig = Rig::on_both_paths(&settings(), None);
    for (place, part) in [(1, &data[..16]), (16, &data[16..])] {
        rig.send(&build::ip(from, to, 44, &[&[60, 0, 0, place, 0, 0, 0, 7], part].concat()));
    }
    rig.finish();
    assert_eq!((rig.records[0].packets, rig.records[0].tcp_flags), ([2, 0], [SYN, 0]));
}
