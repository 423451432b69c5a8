//! Link layers: from the start of a frame to its IP header.

use super::scope::Scope;
use super::view::View;
use super::{Fault, Link, be16};

/// More stacked headers than any real network uses.
const MAX_LAYERS: usize = 32;
/// A stack of MPLS labels counts as one layer.
const MAX_LABELS: usize = 255;

pub(super) const IPV4: u16 = 0x0800;
pub(super) const VLAN: u16 = 0x8100;
pub(super) const IPV6: u16 = 0x86dd;
pub(super) const BRIDGED_ETHERNET: u16 = 0x6558;

/// Where the IP header is, and what lay before it.
pub(super) struct Network {
    pub at: usize,
    pub is_ipv6: bool,
    pub scope: Scope,
}

/// What the next bytes are.
#[derive(Clone, Copy)]
enum Layer {
    Start(Link),
    EtherType(u16),
    PppProtocol,
    Llc,
    Mpls,
    MplsPayload,
    Ip { is_ipv6: bool },
    Other,
}

/// `None` for a frame that carries no IP.
#[inline(always)]
pub(super) fn find_network(view: View, link: Link) -> Result<Option<Network>, Fault> {
    let (mut scope, mut layer, mut at) = (Scope::default(), Layer::Start(link), 0);
    // Ethernet and one tag are taken in a straight line, as the loop mispredicts at each turn.
    if let (Link::Ethernet, Some(header)) = (link, view.bytes.first_chunk::<18>()) {
        at = if be16(header, 12) == VLAN { 18 } else { 14 };
        if at == 18 {
            scope.push_vlan(be16(header, 14) & 0x0fff);
        }
        match be16(header, at - 2) {
            ether_type @ (IPV4 | IPV6) => return Ok(Some(Network { at, is_ipv6: ether_type == IPV6, scope })),
            ether_type => layer = Layer::EtherType(ether_type),
        }
    }
    // The header and the tag count as layers.
    walk(view, layer, at, scope, MAX_LAYERS - at.saturating_sub(10) / 4)
}

/// The same for a tunnel's payload, which starts at `at`.
pub(super) fn find_payload(view: View, ether_type: u16, at: usize, scope: Scope) -> Result<Option<Network>, Fault> {
    walk(view, Layer::EtherType(ether_type), at, scope, MAX_LAYERS)
}

#[inline(always)]
fn walk(
    view: View,
    mut layer: Layer,
    mut at: usize,
    mut scope: Scope,
    layers: usize,
) -> Result<Option<Network>, Fault> {
    for _ in 0..layers {
        let cursor = Cursor { view, at };
        let (next, length) = match layer {
            Layer::Ip { is_ipv6 } => return Ok(Some(Network { at, is_ipv6, scope })),
            Layer::Other => return Ok(None),
            Layer::Start(link) => cursor.start(link)?,
            Layer::EtherType(ether_type) => cursor.ether_type(ether_type, &mut scope)?,
            Layer::PppProtocol => cursor.ppp_protocol()?,
            Layer::Llc => cursor.llc(),
            Layer::Mpls => cursor.mpls()?,
            Layer::MplsPayload => cursor.mpls_payload(),
        };
        (layer, at) = (next, at + length);
    }
    Err(Fault::TooDeep)
}

/// The next layer, and the length of this one.
type Step = (Layer, usize);

#[derive(Clone, Copy)]
struct Cursor<'a> {
    view: View<'a>,
    at: usize,
}

