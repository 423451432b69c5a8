//! What came in to a Linux router is replayed under its ruleset, and the same bytes must leave.
//!
//! A replay cannot adopt Linux's free choices, so no statement has any, and no two clients have the same port.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;

use super::judge::{Fate, ends};
use super::network::*;
use super::reference::Reference;
use super::{rulesets, trial};
use crate::common::{flowcache, has_programs, has_root, json};
use crate::compare::describe;
use crate::ip::{ICMP, ICMPV6, Layout};
use crate::traffic::routed::{Conversation, Turn};
use crate::trial::{LONG, TIMEOUTS};
use crate::{exceptions, pcap, seed};

const CONVERSATIONS: u16 = 300;
/// A server that opened a connection might clash with the one that it has just answered.
const ONLY_CLIENTS_OPEN: &str = "table inet trial { chain opening {
    type filter hook prerouting priority -199; meta l4proto { tcp, udp } ct state new th sport < 10000 drop
}; }\n";

fn addresses(datagram: &[u8]) -> [IpAddr; 2] {
    Layout::of(datagram).unwrap().ends
}

/// It would open a connection too.
fn is_query(datagram: &[u8]) -> bool {
    let Layout { protocol, transport, .. } = Layout::of(datagram).unwrap();
    matches!((protocol, datagram.get(transport)), (ICMP, Some(8 | 13 | 15 | 17)) | (ICMPV6, Some(128)))
}

/// The link that a replay takes a datagram to have come by.
fn side_of(datagram: &[u8]) -> u8 {
    match place_of(addresses(datagram)[0]).0 {
        BRANCH => LAN,
        link @ (LAN | DMZ | BACKUP) => link,
        _ => WAN,
    }
}

/// Each datagram, with what Linux did.
fn converse(linux: &mut Reference, random: &mut Rng) -> Vec<(Turn, Fate)> {
    let mut turns = Vec::new();
    for number in 0..CONVERSATIONS {
        let mut cast = trial::cast(random);
        cast.ports[0] = 10_000 + number;
        if cast.is_spoofed || place_of(cast.hosts[1]).0 == OTHER {
            continue;
        }
        let (client, mut conversation, mut first) = (cast.hosts[0], Conversation::new(random, cast), None);
        while let Some(turn) = conversation.next(random) {
            let is_clients = addresses(&turn.datagram)[0] == client;
            if side_of(&turn.datagram) != turn.link || (!is_clients && is_query(&turn.datagram)) {
                continue;
            }
            let sent = turn.pieces.iter().flat_map(|piece| linux.route(turn.link, &framed(turn.link, piece))).collect();
            let fate = Fate { sent, ..Fate::default() };
            let whole = fate.whole();
            turns.push((turn, fate));
            let Some((port, frame)) = whole else { continue };
            // An invalid packet leaves untranslated. A replay would take its answer for one that was captured on the inside.
            if is_clients && *first.get_or_insert(ends(&frame[14..])) != ends(&frame[14..]) {
                break;
            }
            conversation.hear(random, port, &frame[14..]);
        }
    }
    turns
}

/// What became of each datagram that was written, by its place.
fn replay(rules: &str, turns: &[(Turn, Fate)]) -> BTreeMap<usize, Fate> {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let pieces = (1..)
        .zip(turns)
        .flat_map(|(time, (turn, _))| turn.pieces.iter().map(move |piece| (Duration::from_millis(time), &piece[..])));
    pcap::write(path("in").as_ref(), pieces);
    let timeouts: String = TIMEOUTS.iter().map(|(name, _)| format!("{name} = '{}s'\n", LONG.as_secs())).collect();
    std::fs::write(path("config"), format!("labels = false\nfirewall.checksums = true\n[timeouts]\n{timeouts}"))
        .unwrap();
    std::fs::write(path("rules"), rules).unwrap();
    let mut line = "replay --json --max-flows 10k --side wan=rest".to_string();
    for (flag, name) in [("", "in"), ("--config", "config"), ("--rules", "rules"), ("--write", "out")] {
        line += &format!(" {flag} {}", path(name));
    }
    for (link, networks) in [(LAN, &[LAN, BRANCH][..]), (WAN, &[]), (DMZ, &[DMZ]), (BACKUP, &[BACKUP])] {
        let name = LINKS[usize::from(link)];
        let prefixes: Vec<_> = networks.iter().flat_map(|&it| FAMILIES.map(|family| family.prefix(it, 0))).collect();
        line.extend((link != WAN).then(|| format!(" --side {name}={}", prefixes.join(","))));
        line.extend(FAMILIES.map(|family| format!(" --address {name}={}", family.prefix(link, OWN))));
    }
    json(&flowcache(&Vec::from_iter(line.split_whitespace())));
    let mut fates = BTreeMap::<_, Fate>::new();
    for record in pcap::read(path("out").as_ref()).unwrap() {
        fates.entry(record.time.as_millis() as usize - 1).or_default().sent.push((0, record.frame));
    }
    fates
}

/// Returns how many datagrams Linux translated.
fn compare(seed: u64) -> usize {
    let (mut linux, random) = (Reference::plain(), &mut Rng::with_seed(seed));
    let rules = linux.load(&(rulesets::generate(random, rulesets::Purpose::Replay).text + ONLY_CLIENTS_OPEN));
    let turns = converse(&mut linux, random);
    let (ours, mut translated) = (replay(&rules, &turns), 0);
    let (mut story, mut differences) = (Vec::new(), Vec::new());
    let forwarded = |fate: &Fate| fate.whole().map(|(_, frame)| frame[14..].to_vec());
    for (index, (turn, fate)) in turns.iter().enumerate() {
        let both = [forwarded(fate), ours.get(&index).and_then(forwarded)];
        translated +=
            usize::from(both[0].as_ref().is_some_and(|theirs| addresses(theirs) != addresses(&turn.datagram)));
        let [theirs, own] = both.each_ref().map(|datagram| datagram.as_deref().map(describe));
        story.push(format!("{}\n  Linux: {theirs:?}\n  replay: {own:?}\n", describe(&turn.datagram)));
        differences.extend((both[0] != both[1]).then_some(index));
    }
    if differences.len() > exceptions::allowance(turns.len()) {
        let story = story[differences[0].saturating_sub(trial::HISTORY)..=differences[0]].concat();
        panic!("seed {seed}: {} datagrams differ, and first the last of these\n{story}{rules}", differences.len());
    }
    translated
}

#[test]
fn a_replay_translates_as_linux_does() {
    if !has_root() || !has_programs(&["ip", "tc", "nft", "sysctl"]) {
        return;
    }
    // A trial's namespace ends with its thread.
    let run = |seed| std::thread::spawn(move || compare(seed)).join();
    let translated: Vec<_> = (seed(0)..seed(super::trials(4))).map(run).collect();
    assert!(translated.into_iter().map(Result::unwrap).sum::<usize>() > 500);
}
