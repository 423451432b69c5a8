//! Fragments where they meet tunnels, ICMP errors and a full table.

use flowcache_packet::build::{fragment, in_vxlan};
use flowcache_packet::protocol::ICMP;

use super::*;

#[test]
fn datagrams_that_differ_only_in_an_outer_tunnel_stay_apart() {
    let settings = Settings { keying: Keying { decap: "all".parse().unwrap(), ..Keying::default() }, ..settings() };
    let piece = |outer, range| in_vxlan(&in_vxlan(&fragment(&udp(CLIENT, SERVER, 40), 7, range), 42), outer);
    for rules in [None, Some(STATEFUL)] {
        let mut rig = Rig::new(&settings, rules);
        for (outer, range) in [(1, 0..24), (2, 0..24), (1, 24..48), (2, 24..48)] {
            rig.send(&piece(outer, range));
        }
        assert_eq!(rig.finish().accepted, 4, "{rules:?}");
        assert_eq!(rig.packets_and_reasons(), [([2, 0], Reason::Shutdown); 2], "{rules:?}");
    }
}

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
    assert_eq!([counts.drops[DropCause::TableFull as usize], counts.unrecorded], [3, 3]);
}
