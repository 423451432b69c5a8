//! Cached verdicts, wildcards and the fast path give what evaluating the rules for every packet does.

use flowcache_conntrack::Status;
use flowcache_packet::build::{in_udp, in_vxlan, summed, tagged};

use super::invariants::{RULES, frames, traffic};
use super::*;

const RULESETS: [&str; 6] = [
    RULES,
    "ip saddr 10.0.2.0/25 drop\nip6 saddr fd00::100/120 drop\nct state established counter accept\naccept",
    "udp dport 53 limit rate 2/second counter accept\ntcp sport 80 log accept\nct state new accept",
    "ct state invalid accept\nct direction reply udp sport 80 reject\ncounter accept",
    "meta nfproto ipv6 iifname wan counter drop\nct state vmap { established : accept, invalid : drop }\noifname wan accept",
    "ct state established ip daddr 10.0.1.0/25 meta l4proto tcp reject with tcp reset\nvlan id 7 udp dport 53 drop\naccept",
];

/// Each ruleset in turn, with some small changes before the next, which leave most flows their memos' successors.
fn rulesets() -> impl Iterator<Item = String> {
    let block = |host: u8| format!("ip saddr {{ 10.0.0.{host}, 10.0.1.{host} }} drop\nip6 daddr fd00::{host} drop");
    let amended = move |rules: &'static &str| [4, 4, 8, 12].map(|host| format!("{}\n{rules}", block(host)));
    RULESETS.iter().cycle().flat_map(amended)
}

/// Gives each conversation its own tags and tunnels, and spoils a few checksums.
fn wrapped(bytes: Vec<u8>, random: &mut fastrand::Rng) -> Vec<u8> {
    let (key, bytes) = (build::parse(&bytes).key, summed(bytes));
    let mut bytes = match (key.low_address(false) ^ key.low_address(true)) % 7 {
        0 | 1 => bytes,
        2 => tagged(&bytes, 7),
        3 => tagged(&tagged(&bytes, 7), 8),
        4 => summed(in_vxlan(&bytes, 42)),
        5 => summed(in_udp(2152, &[0x30, 0xff, 0, 0, 0, 0, 0, 1], &bytes[14..])),
        _ => summed(in_vxlan(&summed(in_vxlan(&tagged(&bytes, 7), 0)), 9)),
    };
    if random.u8(..40) == 0 {
        let place = random.usize(..bytes.len().min(120));
        bytes[place] ^= 1 << random.u8(..8);
    }
    bytes
}

/// Everything that a run shows, when every so often it changes its rules and kills some flows.
fn outcome(frames: &[Frame], settings: &Settings, is_cached: bool) -> impl PartialEq + use<> {
    // Neither rule decides anything, but a limit caches no verdict, and so keeps packets off the fast path.
    let preamble =
        if is_cached { "ct state untracked drop" } else { "limit rate 1000000/second ct state untracked drop" };
    let mut texts = rulesets().map(|rules| format!("{preamble}\n{rules}"));
    let (mut rig, mut seen, mut logged) = (Rig::new(settings, texts.next().as_deref()), Vec::new(), 0);
    for (frames, text) in frames.chunks(400).zip(texts) {
        let verdicts: Vec<_> = frames.chunks(BURST).map(|frames| rig.burst(frames)).collect();
        let mut rules = rig.reload(&text);
        logged += std::iter::from_fn(|| rules.evaluator.next_log()).count() as u64 + rules.evaluator.logs_suppressed();
        seen.push((verdicts, rules.evaluator.hits(), rules.evaluator.counters(), logged));
        for slot in rig.engine.table().used().step_by(17) {
            if rig.engine.table()[slot].status.has(Status::OPEN) {
                rig.engine.kill(slot, rig.now);
            }
        }
    }
    let counts = rig.finish();
    assert!(logged > 0 && counts.accepted > counts.packets / 4 && counts.replies > 0);
    // The fast path shows its packets to the classifier a little later.
    let records: Vec<_> = rig.records.iter().map(|record| Record { app: None, ..*record }).collect();
    (seen, counts.drops, counts.faults, rig.emitted, records)
}

#[test]
fn cached_verdicts_change_nothing_across_reloads_and_kills_whatever_carries_the_packets() {
    let (mut traffic, mut random, mut settings) = (traffic(4), fastrand::Rng::with_seed(1), settings());
    traffic.iter_mut().for_each(|(bytes, ..)| *bytes = wrapped(std::mem::take(bytes), &mut random));
    for (decap, checksums, is_keyed) in [("none", true, true), ("all", true, true), ("all", false, false)] {
        let (decap, tunnel_checksums) = (decap.parse().unwrap(), checksums);
        settings.keying = Keying { decap, tunnel_checksums, vlan: is_keyed, tunnel_id: is_keyed, ..Keying::default() };
        settings.tracker.checksums = checksums;
        let [evaluated, cached] = [false, true].map(|is_cached| outcome(&frames(&traffic), &settings, is_cached));
        assert!(evaluated == cached, "{:?}", settings.keying);
    }
}
