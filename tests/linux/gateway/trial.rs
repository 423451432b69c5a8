//! One router's life: its traffic, and the changes of its routes, addresses and rules in between.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::IpAddr;

use fastrand::Rng;
use flowcache_packet::DropCause;
use strum::VariantArray;

use super::judge::{Agreement, Fate, Judge};
use super::network::*;
use super::reference::Reference;
use super::rulesets::{self, Purpose, Ruleset, SERVICES};
use super::workers::Workers;
use crate::compare::{describe, hex};
use crate::exceptions::is_lost_at_ingress;
use crate::ip::Layout;
use crate::traffic::routed::{Cast, Conversation, Turn};

const ROUNDS: usize = 4;
const DATAGRAMS_IN_A_ROUND: usize = 1200;
const AT_ONCE: usize = 30;
/// How many of a conversation's turns a story tells.
pub const HISTORY: usize = 8;

pub struct Trial {
    seed: u64,
    random: Rng,
    rules: Ruleset,
    linux: Reference,
    /// One worker, and several.
    gateways: [Workers; 2],
    judge: Judge,
    tally: BTreeMap<String, usize>,
    /// That of the first difference.
    story: Option<String>,
}

/// Who talks to whom. There are few hosts and ports, so that connections often clash.
pub fn cast(random: &mut Rng) -> Cast {
    let (family, remote) = (pick(random, &FAMILIES), random.u8(REMOTE));
    let clients = [
        (LAN, LAN),
        (LAN, LAN),
        (LAN, LAN),
        (BRANCH, LAN),
        (DMZ, DMZ),
        (REMOTE.start, WAN),
        (REMOTE.start, WAN),
        (WAN, WAN),
        (BACKUP, BACKUP),
    ];
    let (network, link) = pick(random, &clients);
    let mut client = family.host(network, random.u8(HOSTS));
    let server = match random.u8(..if matches!(link, LAN | DMZ) { 20 } else { 9 }) {
        0..3 => family.host(pick(random, &[WAN, WAN, WAN, LAN]), OWN),
        3..8 => family.host(pick(random, &[PUBLIC, PUBLIC, MAPPED, DMZ, LAN]), random.u8(HOSTS)),
        8 => family.host(pick(random, &[OTHER, BRANCH, WAN, BACKUP]), random.u8(HOSTS)),
        _ => family.host(pick(random, &[REMOTE.start, remote]), random.u8(HOSTS.start..HOSTS.start + 2)),
    };
    let is_spoofed = random.u8(..15) == 0 || client == server;
    if is_spoofed {
        let martians = family.either(
            ["127.0.0.1", "224.0.0.9", "0.0.0.0", "10.0.0.1", "10.0.0.255"],
            ["::1", "::", "ff0e::9", "fe80::9", "fec0::9"],
        );
        let strangers: [IpAddr; 3] =
            [family.host(DMZ, STRANGER), family.host(remote, STRANGER), pick(random, &martians).parse().unwrap()];
        client = pick(random, &strangers);
    }
    let port = match random.u8(..4) {
        0 => pick(random, &[53, 700, 5000, 5001]),
        1 | 2 => random.u16(4000..4004),
        _ => random.u16(1024..),
    };
    let bystander = family.host(REMOTE.start, 99);
    Cast { hosts: [client, server], ports: [port, pick(random, &SERVICES)], link, bystander, is_spoofed }
}

fn tell(name: &str, fate: &Fate) -> String {
    let mut text = format!("  {name}: {:?} {:?}\n", fate.hits, fate.cause);
    for (port, frame) in &fate.sent {
        writeln!(
            text,
            "    by {port}: {}\n      {} {}",
            describe(&frame[14..]),
            hex(frame, 14),
            hex(&frame[14..], 120)
        )
        .unwrap();
    }
    text
}

