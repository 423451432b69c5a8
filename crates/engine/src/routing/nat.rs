//! Chooses a new connection's tuple among those that a NAT statement allows, as Linux does.

use std::ops::RangeInclusive;

use flowcache_packet::tuple::{DESTINATION, SOURCE};
use flowcache_packet::{Key, Tuple, jhash2};
use flowcache_rules::Nat;

/// How many ports in a row are tried first. Each later run is half as long, and starts at a random port too.
const FIRST_RUN: u32 = 128;

/// The tuple with its destination translated. A range gives its first port that `is_free`, or else its last: the source is
/// still to be chosen, and can make up for that.
pub fn destination(
    nat: &Nat,
    key: &Key,
    mut tuple: Tuple,
    random: &mut fastrand::Rng,
    is_free: impl Fn(&Tuple) -> bool,
) -> Tuple {
    tuple.addresses[DESTINATION] = address(nat, &tuple, DESTINATION, key.is_ipv6());
    let Some([low, high]) = nat.ports.filter(|_| key.has_transport_ports()) else { return tuple };
    let (ports, with_port) = (ordered(low, high), |port| Tuple { ports: [tuple.ports[SOURCE], port], ..tuple });
    if low == high || nat.is_random {
        return with_port(random.u16(ports));
    }
    let own = Some(tuple.ports[DESTINATION]).filter(|port| ports.contains(port));
    let mut candidates = own.into_iter().chain(ports.clone().take(FIRST_RUN as usize)).map(with_port);
    candidates.find(is_free).unwrap_or(with_port(*ports.end()))
}

/// The tuple with its source translated so that it `is_free`, if one can be found. Without a statement, only a clash
/// changes its port. `earlier` gives the source's present mapping near an address.
#[inline(always)]
pub fn source(
    nat: Option<&Nat>,
    key: &Key,
    mut tuple: Tuple,
    random: &mut fastrand::Rng,
    is_free: impl Fn(&Tuple) -> bool,
    earlier: impl FnOnce(u128) -> Option<(u128, u16)>,
) -> Option<Tuple> {
    let (port, is_random) = (tuple.ports[SOURCE], nat.is_some_and(|nat| nat.is_random));
    let allowed = nat.and_then(|nat| nat.ports).filter(|_| key.has_ports()).map(|[low, high]| ordered(low, high));
    let allows = |port| allowed.as_ref().is_none_or(|ports| ports.contains(&port));
    let is_allowed = allows(port);
    if let Some(nat) = nat {
        let (own, usual) = (tuple.addresses[SOURCE], address(nat, &tuple, SOURCE, key.is_ipv6()));
        let [low, high] = nat.addresses.filter(|_| !nat.is_prefix).unwrap_or([usual; 2]);
        let fits = |&(address, port): &(u128, u16)| (low..=high).contains(&address) && allows(port);
        let mapping = match (own, port) {
            _ if is_random => None,
            own if fits(&own) => Some(own),
            _ => earlier(usual),
        };
        if let Some((address, port)) = mapping
            && fits(&(address, port))
        {
            let kept = tuple.with(SOURCE, &Tuple { addresses: [address; 2], ports: [port; 2] });
            if is_free(&kept) {
                return Some(kept);
            }
        }
        tuple.addresses[SOURCE] = usual;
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
    search(ports, random, move |port| Some(Tuple { ports: [port, tuple.ports[DESTINATION]], ..tuple }).filter(&is_free))
}

/// Whether a later connection from the same source would get this translation only by being told of it.
#[inline(always)]
pub fn is_worth_sharing(nat: &Nat, arriving: &Tuple, leaving: &Tuple) -> bool {
    let is_pool = !nat.is_prefix && !nat.is_persistent && nat.addresses.is_some_and(|[low, high]| low != high);
    !nat.is_random && (is_pool || arriving.ports[SOURCE] != leaving.ports[SOURCE])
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
#[inline(always)]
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
