use crate::build::{self, in_udp, in_vxlan};
use crate::{Fault, Key, Keying, Packet, Tunnel, TunnelKind};

fn open(bytes: &[u8]) -> Packet {
    Packet::of(&build::frame(bytes, 0), Keying { decap: "all".parse().unwrap(), ..Keying::default() })
}

fn inner() -> Vec<u8> {
    build::udp("[fd00::1]:4000", "[fd00::2]:53", 0)
}

#[test]
fn a_key_has_the_vlans_of_both_levels_and_comes_back_from_its_parts() {
    let tagged = |frame, ids: &[u16]| ids.iter().fold(frame, |frame: Vec<u8>, &id| build::tagged(&frame, id));
    let key = |outer, inside| open(&tagged(in_vxlan(&tagged(inner(), inside), 0xff_fffe), outer)).key;
    let keys = [key(&[1], &[4095]), key(&[1], &[2, 4095]), key(&[3, 4095, 1], &[]), key(&[4, 4095, 1], &[])];
    assert_eq!(keys.iter().collect::<std::collections::HashSet<_>>().len(), keys.len());
    for key in keys {
        assert_eq!(key.vlans().collect::<Vec<_>>(), [1, 4095]);
        assert_eq!(key.tunnel(), Some(Tunnel { kind: TunnelKind::Vxlan, id: Some(0xff_fffe) }));
        assert_eq!(Key::from_parts(key.parts()), key);
    }
}

#[test]
fn other_traffic_on_a_tunnels_port_stays_as_it_is() {
    let frames = [
        in_udp(4789, &[0; 8], &inner()),
        in_udp(4789, &[8; 12], &[]),
        in_udp(6081, &[0x40, 0, 0x65, 0x58, 0, 0, 1, 0], &inner()),
        in_udp(2152, &[0x32, 1, 0, 4, 0, 0, 0, 0, 0, 1, 0, 0], &[]),
        in_udp(2152, &[0x30, 0xff, 0, 4, 0, 0, 0, 1], &[0x12; 40]),
    ];
    for bytes in frames {
        assert_eq!((open(&bytes).key, open(&bytes).fault), (build::parse(&bytes).key, None), "{bytes:02x?}");
    }
}

#[test]
fn gtp_extensions_have_a_limit() {
    let with = |count: usize| {
        let header =
            [&[0x34, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85][..], &[1, 0, 0, 0x85].repeat(count - 1), &[1, 0, 0, 0]];
        open(&in_udp(2152, &header.concat(), &inner()[14..]))
    };
    assert_eq!((with(16).key.is_ipv6(), with(16).fault, with(17).fault), (true, None, Some(Fault::TooDeep)));
}

#[test]
fn an_inner_packet_ends_with_its_tunnel() {
    let mut bytes = in_vxlan(&inner(), 1);
    bytes[50 + 19] += 4;
    bytes.extend([0; 4]);
    assert_eq!((open(&bytes).fault, open(&bytes).end as usize), (Some(Fault::IpLength), bytes.len() - 4));
}
