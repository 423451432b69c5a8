//! The tunnels' own headers.

use crate::link::{BRIDGED_ETHERNET, IPV4, IPV6};
use crate::protocol::{GRE, IP_IN_IP, IPV6_IN_IP, UDP};
use crate::view::View;
use crate::{Decap, Fault, Packet, Tunnel, TunnelKind, be16, be32};

const GENEVE_PORT: u16 = 6081;
const GTP_PORT: u16 = 2152;
/// 5G uses one, and handovers two or three.
const MAX_GTP_EXTENSIONS: usize = 16;

pub const GRE_CHECKSUM: u8 = 0x80;
const GRE_KEY: u8 = 0x20;
const GRE_SEQUENCE: u8 = 0x10;

pub struct Header {
    pub tunnel: Tunnel,
    /// Where its payload starts, and the EtherType of that.
    pub end: usize,
    pub payload: u16,
}

/// `None` if the packet is no tunnel's, or one of its control messages.
type Found = Result<Option<Header>, Fault>;

/// Whether a datagram of this protocol can be a tunnel's.
pub fn may_follow(protocol: u8) -> bool {
    matches!(protocol, UDP | GRE | IP_IN_IP | IPV6_IN_IP)
}

/// The header after the packet's IP or UDP header. One that is cut short gives [`Fault::LinkHeader`].
pub fn find(packet: &Packet, view: View, decap: Decap) -> Found {
    let (at, key) = (packet.transport as usize, &packet.key);
    let header = match (key.protocol(), key.port(!packet.flipped)) {
        (UDP, port) if decap.opens(TunnelKind::Vxlan) && decap.is_vxlan_port(port) => vxlan(view, at + 8)?,
        (UDP, GENEVE_PORT) if decap.opens(TunnelKind::Geneve) => geneve(view, at + 8)?,
        (UDP, GTP_PORT) if decap.opens(TunnelKind::Gtp) => gtp(view, at + 8)?,
        (GRE, _) if decap.opens(TunnelKind::Gre) || decap.opens(TunnelKind::Erspan) => gre(view, at)?,
        (IP_IN_IP, _) => found(TunnelKind::IpInIp, None, at, IPV4)?,
        (IPV6_IN_IP, _) => found(TunnelKind::IpInIp, None, at, IPV6)?,
        _ => None,
    };
    Ok(header.filter(|header| decap.opens(header.tunnel.kind)))
}

fn found(kind: TunnelKind, id: Option<u32>, end: usize, payload: u16) -> Found {
    Ok(Some(Header { tunnel: Tunnel { kind, id }, end, payload }))
}

/// For tunnels that do not say which version of IP they hold.
fn found_ip(kind: TunnelKind, id: Option<u32>, view: View, at: usize) -> Found {
    match bytes::<1>(view, at)?[0] >> 4 {
        4 => found(kind, id, at, IPV4),
        6 => found(kind, id, at, IPV6),
        _ => Ok(None),
    }
}

fn bytes<const N: usize>(view: View<'_>, at: usize) -> Result<&[u8; N], Fault> {
    view.header(at, Fault::LinkHeader)
}

fn vxlan(view: View, at: usize) -> Found {
    const HAS_VNI: u8 = 0x08;
    let header = bytes::<8>(view, at)?;
    match header[0] & HAS_VNI {
        0 => Ok(None),
        _ => found(TunnelKind::Vxlan, Some(be32(header, 4) >> 8), at + 8, BRIDGED_ETHERNET),
    }
}

fn geneve(view: View, at: usize) -> Found {
    let header = bytes::<8>(view, at)?;
    let (version, options) = (header[0] >> 6, 4 * usize::from(header[0] & 0x3f));
    match version {
        0 => found(TunnelKind::Geneve, Some(be32(header, 4) >> 8), at + 8 + options, be16(header, 2)),
        _ => Ok(None),
    }
}

/// The TEID names the receiver's end, so it differs by direction and changes at a handover.
fn gtp(view: View, at: usize) -> Found {
    const VERSION_1: u8 = 0x30;
    const USER_DATA: u8 = 0xff;
    const HAS_EXTENSION: u8 = 0x04;
    let &[flags, message, ..] = bytes::<8>(view, at)?;
    if flags & 0xf0 != VERSION_1 || message != USER_DATA {
        return Ok(None);
    }
    // Any of the three low flags brings all the optional fields.
    let mut end = at + if flags & 7 == 0 { 8 } else { 12 };
    for _ in 0..=MAX_GTP_EXTENSIONS {
        // Each header's last byte names the next.
        if flags & HAS_EXTENSION == 0 || bytes::<1>(view, end - 1)? == &[0] {
            return found_ip(TunnelKind::Gtp, None, view, end);
        }
        match bytes::<1>(view, end)?[0] {
            0 => return Ok(None),
            words => end += 4 * usize::from(words),
        }
    }
    Err(Fault::TooDeep)
}

/// Version 1 is PPTP's, and the routing flag has been obsolete since RFC 2784.
fn gre(view: View, at: usize) -> Found {
    const ROUTING_OR_VERSION: u16 = 0x4007;
    const ERSPAN: u16 = 0x88be;
    const ERSPAN_III: u16 = 0x22eb;
    let header = bytes::<4>(view, at)?;
    if be16(header, 0) & ROUTING_OR_VERSION != 0 {
        return Ok(None);
    }
    let room = |fields: u8| 4 * (header[0] & fields).count_ones() as usize;
    let end = at + 4 + room(GRE_CHECKSUM | GRE_KEY | GRE_SEQUENCE);
    match be16(header, 2) {
        // Type I has no header of its own, and differs from type II by having no sequence number.
        ERSPAN if header[0] & GRE_SEQUENCE == 0 => found(TunnelKind::Erspan, None, end, BRIDGED_ETHERNET),
        ERSPAN => found(TunnelKind::Erspan, session(bytes::<8>(view, end)?), end + 8, BRIDGED_ETHERNET),
        ERSPAN_III => erspan_iii(view, end),
        payload => {
            let key = (header[0] & GRE_KEY != 0).then(|| bytes::<4>(view, at + 4 + room(GRE_CHECKSUM))).transpose()?;
            found(TunnelKind::Gre, key.map(|key| be32(key, 0)), end, payload)
        }
    }
}

fn erspan_iii(view: View, at: usize) -> Found {
    const IP_FRAME: u8 = 2;
    let header = bytes::<12>(view, at)?;
    let (frame_type, has_subheader) = (header[10] >> 2 & 0x1f, header[11] & 1 == 1);
    let end = at + if has_subheader { 20 } else { 12 };
    match frame_type {
        0 => found(TunnelKind::Erspan, session(header), end, BRIDGED_ETHERNET),
        IP_FRAME => found_ip(TunnelKind::Erspan, session(header), view, end),
        _ => Ok(None),
    }
}

fn session<const N: usize>(erspan: &[u8; N]) -> Option<u32> {
    Some(be32(erspan, 0) & 0x3ff)
}
