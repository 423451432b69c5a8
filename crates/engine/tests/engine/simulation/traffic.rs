//! Pairs of hosts that talk. TCP keeps to the segments whose fate the model knows; the stranger
//! ones are compared with Linux itself, in tests/linux.

use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;
use flowcache_packet::transport::{ACK, FIN, RST, SYN};
use flowcache_packet::{Nanos, build};

use super::model::{Connection, Model, Phase};

pub const PORTS: [u16; 3] = [53, 80, 443];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Udp,
    Ping,
    /// The second host refuses the first one's packets in another talk.
    Error {
        about: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Syn,
    SynAck,
    Data,
    Fin,
    Reset,
    /// An ACK far outside the window.
    Wild,
}

/// The first host is on the LAN.
pub struct Talk {
    pub hosts: [SocketAddr; 2],
    protocol: Protocol,
    vlan: Option<u16>,
    next_seq: [u32; 2],
}

pub struct Sent {
    pub talk: usize,
    pub from: usize,
    pub time: Nanos,
    pub protocol: Protocol,
    pub kind: Kind,
    pub seq: u32,
    pub to_port: u16,
    pub payload: usize,
    pub ip_length: usize,
    pub bytes: Vec<u8>,
}

pub fn talks(count: usize, random: &mut Rng) -> Vec<Talk> {
    let mut talks: Vec<Talk> = Vec::new();
    for number in 0..count {
        let hosts: [IpAddr; 2] = match random.u8(..4) {
            0 => [0xfd00 << 112 | number as u128, random.u128(..)].map(|bits| bits.to_be_bytes().into()),
            _ => [10 << 24 | number as u32, random.u32(..)].map(|bits| bits.to_be_bytes().into()),
        };
        let talk = Talk {
            hosts: [(hosts[0], 4000).into(), (hosts[1], PORTS[random.usize(..PORTS.len())]).into()],
            protocol: [Protocol::Tcp, Protocol::Tcp, Protocol::Tcp, Protocol::Udp, Protocol::Ping][random.usize(..5)],
            vlan: (random.u8(..5) == 0).then(|| random.u16(1..4095)),
            next_seq: [random.u32(..), random.u32(..)],
        };
        talks.push(match talks.last() {
            Some(about) if number % 9 == 0 => Talk { protocol: Protocol::Error { about: number - 1 }, ..*about },
            _ => talk,
        });
    }
    talks
}

/// The next packet of a talk.
pub fn send(talks: &mut [Talk], talk: usize, model: &Model, time: Nanos, random: &mut Rng) -> Sent {
    let protocol = talks[talk].protocol;
    let (kind, from) = match protocol {
        Protocol::Tcp => choose(model.connection(talk, time), model.rules.is_some(), random),
        Protocol::Error { .. } => (Kind::Data, 1),
        _ => (Kind::Data, random.usize(..2)),
    };
    if kind == Kind::Syn && model.connection(talk, time).is_none_or(|open| open.phase != Phase::SynSent) {
        talks[talk].next_seq = [random.u32(..), random.u32(..)];
    }
    // Like Linux, the engine learns nothing more of a picked-up connection until it is answered.
    let is_waiting = protocol == Protocol::Tcp && model.connection(talk, time).is_some_and(|open| !open.is_replied);
    let payload = if kind == Kind::Data && !is_waiting && random.bool() { random.usize(1..300) } else { 0 };
    let seq = talks[talk].next_seq[from];
    let untagged = match protocol {
        Protocol::Error { about } => {
            let quoted = talks[about].frame(Kind::Data, 0, 0);
            talks[talk].icmp(1, [3, 1], &quoted[14..])
        }
        _ => talks[talk].frame(kind, from, payload),
    };
    let Talk { hosts, vlan, .. } = talks[talk];
    let (to_port, ip_length) = (hosts[from ^ 1].port(), untagged.len() - 14);
    let bytes = vlan.map(|vlan| build::tagged(&untagged, vlan)).unwrap_or(untagged);
    Sent { talk, from, time, protocol, kind, seq, to_port, payload, ip_length, bytes }
}

/// A kind of segment, and its sender.
fn choose(connection: Option<&Connection>, is_firewall: bool, random: &mut Rng) -> (Kind, usize) {
    let (anyone, dice) = (random.usize(..2), random.u8(..20));
    let Some(&Connection { opener, phase, has_spoken, last_sender, .. }) = connection else {
        return match dice {
            0..12 => (Kind::Syn, anyone & usize::from(dice < 4)),
            12 if is_firewall => (Kind::Fin, anyone),
            _ => (Kind::Data, anyone),
        };
    };
    match (phase, dice) {
        (Phase::SynSent, 0..2) => (Kind::Syn, opener),
        (Phase::SynSent, 2) => (Kind::Reset, opener ^ 1),
        (Phase::SynSent, _) => (Kind::SynAck, opener ^ 1),
        (Phase::SynReceived, _) => (Kind::Data, opener),
        (Phase::Established, 0) if has_spoken == [true; 2] => (Kind::Reset, last_sender ^ 1),
        (Phase::Established, 1..3) if has_spoken == [true; 2] => (Kind::Wild, anyone),
        (Phase::Established, 3) if has_spoken == [true; 2] => (Kind::Fin, anyone),
        (Phase::FinWait | Phase::CloseWait, 0..10) => (Kind::Fin, anyone),
        (Phase::TimeWait, 0..10) => (Kind::Syn, opener),
        _ => (Kind::Data, anyone),
    }
}

impl Talk {
    /// The hosts have gone on with no one watching.
    pub fn skip_ahead(&mut self, random: &mut Rng) {
        self.next_seq = self.next_seq.map(|seq| seq.wrapping_add(random.u32(..)));
    }

    fn frame(&mut self, kind: Kind, from: usize, payload: usize) -> Vec<u8> {
        let [source, destination] = [from, from ^ 1].map(|host| self.hosts[host].to_string());
        match self.protocol {
            Protocol::Tcp => {}
            Protocol::Udp => return build::udp(&source, &destination, payload),
            _ => return self.icmp(from, [[8, 128], [0, 129]][from], &vec![0; payload]),
        }
        let (seq, ack) = (self.next_seq[from], self.next_seq[from ^ 1]);
        self.next_seq[from] = seq.wrapping_add(payload as u32 + u32::from(kind == Kind::Fin));
        let (flags, seq) = match kind {
            Kind::Syn => (SYN, seq.wrapping_sub(1)),
            Kind::SynAck => (SYN | ACK, seq.wrapping_sub(1)),
            Kind::Data => (ACK, seq),
            Kind::Fin => (FIN | ACK, seq),
            Kind::Reset => (RST | ACK, seq),
            Kind::Wild => (ACK, seq.wrapping_add(1 << 30)),
        };
        build::tcp(&source, &destination, flags, seq, ack, payload)
    }

    /// `types` are ICMP's and ICMPv6's.
    fn icmp(&self, from: usize, types: [u8; 2], body: &[u8]) -> Vec<u8> {
        let [source, destination] = [from, from ^ 1].map(|host| self.hosts[host].ip().to_string());
        build::icmp(&source, &destination, types[usize::from(self.hosts[0].is_ipv6())], 0, body)
    }
}
