//! The routing information base: all that is known of Linux's routing, from which snapshots are taken.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;

use crate::neighbours::NeighbourKey;
use crate::policy::CompiledRule;
use crate::routes::Links;
use crate::{
    Interface, InterfaceId, LOCAL_TABLE, Link, MAX_INTERFACES, MAX_NEIGHBOURS, NeighbourId, Neighbours, NextHop,
    RouteEntry, Routes, Rule, Tables,
};

/// The ids of lost neighbours are taken back while this many are still free, so that by the time one is used again, no
/// worker has a snapshot that knows its old meaning.
const SPARE_IDS: usize = 4096;

/// As in Linux, an address brings no route of itself: its `local` route and its subnet's are added like any other.
pub struct Rib {
    next: Routes,
    tables: Tables,
    rules: [Vec<Rule>; 2],
    free_ids: VecDeque<NeighbourId>,
    /// How many neighbours have an id and no MAC address.
    lost_neighbours: usize,
    is_changed: bool,
}

impl Rib {
    /// With Linux's default rules and no links. Ports beyond [`MAX_INTERFACES`] get no interface.
    pub fn new(ports: usize) -> Self {
        let interfaces = (0..ports.min(MAX_INTERFACES) as u8).map(|port| Interface { port, ..Interface::default() });
        let next = Routes {
            generation: 0,
            links: Arc::new(Links::new(Vec::new(), interfaces.collect())),
            rules: Default::default(),
            local_ipv4: Default::default(),
            has_custom_rules: false,
            marks_matter: false,
            nexthops: Arc::default(),
            neighbour_ids: Arc::default(),
            neighbours: Arc::new(Neighbours::new()),
            route_count: 0,
        };
        let (rules, free_ids) = ([false, true].map(Rule::defaults), (1..=MAX_NEIGHBOURS as NeighbourId).collect());
        Self { next, tables: Tables::default(), rules, free_ids, lost_neighbours: 0, is_changed: true }
    }

    /// Replaces all links, with their addresses and settings.
    pub fn set_links(&mut self, mut links: Vec<Link>) {
        links.sort_by_key(|link| link.index);
        if self.next.links().eq(&links) {
            return;
        }
        let mut interfaces = self.next.interfaces().to_vec();
        for interface in &mut interfaces {
            let link = links.iter().find(|link| link.attachment == Some((interface.port, interface.vlan)));
            interface.link = link.cloned().unwrap_or_else(|| Link { name: interface.name.clone(), ..Link::default() });
        }
        for link in &links {
            let Some((port, vlan @ 1..)) = link.attachment else { continue };
            if interfaces.iter().any(|ours| (ours.port, ours.vlan) == (port, vlan)) {
                continue;
            }
            let interface = Interface { port, vlan, link: link.clone() };
            if interfaces.len() < MAX_INTERFACES {
                interfaces.push(interface);
            } else if let Some(gone) = interfaces.iter_mut().find(|ours| ours.vlan != 0 && !ours.exists()) {
                *gone = interface;
            }
        }
        let old = std::mem::replace(&mut self.next.links, Arc::new(Links::new(links, interfaces)));
        let is_kept = self.next.interfaces().iter().zip(&old.interfaces).map(|(new, old)| new.index == old.index);
        let is_kept: Vec<_> = is_kept.collect();
        self.retain_neighbours(|interface, _| is_kept.get(usize::from(interface)) == Some(&true));
        self.is_changed = true;
    }

    /// Replaces one family's rules, which are in Linux's order.
    pub fn set_rules(&mut self, is_ipv6: bool, rules: Vec<Rule>) {
        let old = &mut self.rules[usize::from(is_ipv6)];
        if *old != rules {
            *old = rules;
            self.next.has_custom_rules |= !is_ipv6;
            self.is_changed = true;
        }
    }

    /// Replaces all nexthop objects. A group lists its members' next hops, and a blackhole has none.
    pub fn set_nexthops(&mut self, nexthops: impl IntoIterator<Item = (u32, Vec<NextHop>)>) {
        let nexthops: AHashMap<_, _> = nexthops.into_iter().collect();
        if *self.next.nexthops != nexthops {
            self.next.nexthops = Arc::new(nexthops);
            self.is_changed = true;
        }
    }

