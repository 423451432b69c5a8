//! Rewritten copies of a datagram, for one that leaves in fragments or has had to wait.

use arrayvec::ArrayVec;
use flowcache_base::memory::touched;
use flowcache_conntrack::fragments::{Datagram, LONGEST_DATAGRAM};
use flowcache_packet::forwarding::Forwarding;
use flowcache_packet::fragmenting::Fragmenter;
use flowcache_packet::{Frame, Keying, Packet, Rewrite};

/// Room for a VLAN tag that a frame did not come with.
const HEADROOM: usize = 4;

/// What a datagram's fragments were like, so that it can leave in the same ones.
#[derive(Default)]
pub struct Reassembled {
    /// The longest one's IP length.
    pub longest: u32,
    pub id: u32,
    /// Where each began in the data, in order.
    pub offsets: ArrayVec<u16, 512>,
}

impl Reassembled {
    pub fn read(&mut self, datagram: &Datagram, keying: Keying) {
        self.longest = 0;
        self.offsets.clear();
        for piece in datagram.frames().take(self.offsets.capacity()).map(|piece| Packet::of(&piece, keying)) {
            (self.longest, self.id) = (self.longest.max(piece.end - piece.network), piece.fragment.id);
            self.offsets.push(piece.fragment.offset);
        }
        self.offsets.sort_unstable();
    }
}

/// All that sending a copy of a datagram takes.
#[derive(Clone, Copy)]
pub struct Departure {
    pub forwarding: Forwarding,
    pub rewrite: Option<Rewrite>,
    pub port: u8,
    /// The most that one fragment may hold, with its IP header.
    pub mtu: u32,
    /// An IPv6 datagram's, for its fragments.
    pub id: u32,
}

/// Room for a datagram that is being rewritten, and for one of its fragments.
pub struct Copier([Vec<u8>; 2]);

impl Copier {
    pub fn new() -> Self {
        Self([(); 2].map(|()| touched(LONGEST_DATAGRAM)))
    }

    /// Sends a rewritten copy, in fragments at these `offsets` or else in those that its MTU calls for. False if any found no
    /// room.
    #[inline(never)]
    pub fn send(
        &mut self,
        frame: &Frame,
        packet: &Packet,
        &Departure { forwarding, rewrite, port, mtu, id }: &Departure,
        offsets: Option<&[u16]>,
        mut send: impl FnMut(Frame, u8) -> bool,
    ) -> bool {
        let [whole, piece] = &mut self.0;
        whole.clear();
        whole.extend([0; HEADROOM].iter().chain(frame.bytes));
        // This drops Ethernet's padding, and makes up for what a capture has cut off.
        whole.resize(HEADROOM + packet.end as usize, 0);
        rewrite.into_iter().for_each(|rewrite| rewrite.apply(&mut whole[HEADROOM..]));
        let whole = &mut whole[HEADROOM.saturating_add_signed(-forwarding.growth())..];
        forwarding.apply(whole);
        let mut send = |bytes: &[u8]| send(Frame { bytes, wire_len: bytes.len() as u32, ..*frame }, port);
        if packet.end - packet.network <= mtu {
            return send(whole);
        }
        let network = (packet.network as usize).saturating_add_signed(forwarding.growth());
        let Some(fragmenter) = Fragmenter::new(whole, network, packet.key.is_ipv6()) else { return false };
        let most = ((mtu as usize).saturating_sub(fragmenter.overhead()) & !7).max(8);
        let mut later = offsets.unwrap_or_default().iter().skip(1).map(|&offset| usize::from(offset));
        let mut start = 0;
        while start < fragmenter.data_len() {
            let end = if offsets.is_some() { later.next().unwrap_or(usize::MAX) } else { start + most };
            let end = end.min(fragmenter.data_len());
            piece.clear();
            fragmenter.write(start..end, id, piece);
            if !send(piece) {
                return false;
            }
            start = end;
        }
        true
    }
}