impl<'a> Cursor<'a> {
    #[inline]
    fn header<const N: usize>(self) -> Result<&'a [u8; N], Fault> {
        self.view.header(self.at, Fault::LinkHeader)
    }

    fn rest(self) -> &'a [u8] {
        self.view.bytes.get(self.at..).unwrap_or_default()
    }

    /// A header of `N` bytes with an EtherType at `at`.
    #[inline]
    fn typed<const N: usize>(self, at: usize) -> Result<Step, Fault> {
        Ok((Layer::EtherType(be16(self.header::<N>()?, at)), N))
    }

    #[inline]
    fn start(self, link: Link) -> Result<Step, Fault> {
        match link {
            Link::Ethernet => self.typed::<14>(12),
            Link::Raw => self.raw(),
            Link::Loopback => self.loopback(),
            Link::Ppp => match self.header::<2>()? {
                [0x0f | 0x8f, _] => self.typed::<4>(2),
                [0xff, _] => Ok((Layer::PppProtocol, 2)),
                _ => Ok((Layer::PppProtocol, 0)),
            },
            Link::DirectedPpp => Ok((Layer::Start(Link::Ppp), 1)),
            Link::Pppoe => self.pppoe(),
            Link::CiscoHdlc => self.typed::<4>(2),
            Link::LinuxCooked => self.cooked::<16>(14),
            Link::LinuxCooked2 => self.cooked::<20>(0),
            Link::Nflog => self.nflog(),
            Link::Unsupported => Ok((Layer::Other, 0)),
        }
    }

    #[inline]
    fn ether_type(self, ether_type: u16, scope: &mut Scope) -> Result<Step, Fault> {
        const VN_TAG: u16 = 0x8926;
        const BACKBONE_TAG: u16 = 0x88e7;
        match ether_type {
            IPV4 | IPV6 => Ok((Layer::Ip { is_ipv6: ether_type == IPV6 }, 0)),
            VLAN | 0x88a8 | 0x9100 => {
                scope.push_vlan(be16(self.header::<4>()?, 0) & 0x0fff);
                self.typed::<4>(2)
            }
            0x8847 | 0x8848 => Ok((Layer::Mpls, 0)),
            // The type says that it is a session's, so receivers ignore the code.
            0x8864 => self.header::<6>().map(|_| (Layer::PppProtocol, 6)),
            BRIDGED_ETHERNET => Ok((Layer::Start(Link::Ethernet), 0)),
            VN_TAG => self.typed::<6>(4),
            BACKBONE_TAG => self.typed::<18>(16),
            // Small values are an 802.3 length.
            0..=1500 => Ok((Layer::Llc, 0)),
            _ => Ok((Layer::Other, 0)),
        }
    }

    /// Some PPP and ISDN drivers leave their header, or zeros in its place.
    fn raw(self) -> Result<Step, Fault> {
        Ok(match self.rest() {
            [0xff, 3, ..] => (Layer::PppProtocol, 2),
            [0, 0xff, 3, ..] => (Layer::PppProtocol, 3),
            [0, 0, 0, 0, 0, 0, 0xff, 3, ..] => (Layer::PppProtocol, 8),
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, first, ..] => (Layer::Ip { is_ipv6: first >> 4 == 6 }, 10),
            _ => (Layer::Ip { is_ipv6: self.header::<1>()?[0] >> 4 == 6 }, 0),
        })
    }

    /// In a cooked header, small numbers are Linux's own names for framings.
    fn cooked<const N: usize>(self, at: usize) -> Result<Step, Fault> {
        let layer = match be16(self.header::<N>()?, at) {
            3 => Layer::Start(Link::Ethernet),
            7 => Layer::Start(Link::Ppp),
            ether_type => Layer::EtherType(ether_type),
        };
        Ok((layer, N))
    }

    fn loopback(self) -> Result<Step, Fault> {
        let header = self.header::<4>()?;
        if header[..2] == [0xff, 3] {
            return Ok((Layer::PppProtocol, 2));
        }
        // Writers differ in byte order and width, and some put an EtherType here.
        let halves = [be16(header, 2), be16(header, 0)];
        let mut readings = halves.into_iter().flat_map(|half| [half, half.swap_bytes()]);
        let layer = readings.find_map(|number| match number {
            2 | IPV4 => Some(Layer::Ip { is_ipv6: false }),
            // Each system has its own number for IPv6.
            10 | 23 | 24 | 28 | 30 | IPV6 => Some(Layer::Ip { is_ipv6: true }),
            VLAN | 0x88a8 | 0x9100 => Some(Layer::EtherType(number)),
            _ => None,
        });
        Ok((layer.unwrap_or(Layer::Other), 4))
    }

    fn pppoe(self) -> Result<Step, Fault> {
        let is_session = self.header::<6>()?[1] == 0;
        Ok((if is_session { Layer::PppProtocol } else { Layer::Other }, 6))
    }

    fn ppp_protocol(self) -> Result<Step, Fault> {
        // An odd first byte is a protocol number compressed to one byte.
        let (protocol, length) = match self.header::<1>()?[0] {
            byte if byte & 1 == 1 => (u16::from(byte), 1),
            _ => (be16(self.header::<2>()?, 0), 2),
        };
        let layer = match protocol {
            0x21 | 0x57 => Layer::Ip { is_ipv6: protocol == 0x57 },
            0x0281 | 0x0283 => Layer::Mpls,
            _ => Layer::Other,
        };
        Ok((layer, length))
    }

    fn llc(self) -> Step {
        match *self.rest() {
            [0xaa, 0xaa, 3, 0, 0, 0 | 0xf8, high, low, ..] => (Layer::EtherType(u16::from_be_bytes([high, low])), 8),
            _ => (Layer::Other, 0),
        }
    }

    fn mpls(self) -> Result<Step, Fault> {
        for label in 0..MAX_LABELS {
            let is_bottom = Self { at: self.at + 4 * label, ..self }.header::<4>()?[2] & 1 == 1;
            if is_bottom {
                return Ok((Layer::MplsPayload, 4 * (label + 1)));
            }
        }
        Err(Fault::TooDeep)
    }

    /// MPLS does not name its payload, so the first nibble has to tell.
    fn mpls_payload(self) -> Step {
        let rest = self.rest();
        let is_ethernet_at = |at: usize| {
            let ether_type = rest.get(at + 12..).and_then(<[u8]>::first_chunk).map(|bytes| u16::from_be_bytes(*bytes));
            matches!(ether_type, Some(IPV4 | IPV6 | VLAN | 0x88a8 | 0x8847 | 0x8864))
        };
        match rest.first().map(|byte| byte >> 4) {
            Some(version @ (4 | 6)) => (Layer::Ip { is_ipv6: version == 6 }, 0),
            // A pseudowire, with a control word or without.
            Some(0) if is_ethernet_at(4) => (Layer::Start(Link::Ethernet), 4),
            _ if is_ethernet_at(0) => (Layer::Start(Link::Ethernet), 0),
            _ => (Layer::Other, 0),
        }
    }

    /// Walks the attributes, which are in the capturing host's byte order, to the payload.
    fn nflog(self) -> Result<Step, Fault> {
        const PAYLOAD: u16 = 9;
        let mut length = 4;
        while self.at + length < self.view.bytes.len() {
            let attribute = Self { at: self.at + length, ..self }.header::<4>()?;
            let (mut size, mut kind) = (be16(attribute, 0), be16(attribute, 2));
            if kind > 0xff {
                (size, kind) = (size.swap_bytes(), kind.swap_bytes());
            }
            if kind == PAYLOAD {
                return Ok((Layer::Start(Link::Raw), length + 4));
            }
            length += usize::from(size).max(4).next_multiple_of(4);
        }
        Ok((Layer::Other, 0))
    }
}