    pub fn nexthop(&self, id: u32) -> Option<&[NextHop]> {
        self.next.nexthops.get(&id).map(Vec::as_slice)
    }

    pub fn tables(&mut self) -> &mut Tables {
        &mut self.tables
    }

    /// Every distinct route, and perhaps some that only a snapshot still has.
    pub fn distinct_routes(&self) -> impl Iterator<Item = &RouteEntry> {
        self.tables.distinct()
    }

    pub fn set_tables(&mut self, tables: Tables) {
        (self.tables, self.is_changed) = (tables, true);
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.next.links()
    }

    pub fn interfaces(&self) -> &[Interface] {
        self.next.interfaces()
    }

    pub fn interface_of_link(&self, index: u32) -> Option<InterfaceId> {
        self.next.links.get(index)?.1
    }

    pub fn neighbours(&self) -> &Arc<Neighbours> {
        &self.next.neighbours
    }

    pub fn neighbour(&self, interface: InterfaceId, address: IpAddr) -> Option<NeighbourId> {
        self.next.neighbour(interface, address)
    }

    /// Sets or takes away a neighbour's MAC address. A known neighbour's changes at once in every snapshot, and a new one
    /// is in the next. Returns false if there are [`MAX_NEIGHBOURS`] already.
    pub fn set_neighbour(&mut self, interface: InterfaceId, address: IpAddr, mac: Option<[u8; 6]>) -> bool {
        if let Some(id) = self.neighbour(interface, address) {
            self.lost_neighbours += usize::from(mac.is_none());
            self.lost_neighbours -= usize::from(!self.next.neighbours.is_valid(id));
            self.next.neighbours.set(id, mac);
        } else if mac.is_some() {
            if self.free_ids.len() < SPARE_IDS && self.lost_neighbours > self.free_ids.len() {
                self.free_lost_ids();
            }
            let Some(id) = self.free_ids.pop_front() else { return false };
            self.next.neighbours.set(id, mac);
            Arc::make_mut(&mut self.next.neighbour_ids).insert(NeighbourKey(interface, address), id);
        }
        true
    }

    /// Takes away the MAC address of every neighbour that is not to be kept.
    pub fn retain_neighbours(&mut self, keep: impl Fn(InterfaceId, IpAddr) -> bool) {
        for &NeighbourKey(interface, address) in self.next.neighbour_ids.clone().keys() {
            if !keep(interface, address) {
                self.set_neighbour(interface, address, None);
            }
        }
    }

    fn free_lost_ids(&mut self) {
        let lost = Arc::make_mut(&mut self.next.neighbour_ids).extract_if(|_, id| !self.next.neighbours.is_valid(*id));
        self.free_ids.extend(lost.map(|(_, id)| id));
        (self.lost_neighbours, self.is_changed) = (0, true);
    }

    /// Whether a new snapshot would differ from this one.
    pub fn is_newer_than(&self, routes: &Routes) -> bool {
        self.is_changed
            || self.tables.is_changed
            || self.next.generation != routes.generation
            || !Arc::ptr_eq(&self.next.neighbour_ids, &routes.neighbour_ids)
    }

    /// Takes time in proportion to the rules, whatever the number of routes.
    pub fn snapshot(&mut self) -> Arc<Routes> {
        if std::mem::take(&mut self.is_changed) | std::mem::take(&mut self.tables.is_changed) {
            let next = &mut self.next;
            next.generation = next.generation.checked_add(1).unwrap_or(1);
            next.rules = [0, 1].map(|family| CompiledRule::all(&self.rules[family], &self.tables, family == 1).into());
            next.local_ipv4 = self.tables.trie(false, LOCAL_TABLE).cloned().unwrap_or_default();
            next.marks_matter = self.rules.iter().flatten().any(|rule| rule.mark_mask != 0);
            next.route_count = self.tables.len();
        }
        Arc::new(self.next.clone())
    }
}
