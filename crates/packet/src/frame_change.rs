//! A gateway's change to one frame: any [`Forwarding`], or the commonest one in a third of the instructions.

use crate::checksum::fold;
use crate::forwarding::{Forwarding, LinkHeader};
use crate::tuple::Tuple;

#[derive(Clone, Copy)]
pub enum FrameChange {
    Plain(PlainForwarding),
    Any(Forwarding),
}

impl FrameChange {
    /// See [`Forwarding::growth`].
    #[inline(always)]
    pub fn growth(&self) -> isize {
        if let Self::Any(forwarding) = self { forwarding.growth() } else { 0 }
    }

    #[inline(always)]
    pub fn apply(&self, frame: &mut [u8]) {
        match self {
            Self::Plain(forwarding) => forwarding.apply(frame),
            Self::Any(forwarding) => forwarding.apply(frame),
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

/// For TCP or UDP after a bare IPv4 header, which comes and goes without a VLAN tag.
#[derive(Clone, Copy)]
pub struct PlainForwarding {
    pub link: LinkHeader,
    /// What it leaves with, translated or not.
    pub tuple: TupleBytes,
    pub is_tcp: bool,
}

impl PlainForwarding {
    /// Sums are in the processor's byte order, which does not change them.
    #[inline(always)]
    fn apply(&self, frame: &mut [u8]) {
        let Some((headers, rest)) = frame.split_first_chunk_mut::<40>() else { return };
        headers[..8].copy_from_slice(&self.link.destination.0.to_le_bytes());
        headers[6..12].copy_from_slice(&self.link.source.0.to_le_bytes()[..6]);
        let words = |bytes: &[u8]| bytemuck::pod_read_unaligned::<[u32; 3]>(bytes);
        let (old, new) = (words(&headers[26..38]), words(&self.tuple));
        headers[26..38].copy_from_slice(&self.tuple);
        let change = |word: usize| u64::from(!old[word]) + u64::from(new[word]);
        let corrected = |old: [u8; 2], change: u64| !fold(u64::from(!u16::from_ne_bytes(old)) + change);

        let (addresses, hop) = (change(0) + change(1), u64::from(!u16::from_ne_bytes([1, 0])));
        headers[22] = headers[22].wrapping_sub(1);
        let in_ip = corrected([headers[24], headers[25]], addresses + hop);
        headers[24..26].copy_from_slice(&in_ip.to_ne_bytes());

        let checksum = rest.get_mut(if self.is_tcp { 10 } else { 0 }..).and_then(<[u8]>::first_chunk_mut);
        // In UDP, 0 stands for no checksum.
        if let Some(checksum) = checksum.filter(|checksum| (self.is_tcp || **checksum != [0; 2]) && old != new) {
            let sum = corrected(*checksum, addresses + change(2));
            *checksum = if !self.is_tcp && sum == 0 { u16::MAX } else { sum }.to_ne_bytes();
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
            let mut plain = if is_tcp { build::tcp(from, to, 0x10, 1, 2, 0) } else { build::udp(from, to, 0) };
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
            PlainForwarding { link, tuple: tuple.to_ipv4_bytes(), is_tcp }.apply(&mut plain);
            Forwarding { tuple, translate, link: Some(link), decrements_ttl: true, layout }.apply(&mut general);
            assert_eq!(plain, general, "{tuple:?}");
        }
    }
}
