//! Seeded conversations, sound and unsound, as a bad network would deliver them.

mod fragments;
mod message;
mod others;
pub mod routed;
mod sctp;
mod tcp;

use std::collections::VecDeque;
use std::net::IpAddr;

use fastrand::Rng;

use crate::{exceptions, ip};
use message::Message;

/// The ports that the rulesets speak of, and some that they do not.
const SERVICES: [u16; 12] = [22, 25, 53, 80, 123, 443, 445, 1194, 5060, 8080, 8443, 40_000];

/// At least `count` packets, of `at_once` conversations at a time.
pub fn generate(seed: u64, count: usize, at_once: usize) -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(seed);
    let (mut packets, mut open) = (Vec::new(), vec![VecDeque::<Vec<u8>>::new(); at_once]);
    while packets.len() < count {
        let chosen = &mut open[random.usize(..at_once)];
        match chosen.pop_front() {
            Some(packet) => packets.extend(Some(packet).filter(|packet| exceptions::is_comparable(packet))),
            None => *chosen = conversation(&mut random).into(),
        }
    }
    packets
}

/// Single packets, each between other hosts, with the protocols, options and extension headers that conversations lack.
pub fn rarities(seed: u64, count: usize) -> Vec<Vec<u8>> {
    let random = &mut Rng::with_seed(seed);
    let one = |_| {
        let is_ipv6 = random.bool();
        let hosts = [true, false].map(|is_lan| ip::host(is_ipv6, is_lan, random.u16(1..1024)));
        others::rarity(&mut Talk { random, hosts, ports: [0; 2], messages: Vec::new() })
    };
    (0..count).map(one).collect()
}

/// A conversation in the making. End 0 is the client.
struct Talk<'a> {
    random: &'a mut Rng,
    hosts: [IpAddr; 2],
    ports: [u16; 2],
    messages: Vec<Message>,
}

impl Talk<'_> {
    fn is_ipv6(&self) -> bool {
        self.hosts[0].is_ipv6()
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn end(&mut self) -> usize {
        self.random.usize(..2)
    }

    fn noise(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.random.fill(&mut bytes);
        bytes
    }

    fn ports_from(&self, end: usize) -> Vec<u8> {
        [self.ports[end], self.ports[end ^ 1]].map(u16::to_be_bytes).concat()
    }

    fn say(&mut self, end: usize, protocol: u8, body: Vec<u8>) {
        self.messages.push(Message::new([self.hosts[end], self.hosts[end ^ 1]], protocol, body));
    }
}

fn conversation(random: &mut Rng) -> Vec<Vec<u8>> {
    let (is_ipv6, from_lan) = (random.u8(..5) < 2, random.u8(..3) != 0);
    let hosts = [from_lan, !from_lan].map(|is_lan| ip::host(is_ipv6, is_lan, random.u16(1..1024)));
    let ports = [random.u16(1000..), SERVICES[random.usize(..SERVICES.len())]];
    let mut talk = Talk { random, hosts, ports, messages: Vec::new() };
    match talk.random.u8(..20) {
        0..9 => tcp::converse(&mut talk),
        9..12 => sctp::converse(&mut talk),
        12..15 => others::udp(&mut talk),
        15..18 => others::icmp(&mut talk),
        18 => others::gre(&mut talk),
        _ => others::unknown(&mut talk),
    }
    deliver(&mut talk)
}

/// Loses, repeats, swaps, damages and fragments the messages, and has routers complain of some.
fn deliver(talk: &mut Talk) -> Vec<Vec<u8>> {
    let (calm, mut packets) = (talk.pick(&[6, 20, 60, 1000]), Vec::new());
    let mut messages = std::mem::take(&mut talk.messages);
    for at in 1..messages.len() {
        if talk.one_in(calm) {
            messages.swap(at - 1, at);
        }
    }
    for message in messages {
        let copies = if talk.one_in(calm) { talk.pick(&[0, 0, 0, 2, 2, 5]) } else { 1 };
        for _ in 0..copies {
            packets.extend(transmit(talk, message.clone(), calm));
        }
        if talk.one_in(15) {
            let error = others::error_about(talk, &message);
            packets.extend(transmit(talk, error, calm));
        }
    }
    packets
}

fn transmit(talk: &mut Talk, mut message: Message, calm: u32) -> Vec<Vec<u8>> {
    if talk.one_in(2 * calm) {
        message.damage(talk);
    }
    let datagram = message.datagram(talk);
    if talk.one_in(25) { fragments::split(talk, datagram) } else { vec![datagram] }
}
