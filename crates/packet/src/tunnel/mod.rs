//! `--decap`: a packet in a tunnel stands for its whole frame.
//!
//! Its offsets then point at the inner headers, so all that follows works on those. A tunnel's
//! packet that holds no IP stays as it is. One whose IP cannot be reached stays too, but with a
//! fault, so that no rule for the tunnel lets it through unseen.

mod header;
#[cfg(test)]
mod tests;

use super::checksum::{self, Sum};
use super::link::{self, BRIDGED_ETHERNET};
use super::protocol::GRE;
use super::view::View;
use super::{Fault, Frame, Keying, Link, Packet, Part, Tunnel};

/// Tunnels within one another. A mirror of a mobile core on an overlay has three.
const MAX_DEPTH: usize = 4;
/// Stands for the unknown end of a fragmented datagram.
const FAR: u32 = 1 << 17;

impl Packet {
    /// Moves on to the innermost packet. `depth` tunnels have been entered already.
    pub(super) fn descend(&mut self, frame: &Frame, keying: Keying, depth: usize) {
        for depth in depth.. {
            let fault = match self.inside(frame, keying) {
                Ok(None) => return,
                Ok(Some(inner)) if depth < MAX_DEPTH => {
                    *self = inner;
                    continue;
                }
                Ok(Some(_)) => Fault::TooDeep,
                Err(fault) => fault,
            };
            self.fault = graver(self.fault, Some(fault));
            return;
        }
    }

    /// The packet one tunnel further in.
    fn inside(&self, frame: &Frame, keying: Keying) -> Result<Option<Self>, Fault> {
        match (self.part == Part::Whole).then(|| self.read_inner(frame, keying)) {
            // Too short to hold IP, and perhaps only other traffic on a tunnel's port.
            None | Some(Err(Fault::LinkHeader)) => Ok(None),
            Some(inner) => inner,
        }
    }

    fn read_inner(&self, frame: &Frame, keying: Keying) -> Result<Option<Self>, Fault> {
        let end = self.end as usize;
        let view = View { bytes: &frame.bytes[..frame.bytes.len().min(end)], wire_len: end };
        let Some(header) = header::find(self, view, keying.decap)? else { return Ok(None) };
        let mut scope = self.key.scope();
        scope.enter(Tunnel { id: header.tunnel.id.filter(|_| keying.tunnel_id), ..header.tunnel });
        let Some(mut network) = link::find_payload(view, header.payload, header.end, scope)? else { return Ok(None) };
        if !keying.vlan {
            network.scope = scope;
        }
        let link_len = if header.payload == BRIDGED_ETHERNET { network.at - header.end } else { 0 };
        let mut inner = Self { inner_link_len: link_len.try_into().or(Err(Fault::TooDeep))?, ..Self::default() };
        inner.read_network(view, network, keying);
        if inner.part == Part::None {
            return inner.fault.map_or(Ok(None), Err);
        }
        let is_corrupt = keying.tunnel_checksums && !self.has_sound_checksums(frame.bytes);
        inner.fault = graver(self.fault, graver(is_corrupt.then_some(Fault::TunnelChecksum), inner.fault));
        Ok(Some(inner))
    }

    fn has_sound_checksums(&self, frame: &[u8]) -> bool {
        let is_sound_gre =
            |gre: &[u8]| gre[0] & header::GRE_CHECKSUM == 0 || Sum::default().with(gre).field() == [0; 2];
        let gre = frame.get(self.transport as usize..self.end as usize).filter(|_| self.key.protocol() == GRE);
        checksum::ip_header_is_sound(self, frame)
            && checksum::transport_is_sound(self, frame)
            && gre.is_none_or(is_sound_gre)
    }

    /// Whether `--decap` may find a tunnel in this fragment's datagram.
    pub fn may_be_tunnel(&self, keying: Keying) -> bool {
        keying.decap.is_on() && (self.key.is_ipv6() || header::may_follow(self.key.protocol()))
    }

    /// The inner packet whose start a tunnel's first fragment holds.
    pub fn inside_fragment(&self, frame: &Frame, keying: Keying) -> Option<Self> {
        if self.part != Part::FirstFragment || !keying.decap.is_on() {
            return None;
        }
        let frame = &Frame { bytes: &frame.bytes[..frame.bytes.len().min(self.end as usize)], ..*frame };
        let mut inner = Self { part: Part::Whole, end: FAR, ..*self };
        inner.descend(frame, Keying { tunnel_checksums: false, ..keying }, 0);
        (inner.network != self.network).then_some(inner)
    }

    /// A datagram that was put together from `pieces`, which are in the order they came.
    ///
    /// `None` if it is a tunnel's and cannot be filtered: the packet in it is damaged, or its first
    /// piece did not come first and show that packet's flow, so that it was not steered by the flow.
    pub fn of_reassembled<'a>(whole: &Frame, pieces: impl Iterator<Item = Frame<'a>>, keying: Keying) -> Option<Self> {
        let mut packet = Self::default();
        packet.read_any(whole, keying);
        if !keying.decap.is_on() {
            return Some(packet);
        }
        let lenient = Keying { tunnel_checksums: false, ..keying };
        let mut pieces = pieces.map(|piece| (Self::of(&piece, lenient), piece)).enumerate();
        let (place, (first, first_frame)) = pieces.find(|(_, (piece, _))| piece.part != Part::LaterFragment)?;
        let mut depth = 0;
        // The tunnels around it still have the lengths and checksums of its first piece.
        while packet.network < first.network {
            packet = Self { end: whole.wire_len, fault: None, ..packet }.inside(whole, lenient).ok()??;
            depth += 1;
        }
        let outer_fault = packet.fault;
        packet.descend(whole, keying, depth);
        let shown = first.inside_fragment(&first_frame, keying);
        let is_grave = packet.fault.is_some_and(|fault| !fault.is_above_ip());
        if packet.network == first.network {
            return (shown.is_none() && (!is_grave || packet.fault == outer_fault)).then_some(packet);
        }
        let is_corrupt = keying.tunnel_checksums && !checksum::ip_header_is_sound(&packet, whole.bytes);
        let was_steered = place == 0 && shown.is_some_and(|shown| shown.key == packet.key);
        (was_steered && !is_grave && !is_corrupt && !packet.is_atomic_fragment()).then_some(packet)
    }

    /// The frame's bytes from the link header that belongs to this packet, and the kind of that.
    #[inline]
    pub fn link_bytes<'a>(&self, frame: &Frame<'a>) -> (Link, &'a [u8]) {
        if self.key.tunnel().is_none() {
            return (frame.link, frame.bytes);
        }
        let start = self.network as usize - usize::from(self.inner_link_len);
        let link = if self.inner_link_len == 0 { Link::Raw } else { Link::Ethernet };
        (link, frame.bytes.get(start..frame.bytes.len().min(self.end as usize)).unwrap_or_default())
    }
}

/// The one for which a firewall drops a packet before the rules see it, or else the inner.
fn graver(outer: Option<Fault>, inner: Option<Fault>) -> Option<Fault> {
    outer.filter(|fault| !fault.is_above_ip()).or(inner).or(outer)
}
