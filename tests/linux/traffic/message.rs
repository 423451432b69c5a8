//! A transport message, and the datagram that carries it.

use std::net::IpAddr;

use super::Talk;
use crate::ip::{self, AUTHENTICATION, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};

/// The traffic class that some rulesets drop, whatever the state.
const CS1: u8 = 0x20;

#[derive(Clone)]
pub struct Message {
    pub ends: [IpAddr; 2],
    pub protocol: u8,
    pub body: Vec<u8>,
    pub hop_limit: u8,
}

impl Message {
    /// Fills in the checksum.
    pub fn new(ends: [IpAddr; 2], protocol: u8, mut body: Vec<u8>) -> Self {
        if let Some(at) = ip::checksum_place(protocol).filter(|at| at + 2 <= body.len()) {
            ip::put16(&mut body, at, 0);
            let checksum = !ip::segment_sum(ends, protocol, &body);
            ip::put16(&mut body, at, if checksum == 0 { 0xffff } else { checksum });
        } else if protocol == SCTP && body.len() >= 12 {
            body[8..12].fill(0);
            let checksum = crc32c(&body);
            body[8..12].copy_from_slice(&checksum.to_le_bytes());
        }
        Self { ends, protocol, body, hop_limit: 64 }
    }

    pub fn damage(&mut self, talk: &mut Talk) {
        let (mut body, length) = (self.body.clone(), self.body.len());
        // Only some kernels look into UDP-Lite.
        if length < 8 || self.protocol == UDP_LITE {
            return;
        }
        match (talk.random.u8(..5), self.protocol) {
            (0, _) => body.truncate(talk.random.usize(1..length.min(44))),
            (1, TCP) => body[12] = talk.random.u8(..) & 0xf0,
            (1, UDP) => ip::put16(&mut body, 4, talk.pick(&[0, 7, 8, length - 1, length + 1]) as u16),
            (2, UDP) => return self.body[6..8].fill(0),
            (3, ICMP | ICMPV6) => body[1] ^= 1,
            (3, _) => body[talk.random.usize(4..length.min(40))] ^= 1 << talk.random.u8(..8),
            _ => return self.body[length - 1] ^= 0x10,
        }
        *self = Self::new(self.ends, self.protocol, body);
    }

    pub fn datagram(&self, talk: &mut Talk) -> Vec<u8> {
        let class = talk.pick(&[0, 0, 0, 0, 0, 0, 0xb8, CS1]);
        let addresses = self.ends.map(ip::octets).concat();
        let mut datagram = if self.ends[0].is_ipv6() {
            let (first, extensions) = extensions(talk, self.protocol);
            [&[0x60 | class >> 4, class << 4, 0, 0, 0, 0, first, self.hop_limit], &*addresses, &extensions].concat()
        } else {
            let options: &[u8] = if talk.one_in(30) { &[1, 1, 1, 0] } else { &[] };
            let (first, id) = (0x45 + options.len() as u8 / 4, talk.random.u16(1..).to_be_bytes());
            let flags = talk.pick(&[0, 0x40]);
            [&[first, class, 0, 0, id[0], id[1], flags, 0, self.hop_limit, self.protocol, 0, 0], &*addresses, options]
                .concat()
        };
        datagram.extend(&self.body);
        ip::seal(&mut datagram);
        datagram
    }
}

/// Now and then a chain of IPv6 extension headers, and the number of the first header.
fn extensions(talk: &mut Talk, protocol: u8) -> (u8, Vec<u8>) {
    let kinds: &[u8] = if talk.one_in(15) {
        talk.pick(&[&[0][..], &[60], &[43], &[0, 60, 43, 60], &[AUTHENTICATION], &[60, AUTHENTICATION, 60]])
    } else {
        &[]
    };
    kinds.iter().rfold((protocol, Vec::new()), |(next, rest), &kind| {
        let header: &[u8] = match kind {
            AUTHENTICATION => &[next, 2, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 9, 9, 9, 9],
            43 => &[next, 0, 253, 0, 0, 0, 0, 0],
            _ => &[next, 0, 1, 4, 0, 0, 0, 0],
        };
        (kind, [header, &rest].concat())
    })
}

fn crc32c(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| crc >> 1 ^ if crc & 1 == 0 { 0 } else { 0x82f6_3b78 };
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}
