//! The routing tables, and how Linux orders the routes to one prefix.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use flowcache_packet::bits_of;
use ipnet::IpNet;

use crate::trie::Trie;

pub const MAIN_TABLE: u32 = 254;
pub const LOCAL_TABLE: u32 = 255;

/// In all tables of both families.
pub const MAX_ROUTES: usize = 4_000_000;

#[derive(Debug, thiserror::Error)]
#[error("there are more than {MAX_ROUTES} routes")]
pub struct TooManyRoutes;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RouteKind {
    #[default]
    Unicast,
    Local,
    Broadcast,
    Anycast,
    Multicast,
    Blackhole,
    Unreachable,
    Prohibit,
    Throw,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NextHop {
    /// Linux's index.
    pub link: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u32,
    /// By a lightweight tunnel, which only Linux can do.
    pub is_encapsulated: bool,
    pub is_dead: bool,
}

impl NextHop {
    pub fn new(link: u32, gateway: Option<IpAddr>) -> Self {
        Self { link, gateway, weight: 1, is_encapsulated: false, is_dead: false }
    }

    fn is_same(&self, other: &Self) -> bool {
        (self.link, self.gateway, self.is_encapsulated) == (other.link, other.gateway, other.is_encapsulated)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Hops(Vec<NextHop>),
    /// The id of a nexthop object.
    Object(u32),
}

impl Default for Via {
    fn default() -> Self {
        Self::Hops(Vec::new())
    }
}

/// A route, without its table and prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteEntry {
    pub kind: RouteKind,
    pub via: Via,
    pub metric: u32,
    /// IPv6's router preference, from -1 for low to 1 for high.
    pub preference: i8,
    pub mtu: Option<u16>,
    pub preferred_source: Option<IpAddr>,
    pub scope: u8,
    /// A digest of whatever else tells two IPv4 routes apart, such as who added them.
    pub identity: u64,
}

impl RouteEntry {
    pub fn unicast(link: u32, gateway: Option<IpAddr>) -> Self {
        Self { via: Via::Hops(vec![NextHop::new(link, gateway)]), ..Self::default() }
    }

    /// Its own next hops, of which a route by a nexthop object has none.
    pub fn hops(&self) -> &[NextHop] {
        match &self.via {
            Via::Hops(hops) => hops,
            Via::Object(_) => &[],
        }
    }

    /// Whether Linux takes two routes to one prefix for the same. IPv6 adds and deletes a route's next hops one by one.
    fn is_same(&self, other: &Self, is_ipv6: bool) -> bool {
        let (ours, theirs) = (self.hops(), other.hops());
        let is_same_way = if ours.is_empty() || theirs.is_empty() {
            self.via == other.via
        } else if is_ipv6 {
            ours.iter().any(|hop| theirs.iter().any(|other| hop.is_same(other)))
        } else {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| a.is_same(b) && a.weight == b.weight)
        };
        let details = |route: &Self| (route.kind, route.mtu, route.preferred_source, route.scope, route.identity);
        is_same_way && self.metric == other.metric && (is_ipv6 || details(self) == details(other))
    }

    fn has_gateway(&self) -> bool {
        self.hops().iter().any(|hop| hop.gateway.is_some())
    }
}

/// Where a new route goes among those of its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    First,
    Last,
    /// In place of the first.
    Replace,
    /// In place of them all.
    Only,
}

/// The routes to one prefix, by metric.
pub(crate) type Candidates = Arc<Vec<RouteEntry>>;

pub(crate) fn key(address: u128, is_ipv6: bool) -> u128 {
    if is_ipv6 { address } else { address << 96 }
}

#[derive(Default)]
pub struct Tables {
    tries: AHashMap<(bool, u32), Trie<Candidates>>,
    /// One copy of each list, since a million prefixes go only a few ways.
    shared: AHashSet<Candidates>,
    shared_after_sweep: usize,
    len: usize,
    pub(crate) is_changed: bool,
}

