//! Holds back the fragments that may be an ICMP error's, until it is known which worker needs them.
//!
//! A firewall must filter an error on the worker that has the flow which it quotes, and only the whole datagram is sure to
//! show the quote. So steering reassembles by the engine's own rules, but filters nothing: every frame comes out again,
//! in its datagram's order and with its own time, and the engine then does with it what a lone worker would.
//! Once a first fragment shows another protocol, its datagram's frames leave as they come.

use flowcache_base::memory::touched;
use flowcache_conntrack::Timeouts;
use flowcache_conntrack::fragments::{Datagram, LONGEST_DATAGRAM, Reassembly};
use flowcache_packet::protocol::ICMP;
use flowcache_packet::{AddressPair, Frame, Keying, Nanos, Packet, Part, checksum, icmp};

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
        let assembly = touched(LONGEST_DATAGRAM);
        Self { settings: settings.clone(), reassembly: Reassembly::new(settings.memory), assembly }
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
        let mut give_up = |datagram: Datagram, _| release_held(&datagram, &mut release);
        let datagram = match self.reassembly.add(packet, frame, timeout, &mut give_up) {
            Ok(Some(whole)) if !is_other_protocol(&whole) => {
                let addresses = icmp_addresses(&whole, frame, keying, &mut self.assembly);
                return whole.frames().for_each(|piece| release(&piece, addresses));
            }
            Ok(Some(whole)) => Some(whole),
            Ok(None) => self.reassembly.datagram_of(packet, frame),
            // The engine will refuse it too, if it sees the same fragments before it.
            Err(_) => {
                let have_left = self.reassembly.datagram_of(packet, frame).as_ref().is_some_and(is_other_protocol);
                if have_left || !self.reassembly.keep_refused(packet, frame, &mut give_up) {
                    release(frame, None);
                }
                return;
            }
        };
        match datagram.filter(is_other_protocol) {
            Some(other) if packet.part == Part::FirstFragment => other.frames().for_each(|piece| release(&piece, None)),
            Some(_) => release(frame, None),
            None => {}
        }
    }

    /// Takes one step towards releasing the datagrams whose time is up. False once there are no more.
    #[inline]
    pub fn expire(&mut self, now: Nanos, mut release: impl FnMut(&Frame, Option<AddressPair>)) -> bool {
        self.reassembly.expire(now, 1, |datagram, _| release_held(&datagram, &mut release))
    }
}

fn is_other_protocol(datagram: &Datagram) -> bool {
    let key = datagram.totals().key;
    datagram.has_first_fragment() && !icmp::is_icmp(key.protocol(), key.is_ipv6())
}

fn release_held(datagram: &Datagram, release: &mut impl FnMut(&Frame, Option<AddressPair>)) {
    if !is_other_protocol(datagram) {
        datagram.frames().for_each(|piece| release(&piece, None));
    }
}

fn icmp_addresses(datagram: &Datagram, last: &Frame, keying: Keying, buffer: &mut Vec<u8>) -> Option<AddressPair> {
    let whole = datagram.assemble(buffer, last)?;
    Some(AddressPair::of(&Packet::of_reassembled(&whole, datagram.frames(), keying)?, &whole))
}

#[cfg(test)]
mod tests {
    use flowcache_packet::build;
    use flowcache_packet::protocol::{ICMPV6, UDP};

    use super::*;

    /// How many frames leave as each of a datagram's four fragments comes, and then at its timeout.
    fn released(protocol: u8, order: &[u8]) -> Vec<usize> {
        let (keying, timeouts) = Default::default();
        let mut queue = FragmentQueue::new(&Settings { memory: 1 << 16, keying, timeouts, checksums: false });
        let [from, to] = ["fd00::1", "fd00::2"].map(|address| address.parse::<std::net::IpAddr>().unwrap());
        let mut counts = vec![0; order.len() + 1];
        for (step, &index) in order.iter().enumerate() {
            let header = [protocol, 0, 0, 16 * index + u8::from(index < 3), 0, 0, 0, 1];
            let bytes = build::ip(from, to, 44, &[&header[..], &[0; 16]].concat());
            queue.add(&build::frame(&bytes, 0), |_, _| counts[step] += 1);
        }
        while queue.expire(Nanos::MAX, |_, _| counts[order.len()] += 1) {}
        counts
    }

    #[test]
    fn fragments_wait_only_while_they_may_be_icmp() {
        assert_eq!(released(UDP, &[0, 1, 2, 3]), [1, 1, 1, 1, 0]);
        assert_eq!(released(UDP, &[3, 2, 1, 0]), [0, 0, 0, 4, 0]);
        assert_eq!(released(UDP, &[2, 2, 0, 0, 1]), [0, 0, 3, 1, 1, 0]);
        assert_eq!(released(UDP, &[1, 2]), [0, 0, 2]);
        assert_eq!(released(ICMPV6, &[0, 1, 2, 3]), [0, 0, 0, 4, 0]);
    }
}
