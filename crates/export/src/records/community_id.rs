//! Community ID, version 1: a hash of a flow's endpoints that other monitors compute too.

use arrayvec::ArrayVec;
use base64::Engine;
use flowcache_packet::{Key, icmp};

const SEED: u16 = 0;

/// `1:` and the base64 of a SHA-1 digest, as ASCII.
pub fn of(key: &Key) -> [u8; 30] {
    let (ports, may_reorder) = ports(key);
    let mut ends = [(key.address_bits(false), ports[0]), (key.address_bits(true), ports[1])];
    if may_reorder && ends[0] > ends[1] {
        ends.swap(0, 1);
    }
    let mut input = ArrayVec::<u8, 40>::new();
    input.extend(SEED.to_be_bytes());
    for (address, _) in ends {
        if key.is_ipv6() { input.extend(address.to_be_bytes()) } else { input.extend((address as u32).to_be_bytes()) }
    }
    input.extend([key.protocol(), 0]);
    if key.has_ports() {
        ends.iter().for_each(|(_, port)| input.extend(port.to_be_bytes()));
    }
    let mut id = [0; 30];
    id[..2].copy_from_slice(b"1:");
    let digest = sha1_smol::Sha1::from(&input).digest().bytes();
    let written = base64::engine::general_purpose::STANDARD.encode_slice(digest, &mut id[2..]);
    debug_assert_eq!(written, Ok(28));
    id
}

/// What stands for each endpoint's port, and whether the smaller endpoint goes first.
fn ports(key: &Key) -> ([u16; 2], bool) {
    if !key.has_ports() || !icmp::is_icmp(key.protocol(), key.is_ipv6()) {
        return ([key.port(false), key.port(true)], true);
    }
    let [icmp_type, code] = key.port(true).to_be_bytes();
    let counterpart = icmp::counterpart(icmp_type, key.is_ipv6());
    ([icmp_type.into(), counterpart.unwrap_or(code).into()], counterpart.is_some())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use flowcache_io::capture::Reader;
    use flowcache_packet::{Keying, Packet, Part, build};

    use super::*;

    fn text(key: &Key) -> String {
        String::from_utf8(of(key).to_vec()).unwrap()
    }

    #[test]
    fn both_directions_match_the_specification() {
        let id = |frame: Vec<u8>| text(&build::parse(&frame).key);
        for (from, to) in [("1.2.3.4:1122", "5.6.7.8:3344"), ("5.6.7.8:3344", "1.2.3.4:1122")] {
            assert_eq!(id(build::tcp(from, to, 2, 0, 0, 0)), "1:wCb3OG7yAFWelaUydu0D+125CLM=");
            assert_eq!(id(build::udp(from, to, 0)), "1:0Mu9InQx6z4ZiCZM/7HXi2WMhOg=");
        }
        assert_eq!(id(build::icmp("1.2.3.4", "5.6.7.8", 8, 9, &[])), "1:crodRHL2FEsHjbv3UkRrfbs4bZ0=");
        assert_eq!(id(build::icmp("5.6.7.8", "1.2.3.4", 0, 9, &[])), "1:crodRHL2FEsHjbv3UkRrfbs4bZ0=");
    }

    #[test]
    fn agrees_with_tshark_on_the_sample() {
        let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs/sample.pcap.zst");
        let arguments = ["-nr", sample, "--enable-protocol", "communityid", "-Tfields", "-ecommunityid"];
        let Ok(tshark) = Command::new("tshark").args(arguments).output() else {
            assert!(std::env::var("CI").as_deref() != Ok("true"), "tshark is not installed");
            return eprintln!("skipped: tshark is not installed");
        };
        let mut reader = Reader::open(&[sample.into()]).unwrap();
        let mut compared = 0;
        for expected in String::from_utf8(tshark.stdout).unwrap().lines() {
            let frame = reader.next_frame().unwrap().unwrap();
            let packet = Packet::of(&frame, Keying::default());
            if packet.part == Part::Whole {
                assert_eq!(text(&packet.key), expected, "frame {}", frame.number);
                compared += 1;
            }
        }
        assert!(compared > 1000 && reader.next_frame().unwrap().is_none());
    }
}
