//! Chooses a new connection's tuple among those that a NAT statement allows, as Linux does.

use std::ops::RangeInclusive;

use flowcache_packet::tuple::{DESTINATION, SOURCE};
use flowcache_packet::{Key, Tuple, jhash2};
use flowcache_rules::Nat;

/// How many ports in a row are tried first. Each later run is half as long, and starts at a random port too.
const FIRST_RUN: u32 = 128;

/// The tuple with its destination translated. That need not be free, since its source is still to be chosen.
pub fn destination(nat: &Nat, key: &Key, mut tuple: Tuple, random: &mut fastrand::Rng) -> Tuple {
    tuple.addresses[DESTINATION] = address(nat, &tuple, DESTINATION, key.is_ipv6());
    if let Some([low, high]) = nat.ports.filter(|_| key.has_transport_ports()) {
        let (ports, port) = (ordered(low, high), &mut tuple.ports[DESTINATION]);
        if nat.is_random || !ports.contains(port) {
            *port = random.u16(ports);
        }
    }
    tuple
}

/// The tuple with its source translated so that it `is_free`, if one can be found. Without a statement, only a clash
/// changes its port.
#[inline]
pub fn source(
    nat: Option<&Nat>,
    key: &Key,
    mut tuple: Tuple,
    random: &mut fastrand::Rng,
    is_free: impl Fn(&Tuple) -> bool,
) -> Option<Tuple> {
    let (port, is_random) = (tuple.ports[SOURCE], nat.is_some_and(|nat| nat.is_random));
    let allowed = nat.and_then(|nat| nat.ports).filter(|_| key.has_ports()).map(|[low, high]| ordered(low, high));
    let is_allowed = allowed.as_ref().is_none_or(|ports| ports.contains(&port));
    if let Some(nat) = nat {
        let own = tuple.addresses[SOURCE];
        let is_in_pool = nat.addresses.is_some_and(|[low, high]| (low..=high).contains(&own));
        if is_in_pool && is_allowed && !is_random && is_free(&tuple) {
            return Some(tuple);
        }
        tuple.addresses[SOURCE] = address(nat, &tuple, SOURCE, key.is_ipv6());
    }
    if !key.has_ports() || (is_allowed && !is_random) {
        if is_free(&tuple) {
            return Some(tuple);
        }
        key.has_ports().then_some(())?;
    }
    let ports = allowed.unwrap_or(match port {
        _ if !key.has_transport_ports() => 0..=u16::MAX,
        ..512 => 1..=511,
        512..1024 => 600..=1023,
        _ => 1024..=u16::MAX,
    });
    search(ports, random, |port| Some(Tuple { ports: [port, tuple.ports[DESTINATION]], ..tuple }).filter(&is_free))
}

#[inline(never)]
fn search(
    ports: RangeInclusive<u16>,
    random: &mut fastrand::Rng,
    take: impl Fn(u16) -> Option<Tuple>,
) -> Option<Tuple> {
    let count = ports.len() as u32;
    let mut run = count.min(FIRST_RUN);
    loop {
        let first = random.u32(..count);
        let found = (first..first + run).find_map(|offset| take(ports.start() + (offset % count) as u16));
        if found.is_some() || run == count || run < 16 {
            return found;
        }
        run /= 2;
    }
}

fn ordered(one: u16, other: u16) -> RangeInclusive<u16> {
    one.min(other)..=one.max(other)
}

/// The address for one end. A client gets the same one of a pool for all its connections to one server, or with `persistent`
/// to any.
#[inline]
fn address(nat: &Nat, tuple: &Tuple, end: usize, is_ipv6: bool) -> u128 {
    match nat.addresses {
        None => tuple.addresses[end],
        Some([low, high]) if nat.is_prefix => low & !(low ^ high) | tuple.addresses[end] & (low ^ high),
        Some([low, high]) if low == high => low,
        Some(pool) => from_pool(pool, nat.is_persistent, tuple, end, is_ipv6),
    }
}

/// Linux works on the 32-bit words of an address, and hashes them as they lie in memory.
#[inline(never)]
fn from_pool(pool: [u128; 2], is_persistent: bool, tuple: &Tuple, end: usize, is_ipv6: bool) -> u128 {
    let words = |address: u128| {
        let aligned = if is_ipv6 { address } else { address << 96 };
        [96, 64, 32, 0].map(|shift| (aligned >> shift) as u32)
    };
    let ([low, high], [source, destination], count) =
        (pool.map(words), tuple.addresses.map(words), if is_ipv6 { 4 } else { 1 });
    let mut hash = jhash2(&source.map(u32::to_be), if is_persistent { 0 } else { destination[count - 1].to_be() });
    let (mut chosen, mut is_below_high) = (0, false);
    for index in 0..count {
        let (least, span) = match is_below_high {
            true => (0, u32::MAX),
            false => (low[index], high[index].wrapping_sub(low[index]).wrapping_add(1)),
        };
        let word = least.wrapping_add(((u64::from(hash) * u64::from(span)) >> 32) as u32);
        (chosen, is_below_high) = (chosen << 32 | u128::from(word), is_below_high || word != high[index]);
        if !is_persistent {
            hash ^= if end == DESTINATION { word } else { destination[index] }.to_be();
        }
    }
    chosen
}
