//! Gives each copy of a trace its own hosts. No two share an address, and neighbours mostly stay neighbours.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ahash::{AHashMap, AHashSet};
use anyhow::{Result, ensure};
use flowcache_packet::KeyHasher;

/// Over all copies. Even the IPv4 multicast range stays seven-eighths free.
const MAX_HOSTS: usize = 1 << 25;

pub struct Hosts {
    places: AHashMap<IpAddr, usize>,
    /// For each copy, for each address.
    masks: Vec<u32>,
}

impl Hosts {
    pub fn new(addresses: AHashSet<IpAddr>, copies: usize, seed: u64) -> Result<Self> {
        let count = addresses.len();
        ensure!(
            count.saturating_mul(copies) <= MAX_HOSTS,
            "the trace has {count} addresses, so it can be amplified at most {} times",
            MAX_HOSTS / count
        );
        // In order, so that the result depends on the seed alone.
        let originals: BTreeSet<IpAddr> = addresses.iter().copied().collect();
        let (mut taken, hasher) = (addresses, KeyHasher::new(seed));
        let mut masks = vec![0; count];
        for copy in 1..copies as u128 {
            masks.extend(originals.iter().filter_map(|&address| {
                let draw = |attempt: u128| hasher.hash_pair(network(address), 1 << 127 | copy << 64 | attempt) as u32;
                (0..u128::MAX).map(draw).find(|&mask| is_like(address, mask) && taken.insert(masked(address, mask)))
            }));
        }
        Ok(Self { places: originals.into_iter().zip(0..).collect(), masks })
    }

    pub fn image(&self, address: IpAddr, copy: usize) -> IpAddr {
        self.places.get(&address).map_or(address, |place| masked(address, self.masks[copy * self.places.len() + place]))
    }
}

/// The /16 or /48 whose hosts move together.
fn network(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => (address.to_bits() >> 16).into(),
        IpAddr::V6(address) => address.to_bits() >> 80,
    }
}

/// Keeps the leading bits that tell what kind of address it is.
fn masked(address: IpAddr, mask: u32) -> IpAddr {
    match address {
        IpAddr::V4(group) if group.is_multicast() => Ipv4Addr::from(group.to_bits() ^ (mask >> 4)).into(),
        IpAddr::V4(host) => Ipv4Addr::from(host.to_bits() ^ mask).into(),
        IpAddr::V6(address) => Ipv6Addr::from(address.to_bits() ^ (u128::from(mask) << 80)).into(),
    }
}

/// Whether the mask turns no IPv4 host into a group or a reserved address.
fn is_like(address: IpAddr, mask: u32) -> bool {
    match masked(address, mask) {
        IpAddr::V4(image) => address.is_multicast() || matches!(image.octets()[0], 1..=126 | 128..=223),
        IpAddr::V6(_) => true,
    }
}
