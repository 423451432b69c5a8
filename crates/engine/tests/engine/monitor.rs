use flowcache_conntrack::tcp::State;

use super::*;

fn monitor() -> Rig {
    Rig::on_both_paths(&settings(), None)
}

#[test]
fn a_flow_with_a_wide_key_and_its_sizes_takes_at_most_256_bytes() {
    let sizes =
        Labeler::new(&Default::default(), flowcache_classify::Model::starter().unwrap().inputs(), 1, 1).sizes_kept();
    assert!(Table::BYTES_PER_FLOW + sizes * size_of::<i16>() < 256);
}

#[test]
fn a_connection_is_followed_to_its_close_and_its_stragglers_stay_in_it() {
    let mut rig = monitor();
    rig.handshake(CLIENT);
    rig.send(&tcp(SERVER, CLIENT, FIN | ACK, 501, 101, 200));
    rig.send(&tcp(CLIENT, SERVER, FIN | ACK, 101, 702, 0));
    rig.send(&tcp(SERVER, CLIENT, ACK, 702, 102, 0));
    rig.idle(100);
    rig.send(&tcp(CLIENT, SERVER, FIN | ACK, 101, 702, 0));
    rig.idle(148);
    assert_eq!(rig.records, []);
    rig.idle(4);
    let [record] = rig.records[..] else { panic!("{:?}", rig.records) };
    assert_eq!((record.packets, record.bytes), ([4, 3], [4 * 54, 3 * 54 + 200]));
    assert_eq!(
        (record.tcp_state, record.reason, record.end - record.start),
        (State::TimeWait, Reason::Timeout, 100 * SECOND)
    );
    assert_eq!(record.key.endpoint(record.client_is_second).port, 4000);
}

#[test]
fn a_syn_after_a_close_starts_another_flow() {
    let mut rig = monitor();
    rig.handshake(CLIENT);
    rig.send(&tcp(CLIENT, SERVER, RST, 101, 0, 0));
    rig.now += 1;
    rig.send(&tcp(CLIENT, SERVER, SYN, 7000, 0, 0));
    rig.finish();
    assert_eq!(rig.packets_and_reasons(), [([3, 1], Reason::TcpReuse), ([1, 0], Reason::Shutdown)]);
    assert_ne!(rig.records[0].id, rig.records[1].id);
}

#[test]
fn one_direction_and_bad_flags_are_counted_all_the_same() {
    let mut rig = monitor();
    for flags in [SYN | ACK, ACK, SYN | FIN, 0, FIN | ACK] {
        assert!(rig.send(&tcp(SERVER, CLIENT, flags, 9, 9, 0)));
    }
    rig.finish();
    assert_eq!(rig.packets_and_reasons(), [([0, 5], Reason::Shutdown)]);
    assert_eq!((rig.records[0].tcp_state, rig.records[0].answered), (State::FinWait, false));
}

#[test]
fn udp_lasts_30_seconds_and_a_stream_120() {
    for (pause, timeout) in [(1, 30), (3, 120)] {
        let mut rig = monitor();
        rig.send(&udp(CLIENT, SERVER, 10));
        rig.send(&udp(SERVER, CLIENT, 10));
        rig.now += pause * SECOND;
        rig.send(&udp(CLIENT, SERVER, 10));
        rig.idle(200);
        assert_eq!(rig.records[0].reported - rig.records[0].end, timeout * SECOND);
    }
}

#[test]
fn a_long_flow_is_reported_in_parts_that_share_an_id() {
    let mut settings = settings();
    settings.tracker.timeouts.active = Span(10 * SECOND);
    let mut rig = Rig::on_both_paths(&settings, None);
    rig.handshake(CLIENT);
    rig.idle(60);
    assert_eq!(rig.packets_and_reasons(), [([2, 1], Reason::Active)]);
    rig.send(&tcp(CLIENT, SERVER, ACK, 101, 501, 0));
    rig.finish();
    assert_eq!(rig.packets_and_reasons()[1], ([1, 0], Reason::Shutdown));
    assert_eq!((rig.records[1].id, rig.records[1].start, rig.records[1].answered), (rig.records[0].id, rig.now, true));
}

#[test]
fn counters_carry_past_their_first_line() {
    let (mut rig, bytes) = (monitor(), udp(CLIENT, SERVER, 0));
    let frames = [Frame { wire_len: u32::MAX, ..build::frame(&bytes, SECOND) }; BURST];
    for _ in 0..2048 {
        rig.burst(&frames);
    }
    rig.finish();
    assert_eq!(rig.records.iter().map(|record| record.bytes[0]).sum::<u64>(), 2048 * 64 * u64::from(u32::MAX));
}

#[test]
fn fragments_join_their_flow_in_any_order_and_orphans_get_a_record() {
    for whole in [udp(CLIENT, SERVER, 40), udp("[fd00::2]:4000", "[fd00::1]:80", 40)] {
        for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2]] {
            let mut rig = monitor();
            assert!(order.iter().all(|part| rig.send(&build::fragment(&whole, 7, part * 16..part * 16 + 16))));
            rig.send(&build::fragment(&whole, 8, 16..32));
            rig.finish();
            let summary: Vec<_> =
                rig.records.iter().map(|record| (record.packets[0], record.key.has_ports())).collect();
            assert_eq!(summary, [(1, false), (3, true)]);
        }
    }
}

#[test]
fn flows_are_labelled_on_what_they_have() {
    let mut rig = monitor();
    (0..5).for_each(|_| _ = rig.send(&udp("10.0.0.2:1", SERVER, 500)));
    rig.send(&udp("10.0.0.2:2", SERVER, 20));
    rig.send(&udp("10.0.0.2:3", SERVER, 0));
    let counts = rig.finish();
    rig.records.sort_by_key(|record| record.key.port(true));
    let classes: Vec<_> = rig.records.iter().map(|record| record.app.map(|label| label.class)).collect();
    assert_eq!((classes, counts.classifier.flows), (vec![Some(0), Some(1), None], 2));
    assert_eq!(counts.apps[0], Volume { flows: 1, packets: 5, bytes: 5 * 542 });
}

#[test]
fn a_connection_is_labelled_as_soon_as_it_closes() {
    let mut rig = monitor();
    rig.handshake(CLIENT);
    rig.send(&tcp(CLIENT, SERVER, FIN | ACK, 101, 501, 200));
    assert_eq!(rig.counts().classifier.flows, 0);
    rig.send(&tcp(SERVER, CLIENT, FIN | ACK, 501, 302, 0));
    assert_eq!(rig.counts().classifier.flows, 1);
}

#[test]
fn a_full_table_evicts_and_loses_no_count() {
    let mut rig = Rig::on_both_paths(&Settings { max_flows: 16, ..settings() }, None);
    assert!((1..=100).all(|port| rig.handshake(&format!("10.0.0.2:{port}"))));
    let counts = rig.finish();
    assert_eq!((counts.flows, counts.evicted, counts.unrecorded), (100, 84, 0));
}
