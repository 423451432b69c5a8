//! The IPv6 header and its chain of extension headers.

use super::key::IpHeader;
use super::protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, NO_NEXT_HEADER, ROUTING};
use super::view::View;
use super::{Fault, Fragment, Packet, Part, be16, be32};

/// Far above the six or so that the standard allows.
const MAX_EXTENSIONS: usize = 255;

/// Fills in the packet's part, offsets and fragment from the header at `packet.network`.
pub(super) fn read(packet: &mut Packet, view: View) -> Result<IpHeader, Fault> {
    let at = packet.network as usize;
    let header = view.header::<40>(at, Fault::IpHeader)?;
    if header[0] >> 4 != 6 {
        return Err(Fault::IpHeader);
    }
    let on_wire = view.wire_len - at - 40;
    let length = match usize::from(be16(header, 4)) {
        // A jumbogram, or segmentation offload.
        0 if header[6] != NO_NEXT_HEADER => on_wire,
        length if length <= on_wire => length,
        _ => {
            packet.note(Fault::IpLength);
            on_wire
        }
    };
    packet.part = Part::Whole;
    packet.transport = (at + 40) as u32;
    packet.end = (at + 40 + length) as u32;
    let mut protocol = header[6];
    if let Err(fault) = skip_extensions(packet, view, &mut protocol) {
        packet.note(fault);
    }
    let address = |at: usize| u128::from_be_bytes(std::array::from_fn(|index| header[at + index]));
    Ok(IpHeader { source: address(8), destination: address(24), protocol, is_ipv6: true })
}

/// Moves on past authentication headers too, and the extensions that follow them.
pub(super) fn skip_authentication(packet: &mut Packet, view: View, protocol: &mut u8) -> Result<(), Fault> {
    let part = packet.part;
    for _ in 0..MAX_EXTENSIONS {
        if *protocol != AUTHENTICATION || part == Part::LaterFragment {
            return Ok(());
        }
        let header = view.header::<2>(packet.transport as usize, Fault::ExtensionHeader)?;
        let length = 8 + 4 * u32::from(header[1]);
        if length > packet.end - packet.transport {
            return Err(Fault::ExtensionHeader);
        }
        (packet.transport, *protocol) = (packet.transport + length, header[0]);
        let skipped = skip_extensions(packet, view, protocol);
        // A fragment header back here has escaped reassembly.
        if std::mem::replace(&mut packet.part, part) != part {
            return Err(Fault::ExtensionHeader);
        }
        skipped?;
    }
    Err(Fault::ExtensionHeader)
}

/// Moves `packet.transport` and `protocol` on to the first header that is not an extension.
fn skip_extensions(packet: &mut Packet, view: View, protocol: &mut u8) -> Result<(), Fault> {
    for _ in 0..MAX_EXTENSIONS {
        let is_extension = matches!(*protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS);
        if !is_extension || packet.part == Part::LaterFragment {
            return Ok(());
        }
        let at = packet.transport as usize;
        let header = view.header::<2>(at, Fault::ExtensionHeader)?;
        let length = if *protocol == FRAGMENT { 8 } else { 8 + 8 * u32::from(header[1]) };
        if length > packet.end - packet.transport {
            return Err(Fault::ExtensionHeader);
        }
        let fragment = (*protocol == FRAGMENT).then(|| view.header::<8>(at, Fault::ExtensionHeader)).transpose()?;
        packet.transport += length;
        if let Some(header) = fragment {
            if packet.part != Part::Whole {
                return Err(Fault::ExtensionHeader);
            }
            packet.fragment = Fragment {
                id: be32(header, 4),
                offset: be16(header, 2) & !7,
                more: header[3] & 1 != 0,
                start: packet.transport,
            };
            packet.part = packet.fragment.part();
        }
        *protocol = header[0];
    }
    Err(Fault::TooDeep)
}