impl Tables {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds a route, or updates it if it is there.
    pub fn add(&mut self, table: u32, to: IpNet, route: RouteEntry, placement: Placement) -> Result<(), TooManyRoutes> {
        let is_ipv6 = to.addr().is_ipv6();
        let mut routes = self.routes_to(table, to).to_vec();
        let start = routes.partition_point(|other| other.metric < route.metric);
        let end = routes.partition_point(|other| other.metric <= route.metric);
        let find = |test: &dyn Fn(&RouteEntry) -> bool| (start..end).find(|&index| test(&routes[index]));
        let same = find(&|other| other.is_same(&route, is_ipv6));
        let replaced = match placement {
            Placement::Replace if is_ipv6 => find(&|old| old.has_gateway() == route.has_gateway()).or(find(&|_| true)),
            Placement::Replace | Placement::Only => same.or(find(&|_| true)),
            Placement::First | Placement::Last => same,
        };
        match replaced {
            Some(_) if placement == Placement::Only => drop(routes.splice(start..end, [route])),
            Some(index) => routes[index] = route,
            None if self.len == MAX_ROUTES => return Err(TooManyRoutes),
            None => routes.insert(if placement == Placement::First { start } else { end }, route),
        }
        self.store(table, to, routes);
        Ok(())
    }

    /// Deletes a route if it is there. Of an IPv6 route, only the given next hops go.
    pub fn delete(&mut self, table: u32, to: IpNet, route: &RouteEntry) {
        let is_ipv6 = to.addr().is_ipv6();
        let mut routes = self.routes_to(table, to).to_vec();
        let Some(index) = routes.iter().position(|other| other.is_same(route, is_ipv6)) else { return };
        if let Via::Hops(hops) = &mut routes[index].via {
            hops.retain(|hop| !route.hops().iter().any(|gone| gone.is_same(hop)));
        }
        if routes[index].hops().is_empty() {
            routes.remove(index);
        }
        self.store(table, to, routes);
    }

    pub(crate) fn distinct(&self) -> impl Iterator<Item = &RouteEntry> {
        self.shared.iter().filter(|routes| Arc::strong_count(routes) > 1).flat_map(|routes| routes.iter())
    }

    pub fn routes_to(&self, table: u32, to: IpNet) -> &[RouteEntry] {
        let is_ipv6 = to.addr().is_ipv6();
        let routes =
            self.trie(is_ipv6, table).and_then(|trie| trie.get(key(bits_of(to.addr()), is_ipv6), to.prefix_len()));
        routes.map_or(&[], |routes| routes)
    }

    pub(crate) fn trie(&self, is_ipv6: bool, table: u32) -> Option<&Trie<Candidates>> {
        self.tries.get(&(is_ipv6, table))
    }

    fn store(&mut self, table: u32, to: IpNet, routes: Vec<RouteEntry>) {
        let old = self.routes_to(table, to);
        if old == routes {
            return;
        }
        self.len = self.len - old.len() + routes.len();
        self.is_changed = true;
        let (is_ipv6, routes) = (to.addr().is_ipv6(), (!routes.is_empty()).then(|| self.share(routes)));
        let trie = self.tries.entry((is_ipv6, table)).or_default();
        trie.set(key(bits_of(to.addr()), is_ipv6), to.prefix_len(), routes);
        if trie.is_empty() {
            self.tries.remove(&(is_ipv6, table));
        }
    }

    fn share(&mut self, mut routes: Vec<RouteEntry>) -> Candidates {
        if let Some(shared) = self.shared.get(&routes) {
            return shared.clone();
        }
        if self.shared.len() > 2 * self.shared_after_sweep {
            self.shared.retain(|routes| Arc::strong_count(routes) > 1);
            self.shared_after_sweep = self.shared.len();
        }
        routes.shrink_to_fit();
        let routes = Arc::new(routes);
        self.shared.insert(routes.clone());
        routes
    }
}
