//! The snapshot that workers read, without locks or allocation.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;

use crate::neighbours::NeighbourKey;
use crate::policy::CompiledRule;
use crate::tables::Candidates;
use crate::trie::Trie;
use crate::{Interface, InterfaceId, Link, Macs, NeighbourId, Neighbours, NextHop};

/// Every link, and which of them are our interfaces.
#[derive(Default)]
pub(crate) struct Links {
    /// In order of index.
    all: Vec<(Link, Option<InterfaceId>)>,
    indexes: Vec<u32>,
    /// The positions of those with an address that could be another link's source.
    addressed: Vec<usize>,
    pub interfaces: Vec<Interface>,
    /// Port, VLAN and id of each interface that exists, in that order.
    attachments: Vec<((u8, u16), InterfaceId)>,
}

impl Links {
    pub fn new(links: Vec<Link>, interfaces: Vec<Interface>) -> Self {
        let existing = interfaces.iter().zip(0..=InterfaceId::MAX).filter(|(interface, _)| interface.exists());
        let mut attachments: Vec<_> = existing.map(|(interface, id)| ((interface.port, interface.vlan), id)).collect();
        attachments.sort_unstable();
        let id_of = |link: &Link| link.attachment.and(interfaces.iter().position(|ours| ours.index == link.index));
        let ids: Vec<_> = links.iter().map(|link| id_of(link).map(|id| id as InterfaceId)).collect();
        let is_addressed = |link: &Link| link.attachment.is_some() || link.addresses.iter().any(|own| own.scope < 253);
        let addressed = (0..links.len()).filter(|&position| is_addressed(&links[position])).collect();
        let indexes = links.iter().map(|link| link.index).collect();
        Self { all: links.into_iter().zip(ids).collect(), indexes, addressed, interfaces, attachments }
    }

    #[inline(always)]
    pub fn get(&self, index: u32) -> Option<&(Link, Option<InterfaceId>)> {
        self.indexes.binary_search(&index).ok().map(|position| &self.all[position])
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.all.iter().map(|(link, _)| link)
    }

    pub fn addressed(&self) -> impl Iterator<Item = &Link> {
        self.addressed.iter().map(|&position| &self.all[position].0)
    }
}

#[derive(Clone)]
pub struct Routes {
    pub(crate) generation: u32,
    pub(crate) links: Arc<Links>,
    /// IPv4's, and then IPv6's.
    pub(crate) rules: [Arc<[CompiledRule]>; 2],
    pub(crate) local_ipv4: Trie<Candidates>,
    /// Whether IPv4's rules were ever other than the default ones.
    pub(crate) has_custom_rules: bool,
    pub(crate) marks_matter: bool,
    pub(crate) nexthops: Arc<AHashMap<u32, Vec<NextHop>>>,
    pub(crate) neighbour_ids: Arc<AHashMap<NeighbourKey, NeighbourId>>,
    pub(crate) neighbours: Arc<Neighbours>,
    pub(crate) route_count: usize,
}

impl Routes {
    /// Never 0. It changes whenever an answer may have, apart from a neighbour's arrival, MAC address or state.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// By [`InterfaceId`]. An interface that has gone keeps its place, and is down.
    #[inline]
    pub fn interfaces(&self) -> &[Interface] {
        &self.links.interfaces
    }

    #[inline]
    pub fn interface_of(&self, port: u8, vlan: u16) -> Option<InterfaceId> {
        if vlan == 0 {
            return self.interfaces().get(usize::from(port)).filter(|ours| ours.vlan == 0).map(|_| port);
        }
        let attachments = &self.links.attachments;
        attachments.binary_search_by_key(&(port, vlan), |&(key, _)| key).ok().map(|position| attachments[position].1)
    }

    /// Any of Linux's interfaces, by its index.
    #[inline(always)]
    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.get(index).map(|(link, _)| link)
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.iter()
    }

    pub fn has_address(&self, interface: InterfaceId, address: IpAddr) -> bool {
        let interface = self.interfaces().get(usize::from(interface));
        interface.is_some_and(|ours| ours.addresses.iter().any(|own| own.address == address && !own.is_tentative))
    }

    /// Whether any `ip rule` tests the mark.
    #[inline]
    pub fn marks_matter(&self) -> bool {
        self.marks_matter
    }

    pub fn route_count(&self) -> usize {
        self.route_count
    }

    /// A neighbour that Linux has ever resolved. The id stays its own for as long as the generation.
    #[inline]
    pub fn neighbour(&self, interface: InterfaceId, address: IpAddr) -> Option<NeighbourId> {
        self.neighbour_ids.get(&NeighbourKey(interface, address)).copied()
    }

    #[inline(always)]
    pub fn macs(&self) -> Macs<'_> {
        self.neighbours.macs()
    }

    /// Marks a neighbour as used, which keeps it from going stale. If it has no MAC address, [`Self::resolve`] it.
    #[inline]
    pub fn mac(&self, id: NeighbourId) -> Option<[u8; 6]> {
        self.neighbours.mac(id)
    }

    /// Asks that Linux resolve a neighbour, without waiting.
    pub fn resolve(&self, interface: InterfaceId, address: IpAddr) {
        self.neighbours.request(interface, address);
    }
}

impl fmt::Debug for Routes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} routes of generation {}", self.route_count, self.generation)
    }
}
