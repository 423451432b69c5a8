//! Holds back the fragments that may be an ICMP error's, until it is known which worker needs them.
//!
//! A firewall must judge an error on the worker that has the flow which it quotes, and only the whole datagram is sure to
//! show the quote. So steering reassembles by the engine's own rules, but judges nothing: every frame comes out again,
//! in its datagram's order and with its own time, and the engine then does with it what a lone worker would.

use flowcache_base::memory::touched;
use flowcache_conntrack::Timeouts;
use flowcache_conntrack::fragments::{Datagram, Reassembly};
use flowcache_packet::protocol::ICMP;
use flowcache_packet::{AddressPair, Frame, Keying, Nanos, Packet, Part, checksum, icmp};

/// Room for a reassembled datagram and its headers.
const ASSEMBLY: usize = 1 << 17;

/// As the engines have them.
#[derive(Clone, Debug)]
pub struct Settings {
    pub memory: usize,
    pub keying: Keying,
    pub timeouts: Timeouts,
    pub checksums: bool,
}

pub struct FragmentQueue {
    settings: Settings,
    reassembly: Reassembly,
    assembly: Vec<u8>,
}

impl FragmentQueue {
    pub fn new(settings: &Settings) -> Self {
        Self { settings: settings.clone(), reassembly: Reassembly::new(settings.memory), assembly: touched(ASSEMBLY) }
    }

    /// In IPv6 only the first fragment says what the protocol is, so any may be an error's.
    #[inline]
    pub fn wants(packet: &Packet) -> bool {
        matches!(packet.part, Part::FirstFragment | Part::LaterFragment)
            && (packet.key.is_ipv6() || packet.key.protocol() == ICMP)
    }

    /// Takes a frame that it [wants](Self::wants). Frames leave through `release`, those of a whole ICMP message with the
    /// addresses to steer it by.
    pub fn add(&mut self, frame: &Frame, mut release: impl FnMut(&Frame, Option<AddressPair>)) {
        let Settings { keying, ref timeouts, checksums, .. } = self.settings;
        let packet = &Packet::of(frame, keying);
        let is_damaged = packet.fault.is_some_and(|fault| !fault.is_above_ip());
        if is_damaged || !Self::wants(packet) || (checksums && !checksum::ip_header_is_sound(packet, frame.bytes)) {
            return release(frame, None);
        }
        let timeout = timeouts.of_fragments(packet.key.is_ipv6());
        let mut give_up = |datagram: Datagram, _| datagram.frames().for_each(|piece| release(&piece, None));
        match self.reassembly.add(packet, frame, timeout, &mut give_up) {
            Ok(None) => {}
            Ok(Some(datagram)) => {
                let addresses = icmp_addresses(&datagram, frame, keying, &mut self.assembly);
                datagram.frames().for_each(|piece| release(&piece, addresses));
            }
            // The engine will refuse it too, if it sees the same fragments before it.
            Err(_) => {
                if !self.reassembly.keep_refused(packet, frame, &mut give_up) {
                    release(frame, None);
                }
            }
        }
    }

    /// Takes one step towards releasing the datagrams whose time is up. False once there are no more.
    #[inline]
    pub fn expire(&mut self, now: Nanos, mut release: impl FnMut(&Frame, Option<AddressPair>)) -> bool {
        self.reassembly.expire(now, 1, |datagram, _| datagram.frames().for_each(|piece| release(&piece, None)))
    }
}

fn icmp_addresses(datagram: &Datagram, last: &Frame, keying: Keying, buffer: &mut Vec<u8>) -> Option<AddressPair> {
    let key = datagram.totals().key;
    icmp::is_icmp(key.protocol(), key.is_ipv6()).then_some(())?;
    let whole = datagram.assemble(buffer, last)?;
    Some(AddressPair::of(&Packet::of_reassembled(&whole, datagram.frames(), keying)?, &whole))
}
