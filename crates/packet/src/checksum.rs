//! The Internet checksum, over IP headers and transport segments.

use super::protocol::{ICMP, ICMPV6, TCP, UDP};
use super::{Key, Packet};

/// A running one's-complement sum. It is kept in native byte order, which does not change it.
#[derive(Clone, Copy, Default)]
pub struct Sum(u64);

impl Sum {
    /// Every piece but the last must have an even length.
    #[inline(always)]
    pub fn with(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks::<4>();
        let mut last = [0; 4];
        last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        let word = |bytes: &[u8; 4]| u64::from(u32::from_ne_bytes(*bytes));
        Self(self.0 + words.iter().map(word).sum::<u64>() + word(&last))
    }

    /// The sum of the pseudo-header that precedes `length` bytes between the key's addresses.
    pub fn pseudo_header(key: &Key, protocol: u8, length: usize) -> Self {
        Self::default()
            .with(&key.address_bits(false).to_be_bytes())
            .with(&key.address_bits(true).to_be_bytes())
            .with(&(length as u32).to_be_bytes())
            .with(&[0, protocol])
    }

    /// Whether the sum covers a correct checksum. It must not be of zeros alone.
    #[inline(always)]
    fn is_right(self) -> bool {
        self.0.is_multiple_of(0xffff)
    }

    /// The bytes of the checksum field; zeros if the sum already covers a correct one.
    #[inline(always)]
    pub fn field(self) -> [u8; 2] {
        (!fold(self.0)).to_ne_bytes()
    }
}

/// Adds up a sum's four quarters, with their carries. Only 0 gives 0.
#[inline(always)]
pub(crate) fn fold(sum: u64) -> u16 {
    let (folded, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let folded = folded + u32::from(carry);
    (folded.wrapping_add(folded.rotate_left(16)) >> 16) as u16
}

/// False only for an IPv4 header that was captured whole and is wrong.
#[inline(always)]
pub fn ip_header_is_sound(packet: &Packet, frame: &[u8]) -> bool {
    if packet.key.is_ipv6() {
        return true;
    }
    let Some(header) = frame.get(packet.network as usize..packet.transport as usize) else { return true };
    let sum = match <&[u8; 20]>::try_from(header) {
        Ok(plain) => Sum::default().with(plain),
        Err(_) => Sum::default().with(header),
    };
    sum.field() == [0; 2]
}

/// False only for TCP, UDP or ICMP that was captured whole and is wrong.
#[inline(always)]
pub fn transport_is_sound(packet: &Packet, frame: &[u8]) -> bool {
    let field = packet.transport as usize + 6;
    let is_omitted = packet.key.protocol() == UDP && frame.get(field..field + 2) == Some(&[0, 0]);
    is_omitted || segment_is_sound(packet, frame)
}

/// The same for TCP or UDP with a checksum, whose IPv4 addresses lie just before it.
#[inline(always)]
pub fn simple_is_sound(packet: &Packet, frame: &[u8]) -> bool {
    let Some(covered) = frame.get(packet.transport as usize - 8..packet.end as usize) else { return true };
    let rest = u32::from(packet.key.protocol()) << 16 | (packet.end - packet.transport);
    Sum::default().with(&rest.to_be_bytes()).with(covered).is_right()
}

fn segment_is_sound(packet: &Packet, frame: &[u8]) -> bool {
    let Some(segment) = frame.get(packet.transport as usize..packet.end as usize) else { return true };
    let start = match (packet.key.protocol(), packet.key.is_ipv6()) {
        // Linux sums the IP header too, which is all ones, so a message of zeros passes.
        (ICMP, false) => Sum::default().with(&[0xff; 2]),
        (protocol @ (TCP | UDP), _) | (protocol @ ICMPV6, true) => {
            Sum::pseudo_header(&packet.key, protocol, segment.len())
        }
        _ => return true,
    };
    start.with(segment).field() == [0; 2]
}
