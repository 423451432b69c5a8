//! The IPv4 header.

use super::key::IpHeader;
use super::view::View;
use super::{Fault, Fragment, Packet, Part, be16, be32};

/// Fills in the packet's part, offsets and fragment from the header at `packet.network`.
#[inline(always)]
pub(super) fn read(packet: &mut Packet, view: View) -> Result<IpHeader, Fault> {
    let at = packet.network as usize;
    let header = view.header::<20>(at, Fault::IpHeader)?;
    let header_len = usize::from(header[0] & 0x0f) * 4;
    if header[0] >> 4 != 4 || header_len < 20 {
        return Err(Fault::IpHeader);
    }
    let on_wire = view.wire_len - at;
    let length = match usize::from(be16(header, 2)) {
        // Segmentation offload leaves the length to the NIC.
        0 => on_wire,
        length if (header_len..=on_wire).contains(&length) => length,
        _ => {
            packet.note(Fault::IpLength);
            on_wire
        }
    };
    if header_len > length {
        packet.note(Fault::IpHeader);
    }
    packet.transport = (at + header_len.min(length)) as u32;
    packet.end = (at + length) as u32;
    packet.fragment = Fragment {
        id: be16(header, 4).into(),
        offset: be16(header, 6) << 3,
        more: header[6] & 0x20 != 0,
        start: packet.transport,
    };
    packet.part = packet.fragment.part();
    Ok(IpHeader {
        source: be32(header, 12).into(),
        destination: be32(header, 16).into(),
        protocol: header[9],
        is_ipv6: false,
    })
}

impl Fragment {
    pub(super) fn part(&self) -> Part {
        match (self.offset, self.more) {
            (0, false) => Part::Whole,
            (0, true) => Part::FirstFragment,
            _ => Part::LaterFragment,
        }
    }
}
