//! A gateway's changes to a burst's frames: any [`Forwarding`], or the commonest one in a quarter of the instructions.

use bytemuck::pod_read_unaligned;

use crate::BURST;
use crate::checksum::fold;
use crate::forwarding::{Forwarding, LinkHeader};
use crate::tuple::Tuple;

/// By place in the burst. Its masks have a bit for each frame, and one that is in neither stays as it is.
pub struct FrameChanges {
    pub plain: [PlainForwarding; BURST],
    pub others: [Forwarding; BURST],
    pub are_plain: u64,
    pub are_others: u64,
    /// Whether the plain ones get their link headers, as they do outside a replay.
    pub sets_links: bool,
}

impl FrameChanges {
    pub fn new(sets_links: bool) -> Self {
        let (plain, others) = ([PlainForwarding::default(); BURST], [Forwarding::default(); BURST]);
        Self { plain, others, are_plain: 0, are_others: 0, sets_links }
    }

    #[inline(always)]
    pub fn set(&mut self, index: usize, forwarding: Forwarding) {
        (self.others[index], self.are_others) = (forwarding, self.are_others | 1 << index);
    }

    /// The frame must have had its [growth](Forwarding::growth).
    #[inline]
    pub fn apply(&self, index: usize, frame: &mut [u8]) {
        if self.are_plain >> index & 1 == 1 {
            self.plain[index].apply(frame, self.sets_links);
        } else if self.are_others >> index & 1 == 1 {
            self.others[index].apply(frame);
        }
    }
}

/// IPv4's two addresses and two ports, as they lie in the headers.
pub type TupleBytes = [u8; 12];

impl Tuple {
    #[inline(always)]
    pub fn to_ipv4_bytes(self) -> TupleBytes {
        let Self { addresses: [source, destination], ports: [from, to] } = self;
        bytemuck::cast([source as u32, destination as u32, u32::from(from) << 16 | u32::from(to)].map(u32::to_be))
    }
}

/// For TCP or UDP after a bare IPv4 header, which comes and goes without a VLAN tag, in a frame of 52 bytes or more.
#[derive(Clone, Copy, Default)]
pub struct PlainForwarding {
    pub link: LinkHeader,
    /// What it leaves with, translated or not.
    pub tuple: TupleBytes,
    pub is_tcp: bool,
}

/// As checksums add, with the carry brought round.
#[inline(always)]
fn add(one: u64, other: u64) -> u64 {
    let (sum, carry) = one.overflowing_add(other);
    sum + u64::from(carry)
}

/// Sums are in the processor's byte order, which does not change them.
#[inline(always)]
fn corrected(old: [u8; 2], change: u64) -> u16 {
    !fold(add(change, (!u16::from_ne_bytes(old)).into()))
}

impl PlainForwarding {
    #[inline(always)]
    pub fn apply(&self, frame: &mut [u8], sets_link: bool) {
        let Some(headers) = frame.first_chunk_mut::<52>() else { return };
        if sets_link {
            headers[..8].copy_from_slice(&self.link.destination.0.to_le_bytes());
            headers[6..12].copy_from_slice(&self.link.source.0.to_le_bytes()[..6]);
        }
        let words = |bytes: &[u8]| (pod_read_unaligned::<u64>(&bytes[..8]), pod_read_unaligned::<u32>(&bytes[8..12]));
        let (old, new) = (words(&headers[26..]), words(&self.tuple));
        headers[26..38].copy_from_slice(&self.tuple);

        let (addresses, hop) = (add(!old.0, new.0), u64::from(!u16::from_ne_bytes([1, 0])));
        headers[22] = headers[22].wrapping_sub(1);
        let in_ip = corrected([headers[24], headers[25]], add(addresses, hop));
        headers[24..26].copy_from_slice(&in_ip.to_ne_bytes());

        let at = if self.is_tcp { 50 } else { 40 };
        let checksum = [headers[at], headers[at + 1]];
        // In UDP, 0 stands for no checksum.
        if (self.is_tcp || checksum != [0; 2]) && old != new {
            let sum = corrected(checksum, add(addresses, u64::from(!old.1) + u64::from(new.1)));
            headers[at..at + 2].copy_from_slice(&if !self.is_tcp && sum == 0 { u16::MAX } else { sum }.to_ne_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build;
    use crate::forwarding::{Layout, LinkAddress, Translate};

    #[test]
    fn the_plain_form_gives_the_same_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let [from, to] = ["10.0.0.1:1", "10.0.0.2:2"];
        for round in 0..40_000 {
            // Few values, so that sums often come to zero.
            let (mut any, is_tcp) = (|| [0, 0, 1, 0xff, 0xff, 0xfe, random.u8(..)][random.usize(..7)], round % 2 == 0);
            let mut plain = if is_tcp { build::tcp(from, to, 0x10, 1, 2, 0) } else { build::udp(from, to, 10) };
            let (layout, checksum) = (Layout::of(&build::parse(&plain)), if is_tcp { 50 } else { 40 });
            (24..38).chain([checksum, checksum + 1]).for_each(|at| plain[at] = any());
            plain[22] = any() | 2;
            let [destination, source] = [(); 2].map(|()| LinkAddress::new(std::array::from_fn(|_| any()), 0));
            let (link, packet) = (LinkHeader { destination, source }, build::parse(&plain));
            let mut word = || u32::from_le_bytes(std::array::from_fn(|_| any()));
            let other = Tuple { addresses: [word().into(), word().into()], ports: [word() as u16, word() as u16] };
            let own = packet.key.tuple(packet.flipped);
            let tuple = if round % 3 == 0 { own } else { other };
            let translate = if tuple == own { Translate::Nothing } else { Translate::Packet };

            let mut general = plain.clone();
            PlainForwarding { link, tuple: tuple.to_ipv4_bytes(), is_tcp }.apply(&mut plain, true);
            Forwarding { tuple, translate, link: Some(link), decrements_ttl: true, layout }.apply(&mut general);
            assert_eq!(plain, general, "{tuple:?}");
        }
    }
}