impl Trial {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (mut linux, rules) = (Reference::new(&mut random), rulesets::generate(&mut random, Purpose::First));
        let (text, routes) = (linux.load(&rules.text), linux.routes());
        let gateways = [1, 3].map(|count| Workers::new(count, seed + u64::from(count), &text, &routes));
        let (judge, tally) = Default::default();
        Self { seed, random, rules, linux, gateways, judge, tally, story: None }
    }

    pub fn run(mut self) -> (BTreeMap<String, usize>, Option<String>) {
        // The traffic depends on Linux's free choices, and the changes should not.
        let mut random = self.random.fork();
        let begin = |random: &mut Rng| {
            let cast = cast(random);
            (Conversation::new(random, cast), Vec::new())
        };
        let mut open: Vec<_> = (0..AT_ONCE).map(|_| begin(&mut random)).collect();
        for round in 0..ROUNDS {
            self.change(round);
            for _ in 0..DATAGRAMS_IN_A_ROUND {
                let (conversation, history) = &mut open[random.usize(..AT_ONCE)];
                let Some(turn) = conversation.next(&mut random) else {
                    (*conversation, *history) = begin(&mut random);
                    continue;
                };
                if let Some((port, frame)) = self.take(turn, history) {
                    conversation.hear(&mut random, port, &frame[14..]);
                }
            }
        }
        let [one, several] = self.gateways.each_ref().map(Workers::counts);
        self.count("fast_path", (one.packets - one.slow_path.iter().sum::<u64>()) as usize);
        self.count("between_workers", several.gateway.between_workers as usize);
        (self.tally, self.story)
    }

    fn change(&mut self, round: usize) {
        match round {
            1 => FAMILIES
                .into_iter()
                .for_each(|family| self.linux.ip(family, &[(); 3].map(|()| family.route(&mut self.random)).concat())),
            2 => {
                self.rules = rulesets::generate(&mut self.random, Purpose::Replacement);
                let text = self.linux.load(&self.rules.text);
                self.gateways.iter_mut().for_each(|gateway| gateway.load(&text));
            }
            3 => self.linux.renumber(pick(&mut self.random, &FAMILIES)),
            _ => {}
        }
        if round % 2 == 1 {
            let routes = self.linux.routes();
            self.gateways.iter_mut().for_each(|gateway| gateway.follow(&routes));
        }
    }

    fn count(&mut self, what: &str, count: usize) {
        *self.tally.entry(what.into()).or_default() += count;
    }

    /// Gives a datagram to every router, and returns the frame that Linux forwarded.
    fn take(&mut self, turn: Turn, history: &mut Vec<(Turn, Fate)>) -> Option<(u8, Vec<u8>)> {
        if turn.pieces.iter().any(|piece| is_lost_at_ingress(piece)) && self.rules.text.contains("hook ingress") {
            return None;
        }
        let frames: Vec<_> = turn.pieces.iter().map(|piece| framed(turn.link, piece)).collect();
        let sent = frames.iter().flat_map(|frame| self.linux.route(turn.link, frame)).collect();
        let linux = Fate { sent, hits: self.linux.hits(), ..Fate::default() };
        let (whole, mut ours) = (linux.whole(), Fate::default());
        for index in 0..self.gateways.len() {
            ours = self.give(index, turn.link, &frames);
            match self.judge.compare(&turn, &self.rules, &linux, &ours) {
                Ok(agreement) => {
                    if let (Agreement::Chosen, Some(own), Some(theirs)) = (agreement, ours.whole(), &whole) {
                        self.gateways[index].adopt(&own.1, &theirs.1);
                    }
                    self.count(&format!("{agreement:?}"), usize::from(index == 0));
                }
                Err(difference) => {
                    self.count("different", 1);
                    let (seed, workers) = (self.seed, self.gateways[index].len());
                    self.story.get_or_insert_with(|| {
                        let mut story = format!("seed {seed}, {workers} workers: {difference}\n{}", self.linux.history);
                        let earlier =
                            history[history.len().saturating_sub(HISTORY)..].iter().map(|(turn, fate)| (turn, fate));
                        for (turn, fate) in earlier.chain([(&turn, &linux)]) {
                            for piece in &turn.pieces {
                                writeln!(story, "from {}: {}\n      {}", turn.link, describe(piece), hex(piece, 120))
                                    .unwrap();
                            }
                            story += &tell("Linux", fate);
                        }
                        story + &tell("flowcache", &ours)
                    });
                }
            }
        }
        self.judge.remember(&turn, &self.rules, &linux, &ours);
        self.count_features(&turn, &linux, &ours);
        history.push((turn, linux));
        whole
    }

    fn give(&mut self, index: usize, port: u8, frames: &[Vec<u8>]) -> Fate {
        let gateway = &mut self.gateways[index];
        let before = gateway.counts();
        let sent = frames.iter().flat_map(|frame| gateway.route(port, frame)).collect();
        let after = gateway.counts();
        let mut causes = DropCause::VARIANTS
            .iter()
            .copied()
            .filter(|&cause| after.drops[cause as usize] != before.drops[cause as usize]);
        Fate {
            sent,
            hits: gateway.hits(),
            cause: causes.next_back(),
            opens_translation: after.gateway.translated != before.gateway.translated,
        }
    }

    fn count_features(&mut self, turn: &Turn, linux: &Fate, ours: &Fate) {
        let layout = Layout::of(&turn.datagram).unwrap();
        let is_error = layout.quote(&turn.datagram).is_some();
        let is_translated = |(_, frame): &(u8, Vec<u8>)| Layout::of(&frame[14..]).unwrap().ends != layout.ends;
        self.count("datagrams", 1);
        self.count("fragmented", usize::from(ours.forwarded().count() > 1));
        self.count("twin", ours.forwarded().filter(|(_, frame)| frame[5] == TWIN).count());
        self.count("error", usize::from(is_error && ours.whole().as_ref().is_some_and(is_translated)));
        ours.cause.into_iter().for_each(|cause| self.count(&format!("{cause:?}"), 1));
        ours.hits.iter().for_each(|name| self.count(name.rsplit_once('_').unwrap().0, 1));
        // Only Linux counts a packet that is left to it.
        self.count("redirect", linux.hits.iter().filter(|name| name.starts_with("redirect")).count());
    }
}
