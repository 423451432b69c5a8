//! Little-endian pcap files of Ethernet frames, which is what `replay --write` makes.

use std::path::Path;
use std::time::Duration;

const NANOSECONDS: u32 = 0xa1b2_3c4d;
const ETHERNET: u32 = 1;

pub struct Record {
    pub time: Duration,
    pub frame: Vec<u8>,
    pub wire_len: usize,
}

/// `None` if its frames are not Ethernet.
pub fn read(path: &Path) -> Option<Vec<Record>> {
    let bytes = std::fs::read(path).unwrap();
    let word = |at: usize| u32::from_le_bytes(*bytes[at..].first_chunk().unwrap());
    let tick = if word(0) == NANOSECONDS { 1 } else { 1000 };
    let (mut records, mut at) = (Vec::new(), 24);
    while at < bytes.len() {
        let frame = bytes[at + 16..][..word(at + 8) as usize].to_vec();
        let (time, wire_len) = (Duration::new(word(at).into(), word(at + 4) * tick), word(at + 12) as usize);
        at += 16 + frame.len();
        records.push(Record { time, frame, wire_len });
    }
    (word(20) == ETHERNET).then_some(records)
}

/// Writes each datagram behind an Ethernet header.
pub fn write<'a>(path: &Path, datagrams: impl Iterator<Item = (Duration, &'a [u8])>) {
    let mut bytes = [NANOSECONDS, 0x0004_0002, 0, 0, 1 << 18, ETHERNET].map(u32::to_le_bytes).concat();
    for (time, datagram) in datagrams {
        let length = 14 + datagram.len() as u32;
        bytes.extend([time.as_secs() as u32, time.subsec_nanos(), length, length].map(u32::to_le_bytes).concat());
        bytes.extend([2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
        bytes.extend(if datagram[0] >> 4 == 6 { [0x86, 0xdd] } else { [8, 0] });
        bytes.extend(datagram);
    }
    std::fs::write(path, bytes).unwrap();
}
