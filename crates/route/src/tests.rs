//! What Linux cannot be asked about. `flowcache-netlink`'s tests compare the answers themselves with Linux's.

use std::collections::BTreeMap;
use std::net::IpAddr;

use flowcache_packet::{address_of, bits_of};

use crate::trie::Trie;
use crate::*;

const MAC: [u8; 6] = [2, 3, 4, 5, 6, 7];

fn two_ports() -> Rib {
    let mut rib = Rib::new(2);
    rib.set_links(vec![Link::port(0, "lan"), Link::port(1, "wan")]);
    rib
}

fn host(number: u32) -> IpAddr {
    address_of((0x0a00_0000 + number).into(), false)
}

fn route(routes: &Routes, source: IpAddr, destination: IpAddr) -> Route {
    let (source, destination) = (bits_of(source), bits_of(destination));
    routes.route(&Query { source, destination, is_ipv6: false, in_interface: 0, mark: 0 })
}

#[test]
fn the_trie_and_its_old_copies_match_as_a_list_does() {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<u128> = (0..24).map(|_| random.u128(..) >> random.u32(..128)).collect();
    let cut = |key: u128, length: u8| key & !u128::MAX.checked_shr(length.into()).unwrap_or(0);
    let (mut trie, mut list, mut copies) = (Trie::default(), BTreeMap::new(), Vec::new());
    for step in 0..3000 {
        let (key, length) = (keys[random.usize(..keys.len())], random.u8(..=128));
        let value = random.bool().then_some(step);
        trie.set(key, length, value);
        list.insert((length, cut(key, length)), value);
        assert_eq!(trie.get(key, length), value.as_ref());
        if step % 300 == 0 {
            copies.push((trie.clone(), list.clone()));
        }
    }
    for (trie, list) in &copies {
        for _ in 0..300 {
            let (key, limit) = (keys[random.usize(..keys.len())] ^ 1 << random.u32(..128), random.u8(..140));
            let mut shorter = (0..limit.min(129)).rev();
            let expected = shorter.find_map(|length| Some((length, list.get(&(length, cut(key, length)))?.as_ref()?)));
            assert_eq!(trie.longest_match(key, limit), expected);
        }
    }
    list.keys().for_each(|&(length, key)| trie.set(key, length, None));
    assert!(trie.is_empty());
}

#[test]
fn only_a_changed_answer_makes_a_new_generation() {
    let mut rib = two_ports();
    let add = |rib: &mut Rib| {
        let entry = RouteEntry::unicast(Link::index_of_port(1), Some(host(1)));
        rib.tables().add(MAIN_TABLE, "0.0.0.0/0".parse().unwrap(), entry, Placement::Last).unwrap();
    };
    let before = rib.snapshot();
    add(&mut rib);
    let after = rib.snapshot();
    assert!(before.generation() != 0 && before.generation() != after.generation());
    assert_eq!(route(&before, host(7), host(8)), Route::Drop(DropReason::NoRoute));
    assert_eq!(route(&after, host(7), host(8)), Route::Forward { interface: 1, next_hop: host(1), mtu: 1500 });

    add(&mut rib);
    rib.set_links(after.links().cloned().collect());
    assert!(!rib.is_newer_than(&after));
    rib.set_neighbour(1, host(1), Some(MAC));
    assert!(rib.is_newer_than(&after));
    assert_eq!(rib.snapshot().generation(), after.generation());
}

#[test]
fn multipath_shares_by_weight() {
    let mut rib = two_ports();
    let hops = [1, 3].map(|weight| NextHop { weight, ..NextHop::new(Link::index_of_port(1), Some(host(weight))) });
    let entry = RouteEntry { via: Via::Hops(hops.into()), ..RouteEntry::default() };
    rib.tables().add(MAIN_TABLE, "0.0.0.0/0".parse().unwrap(), entry, Placement::Last).unwrap();
    let (routes, light) = (rib.snapshot(), Route::Forward { interface: 1, next_hop: host(1), mtu: 1500 });
    let by_source = (0..4000).filter(|&n| route(&routes, host(n), host(9)) == light).count();
    let by_destination = (0..4000).filter(|&n| route(&routes, host(9), host(n)) == light).count();
    assert!((900..1100).contains(&by_source) && (900..1100).contains(&by_destination), "{by_source} {by_destination}");
}

#[test]
fn a_neighbour_is_marked_by_use_and_changes_under_a_snapshot() {
    let mut rib = two_ports();
    rib.set_neighbour(1, host(1), Some(MAC));
    let routes = rib.snapshot();
    let id = routes.neighbour(1, host(1)).unwrap();
    let marked = flowcache_packet::forwarding::LinkAddress::new(MAC, 0);
    assert_eq!(
        (routes.macs().if_marked(id), routes.mac(id), routes.macs().if_marked(id)),
        (None, Some(MAC), Some(marked))
    );
    assert_eq!([rib.neighbours().take_used(id), rib.neighbours().take_used(id)], [true, false]);
    rib.set_neighbour(1, host(1), None);
    assert_eq!((routes.mac(id), routes.macs().if_marked(id), routes.mac(0)), (None, None, None));
    rib.set_neighbour(1, host(1), Some([8; 6]));
    assert_eq!(routes.mac(id), Some([8; 6]));
}

#[test]
fn neighbour_ids_are_limited_and_reused_only_in_a_new_generation() {
    let mut rib = two_ports();
    assert!((0..MAX_NEIGHBOURS as u32).all(|number| rib.set_neighbour(0, host(number), Some(MAC))));
    assert!(!rib.set_neighbour(1, host(0), Some(MAC)));
    let full = rib.snapshot();
    rib.set_neighbour(0, host(5), None);
    assert!(rib.set_neighbour(1, host(0), Some(MAC)));
    let next = rib.snapshot();
    assert_eq!((next.neighbour(1, host(0)), next.neighbour(0, host(5))), (full.neighbour(0, host(5)), None));
    assert_ne!(next.generation(), full.generation());
}

#[test]
fn a_vlan_interface_keeps_its_id() {
    let mut rib = two_ports();
    let mut with_vlans = |vlans: &[u16]| {
        let vlan = |&vlan: &u16| Link { index: 9 + u32::from(vlan), attachment: Some((1, vlan)), ..Link::port(1, "v") };
        rib.set_links(vlans.iter().map(vlan).chain([Link::port(0, "lan"), Link::port(1, "wan")]).collect());
        let routes = rib.snapshot();
        [0, 2, 10, 20, 300].map(|vlan| routes.interface_of(1, vlan))
    };
    assert_eq!(with_vlans(&[10, 20]), [Some(1), None, Some(2), Some(3), None]);
    assert_eq!(with_vlans(&[2, 20]), [Some(1), Some(4), None, Some(3), None]);
    assert_eq!(with_vlans(&Vec::from_iter(1..=300)), [Some(1), Some(4), Some(2), Some(3), None]);
    assert_eq!(with_vlans(&[20, 300]), [Some(1), None, None, Some(3), Some(2)]);
}
