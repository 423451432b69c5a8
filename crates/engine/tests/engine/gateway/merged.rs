//! Frames that GRO or TSO merged, on their way through NAT.

use super::*;

const HEADERS: usize = 42;

/// Offers 5 datagrams from the server as one frame, and says where it goes if it is taken whole.
fn offer(router: &mut Router, worker: usize, datagram: usize) -> Option<u8> {
    let mut bytes = build::summed(udp(REMOTE, PUBLIC, 5 * datagram));
    bytes[..6].copy_from_slice(&[2, 0, 0, 0, 0, WAN]);
    let (first, wire_len) = (&bytes[..HEADERS + datagram], 5 * (HEADERS + datagram) as u32);
    let engine = &mut router.workers[worker];
    let forwarded = engine.process_merged(&Frame { in_port: WAN, wire_len, ..Frame::new(first, router.now) }, 5)?;
    assert_eq!(forwarded, 1);
    Some(engine.gateway().unwrap().out_ports()[0])
}

#[test]
fn a_translated_reply_reaches_its_worker_whole_and_passes_if_its_packets_fit() {
    let mut router = Router::new(2, &nat_rules("", "", MASQUERADE));
    assert_eq!(offer(&mut router, 0, 1000), None, "Linux gets the packets of what is no connection");
    for _ in 0..20 {
        router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1));
        router.forwards(WAN, udp(REMOTE, PUBLIC, 1), LAN, udp(REMOTE, HOST, 1));
    }
    let owner = router.workers.iter().position(|engine| engine.table().len() == 1).unwrap();
    assert_eq!(offer(&mut router, 1 - owner, 1472), Some(WORKERS + owner as u8));
    assert_eq!([1472, 1473].map(|datagram| offer(&mut router, owner, datagram)), [Some(LAN), None]);

    assert_eq!(router.counts().packets, 45);
    let [record] = &router.records()[..] else { panic!("not one record") };
    assert_eq!((record.packets, record.bytes[1]), ([20, 25], record.bytes[0] + 5 * 1514));
}
