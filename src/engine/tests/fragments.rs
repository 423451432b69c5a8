//! Fragments where they meet tunnels, ICMP errors and a full table.

use super::*;
use crate::packet::build::fragment;
use crate::packet::protocol::ICMP;

#[test]
fn a_fragmented_icmp_error_is_one_flow() {
    let error = icmp("10.9.9.9", "10.0.0.2", 3, 0, &udp(CLIENT, SERVER, 28)[14..]);
    for rules in [None, Some(STATEFUL)] {
        let mut rig = Rig::new(&settings(), rules);
        rig.send(&udp(CLIENT, SERVER, 28));
        [0..40, 40..64].into_iter().for_each(|range| _ = rig.send(&fragment(&error, 7, range)));
        assert_eq!(rig.finish().accepted, 3, "{rules:?}");
        let errors = rig.records.iter().filter(|record| record.key.protocol() == ICMP);
        assert_eq!(errors.map(|record| record.packets).collect::<Vec<_>>(), [[2, 0]], "{rules:?}");
    }
}

#[test]
fn every_fragment_of_a_datagram_without_room_is_counted() {
    let mut rig = Rig::new(&Settings { max_flows: 16, ..settings() }, Some(STATEFUL));
    assert!((1..=16).all(|port| rig.handshake(&format!("10.0.0.2:{port}"))));
    [0..16, 16..32, 32..48].into_iter().for_each(|range| _ = rig.send(&fragment(&udp(CLIENT, SERVER, 40), 7, range)));
    let counts = rig.finish();
    assert_eq!([counts.drops[Cause::TableFull as usize], counts.unrecorded], [3, 3]);
}
