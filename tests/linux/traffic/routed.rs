//! A conversation through a router. Its server answers what it was sent, so its packets are made as they fall due.

use std::collections::VecDeque;
use std::net::IpAddr;

use fastrand::Rng;

use super::{Message, Talk, fragments, others, tcp};
use crate::exceptions;
use crate::ip::{self, GRE, ICMP, ICMPV6, Layout, TCP, UDP, UDP_LITE};

/// The two ends, the client first, and the link that the client is on.
pub struct Cast {
    pub hosts: [IpAddr; 2],
    pub ports: [u16; 2],
    pub link: u8,
    /// A router that may complain of its packets.
    pub bystander: IpAddr,
    /// Whether the client's address is not its own. It then gets no answer.
    pub is_spoofed: bool,
}

/// One datagram on its way to the router.
pub struct Turn {
    pub link: u8,
    pub datagram: Vec<u8>,
    /// Itself, or its fragments.
    pub pieces: Vec<Vec<u8>>,
    pub is_spoofed: bool,
}

pub struct Conversation {
    cast: Cast,
    messages: VecDeque<Message>,
    /// The link by which the client's packets reach the server, and one of them as it did.
    delivered: Option<(u8, Vec<u8>)>,
    is_clients_turn: bool,
    error: Option<(u8, Message)>,
}

impl Conversation {
    pub fn new(random: &mut Rng, cast: Cast) -> Self {
        let mut talk = Talk { random, hosts: cast.hosts, ports: cast.ports, messages: Vec::new() };
        match talk.random.u8(..20) {
            0..5 => tcp::converse(&mut talk),
            5..14 => others::udp(&mut talk),
            14..18 => {
                // If two of a client's pings are sent on to one server, Linux counts the new identifier as part of DNAT.
                let server =
                    ip::octets(cast.hosts[1]).iter().fold(0_u16, |sum, &byte| sum.rotate_left(5) ^ u16::from(byte));
                talk.ports = talk.ports.map(|port| port ^ server);
                others::icmp(&mut talk)
            }
            18 => others::gre(&mut talk),
            _ => others::unknown(&mut talk),
        }
        let is_ours = |message: &Message| match message.protocol {
            // Linux forwards these and PPTP itself.
            UDP_LITE => false,
            GRE => message.body[1] == 0,
            // Linux chooses a new identifier for a node information query, and then does not write it.
            ICMPV6 => !matches!(message.body.first(), Some(139 | 140)),
            // Linux's clamp then leaves a wrong checksum.
            TCP => !has_odd_mss(&message.body),
            _ => true,
        };
        let messages = talk.messages.into_iter().filter(is_ours).take(40).collect();
        Self { cast, messages, delivered: None, is_clients_turn: false, error: None }
    }

    pub fn next(&mut self, random: &mut Rng) -> Option<Turn> {
        let Cast { hosts, ports, is_spoofed, .. } = self.cast;
        let talk = &mut Talk { random, hosts, ports, messages: Vec::new() };
        self.is_clients_turn = false;
        let (link, mut message) = self.error.take().or_else(|| self.next_message())?;
        if talk.one_in(40) {
            message.damage(talk);
            // Linux's NAT drops GRE that is shorter than this.
            if message.protocol == GRE && message.body.len() < 8 {
                message.body.resize(8, 0);
            }
        } else if message.protocol == UDP && talk.one_in(10) {
            message.body[6..8].fill(0);
        }
        if talk.one_in(30) {
            message.hop_limit = talk.random.u8(..3);
        }
        // Linux forwards connections with IP options itself.
        let has_options = |datagram: &[u8]| datagram[0] > 0x45 && (datagram[0] < 0x60 || !is_plain_ipv6(datagram));
        let datagram = std::iter::repeat_with(|| message.datagram(talk)).find(|datagram| !has_options(datagram))?;
        let is_long = datagram.len() > 1500;
        let is_split = talk.one_in(if is_long { 2 } else { 20 });
        let mut pieces = if is_split { fragments::split(talk, datagram.clone()) } else { vec![datagram.clone()] };
        // With a single first fragment, a datagram is whole at most once.
        let mut firsts = 0;
        pieces.retain(|piece| {
            let is_first = Layout::of(piece).unwrap().has_transport_header();
            firsts += usize::from(is_first);
            exceptions::is_comparable(piece) && (!is_first || firsts == 1)
        });
        if is_split && datagram[0] == 0x45 && talk.one_in(4) {
            for piece in &mut pieces {
                piece[6] |= 0x40;
                ip::seal(piece);
            }
        }
        Some(Turn { link, datagram, pieces, is_spoofed })
    }

    fn next_message(&mut self) -> Option<(u8, Message)> {
        loop {
            let Message { ends, protocol, mut body, .. } = self.messages.pop_front()?;
            if ends == self.cast.hosts {
                self.is_clients_turn = true;
                return Some((self.cast.link, Message::new(ends, protocol, body)));
            }
            let Some((link, request)) = &self.delivered else { continue };
            let Layout { ends: [client, server], transport, .. } = Layout::of(request).unwrap();
            let header = &request[transport..];
            match protocol {
                TCP | UDP if header.len() >= 4 => {
                    body[..4].copy_from_slice(&[header[2], header[3], header[0], header[1]])
                }
                ICMP | ICMPV6 if header.len() >= 6 && body.len() >= 6 => body[4..6].copy_from_slice(&header[4..6]),
                _ => {}
            }
            return Some((*link, Message::new([server, client], protocol, body)));
        }
    }

    /// Takes note of how the last turn's datagram left the router.
    pub fn hear(&mut self, random: &mut Rng, link: u8, datagram: &[u8]) {
        if self.cast.is_spoofed {
            return;
        }
        if self.is_clients_turn {
            self.delivered = Some((link, datagram.to_vec()));
        }
        let Layout { ends: [sender, receiver], is_ipv6, transport, .. } = Layout::of(datagram).unwrap();
        let talk = &mut Talk { random, hosts: [sender, receiver], ports: [0; 2], messages: Vec::new() };
        // A packet from a host to itself has no direction.
        if talk.one_in(12) && sender != receiver {
            let any = talk.random.usize(..transport + 30);
            let quote = &datagram[..datagram.len().min(talk.pick(&[transport + 8, transport + 8, 200, 500, any]))];
            let (protocol, types) = if is_ipv6 { (ICMPV6, [1, 1, 2, 3, 4]) } else { (ICMP, [3, 3, 5, 11, 12]) };
            let start = [talk.pick(&types), talk.random.u8(..5), 0, 0, 0, 0, 5, 0];
            let ends = [talk.pick(&[receiver, self.cast.bystander]), sender];
            self.error = Some((link, Message::new(ends, protocol, [&start, quote].concat())));
        }
    }
}

/// Whether it has neither hop-by-hop options nor an authentication header.
fn is_plain_ipv6(datagram: &[u8]) -> bool {
    datagram[6] != 0 && Layout::of(datagram).unwrap().protocol != ip::AUTHENTICATION
}

/// Whether a segment has its MSS option at an odd offset.
fn has_odd_mss(segment: &[u8]) -> bool {
    let (mut at, end) = (20, segment.get(12).map_or(0, |words| 4 * usize::from(words >> 4)));
    loop {
        at += match segment.get(at..end.min(segment.len())).unwrap_or_default() {
            [2, ..] => return at % 2 == 1,
            [0 | 1, ..] => 1,
            [_, length, ..] => usize::from(*length).max(1),
            _ => return false,
        };
    }
}
