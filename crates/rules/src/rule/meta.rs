//! How a packet's circumstances are read.

use flowcache_packet::{Link, SECOND, jhash2};

use super::field::{LOOPBACK, Meta, NO_INTERFACE};
use super::reader::FieldReader;

const DAY: u64 = 86_400;
/// The epoch was a Thursday.
const FIRST_WEEKDAY: u64 = 4;
const ARPHRD_ETHER: u128 = 1;
const ARPHRD_LOOPBACK: u128 = 772;

mod packet_kind {
    pub const HOST: u8 = 0;
    pub const BROADCAST: u8 = 1;
    pub const MULTICAST: u8 = 2;
    pub const OTHER: u8 = 3;
}

impl FieldReader<'_> {
    #[inline(never)]
    pub(super) fn meta(&self, key: Meta) -> Option<u128> {
        let info = self.info;
        let (seconds, interfaces) = (info.frame.timestamp() / SECOND, self.interfaces);
        let interface = |is_out: bool| Some(interfaces[usize::from(is_out)]).filter(|&id| id != NO_INTERFACE);
        Some(match key {
            Meta::PacketKind { is_bridged } => self.packet_kind(is_bridged).into(),
            Meta::InterfaceGroup { is_out } => {
                let id = usize::from(interface(is_out)?);
                info.routes.and_then(|routes| routes.interfaces().get(id)).map_or(0, |found| found.link.group.into())
            }
            Meta::InterfaceKind { is_out } if interface(is_out)? == LOOPBACK => ARPHRD_LOOPBACK,
            Meta::InterfaceKind { .. } => ARPHRD_ETHER,
            Meta::Time => info.frame.timestamp().into(),
            Meta::Day => ((seconds / DAY + FIRST_WEEKDAY) % 7).into(),
            Meta::Hour => (seconds % DAY).into(),
            Meta::SymmetricHash => self.symmetric_hash().into(),
            Meta::Constant(value) => value?.into(),
            // A walk keeps these.
            Meta::Priority | Meta::Random => return None,
        })
    }

    /// A frame that a router forwards was addressed to it, and one that a bridge forwards was not.
    fn packet_kind(&self, is_bridged: bool) -> u8 {
        use packet_kind::*;
        match self.link() {
            (Link::Ethernet, [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, ..]) => BROADCAST,
            (Link::Ethernet, [first, ..]) if first & 1 == 1 => MULTICAST,
            (Link::LinuxCooked, &[0, kind @ (BROADCAST | MULTICAST), ..]) => kind,
            (Link::LinuxCooked2, &[_, _, _, _, _, _, _, _, _, _, kind @ (BROADCAST | MULTICAST), ..]) => kind,
            _ if is_bridged => OTHER,
            _ => HOST,
        }
    }

    fn symmetric_hash(&self) -> u32 {
        let (key, has_ports) = (&self.info.packet.key, self.has_plain_ports());
        let mut ends = [false, true].map(|end| (key.address_bits(end), if has_ports { key.port(end) } else { 0 }));
        ends.sort_unstable();
        let addresses: [u32; 8] = bytemuck::cast([ends[0].0, ends[1].0]);
        jhash2(&addresses, (u32::from(ends[0].1) << 16 | u32::from(ends[1].1)) ^ u32::from(key.protocol()))
    }
}
