//! Follows Linux's ruleset. A change to a set's elements is made in place, and any other is listed and compiled afresh.
//!
//! Notifications are discarded before a listing, so those that come later may tell of what it already shows. Applying them
//! again leads to the same sets, or fails, which brings another listing.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::HashMap;
use anyhow::{Context, Result};
use flowcache_netlink::{Message, Protocol, Received, Socket};
use flowcache_rules::{Change, NamedSet, Ruleset, Written};
use log::warn;

use super::dynamic_sets::DynamicSets;
use super::elements::{self, Element, Stored};
use super::nfnetlink::{attributes, be32, kind, request};
use super::nft::Nft;
use crate::rules::RulesetManager;
use crate::worker::Workers;

const NEW_SET_ELEMENT: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_NEWSETELEM);
const GET_SET_ELEMENT: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_GETSETELEM);
const DELETE_SET_ELEMENT: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_DELSETELEM);
/// `nft destroy element`, since Linux 6.3.
const DESTROY_SET_ELEMENT: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, 30);
const GET_SET: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_GETSET);
/// Ends the notifications of each transaction.
const NEW_GENERATION: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_NEWGEN);
const NFTA_SET_TABLE: u16 = 1;
const NFTA_SET_NAME: u16 = 2;
const NFTA_SET_FLAGS: u16 = 3;

const QUEUE_BYTES: usize = 16 << 20;
/// When nft fails, it is tried again this soon. No expiry brings a listing sooner after the last.
const RETRY: Duration = Duration::from_secs(1);
/// nft starts its listing again after each change, and so may never finish a long one.
const PATIENCE: Duration = Duration::from_secs(10);

/// Elements that were added to one set, or deleted from it, in a row.
struct Run {
    set: String,
    is_added: bool,
    elements: Vec<Stored>,
}

/// What the notifications have told.
#[derive(Default)]
struct News {
    /// Of whole transactions, and of the one that is being told.
    runs: Vec<Run>,
    unfinished: Vec<Run>,
    needs_listing: bool,
}

/// When elements expire, of which Linux says nothing. Each is a set's name and a key.
#[derive(Default)]
struct Expiries {
    by_element: HashMap<(String, String), Instant>,
    by_time: BTreeSet<(Instant, (String, String))>,
}

pub struct RulesetFollower {
    nft: Nft,
    requests: Socket,
    events: Socket,
    news: News,
    /// The flags of Linux's sets. Empty unless the rules in force are Linux's latest.
    set_flags: HashMap<String, i32>,
    expiries: Expiries,
    dynamic_sets: DynamicSets,
    /// That of `requests`, whose own changes need not be followed.
    own_port: u32,
    /// For a retry, or for an element that expires and that we cannot write.
    next_listing: Option<Instant>,
    interfaces: Vec<String>,
    /// The ports' own interfaces, each with its tap, but for those that the ruleset was found to name.
    cut_off: Vec<(String, String)>,
}

impl RulesetFollower {
    pub fn open(nft: Nft, cut_off: Vec<(String, String)>) -> Result<Self> {
        let events = Socket::subscribe(Protocol::Netfilter, &[libc::NFNLGRP_NFTABLES as u32], QUEUE_BYTES);
        let events = events.context("cannot follow Linux's ruleset, which takes root or CAP_NET_ADMIN")?;
        let (requests, (news, set_flags, expiries, interfaces)) =
            (Socket::open(Protocol::Netfilter)?, Default::default());
        Ok(Self {
            own_port: requests.port()?,
            dynamic_sets: DynamicSets::default(),
            nft,
            requests,
            events,
            news,
            set_flags,
            expiries,
            next_listing: Some(Instant::now()),
            interfaces,
            cut_off,
        })
    }

    /// Has the next turn compile the rules for interfaces of these names, if they are new.
    pub fn name_interfaces(&mut self, names: Vec<String>) {
        self.news.needs_listing |= self.interfaces != names;
        self.interfaces = names;
    }

    /// When a turn is due, even if no notification comes.
    pub fn next_turn(&self) -> Option<Instant> {
        self.expiries
            .by_time
            .first()
            .map(|(time, _)| *time)
            .into_iter()
            .chain(self.next_listing)
            .chain(self.dynamic_sets.next_round)
            .min()
    }

    /// Brings the workers' rules up to date. If it listed the ruleset, it says what came of that. It tells `late`
    /// if the old rules have stood for too long meanwhile.
    pub fn turn(
        &mut self,
        rules: &RulesetManager,
        workers: &Workers,
        late: &dyn Fn(String),
    ) -> Option<Result<Arc<Ruleset>>> {
        while !self.news.needs_listing {
            match self.events.receive(|message| _ = (message.port != self.own_port).then(|| self.news.take(message))) {
                Ok(Received::Messages) => {}
                Ok(Received::Nothing) => break,
                Ok(Received::Overrun) | Err(_) => self.news.needs_listing = true,
            }
        }
        let is_due = self.news.needs_listing || self.next_listing.is_some_and(|time| time <= Instant::now());
        if is_due || self.change_elements(rules, workers).is_none() {
            return Some(self.list(rules, workers, late));
        }
        if self.dynamic_sets.next_round.is_some_and(|time| time <= Instant::now()) {
            self.dynamic_sets.round(&mut self.requests, &rules.ruleset(), workers.now());
        }
        None
    }

    fn list(&mut self, rules: &RulesetManager, workers: &Workers, late: &dyn Fn(String)) -> Result<Arc<Ruleset>> {
        (self.news, self.expiries, self.set_flags) = Default::default();
        self.next_listing = Some(Instant::now() + RETRY);
        let start = Instant::now();
        let goes_on = || {
            if start.elapsed() > PATIENCE {
                late(format!("nft has not listed Linux's ruleset in {} s", PATIENCE.as_secs()));
            }
            !workers.stopping.is_set()
        };
        // Times are read first, so that the listing has no element that has since expired unseen.
        let mut read = || anyhow::Ok((self.events.discard()?, self.read_sets()?, self.nft.list_ruleset(&goes_on)?));
        let ((), (set_flags, expiring), text) = read().or_else(|_| read()).context("Linux's ruleset cannot be read")?;
        self.next_listing = None;
        let is_named =
            |(name, _): &mut (String, String)| String::from_utf8_lossy(&text).contains(&format!("\"{name}\""));
        for (name, tap) in self.cut_off.extract_if(.., is_named) {
            warn!("Linux's ruleset names {name}, where no packet meets it now: load rules that name the tap {tap}");
        }
        let fill = |ruleset: &Ruleset, now| self.dynamic_sets.round(&mut self.requests, ruleset, now);
        let ruleset =
            rules.replace(workers, text, &self.interfaces, fill).context("Linux's ruleset cannot be compiled")?;
        self.set_flags = set_flags;
        for (run, read_at) in expiring.into_iter().filter(|(run, _)| ruleset.set(&run.set).is_ok_and(is_followed)) {
            let first = run.elements.iter().filter_map(|element| element.expires_in).min();
            if self.write(&ruleset, run, read_at).is_none() {
                self.next_listing =
                    self.next_listing.into_iter().chain(first.map(|time| read_at + time.max(RETRY))).min();
            }
        }
        Ok(ruleset)
    }

    /// The flags of every set, and the elements of those in which they can expire.
    #[allow(clippy::type_complexity, reason = "it has one caller")]
    fn read_sets(&mut self) -> Result<(HashMap<String, i32>, Vec<(Run, Instant)>)> {
        let (mut all_flags, mut timed) = (HashMap::default(), Vec::new());
        self.requests.dump(request(GET_SET, 0, libc::NFPROTO_UNSPEC as u8), |message| {
            let (Some(set), attributes) = (elements::set_name(&message), attributes(&message)) else { return };
            let flags = attributes.get(NFTA_SET_FLAGS).map_or(0, be32) as i32;
            if flags & libc::NFT_SET_TIMEOUT != 0 {
                let names = attributes.filter(|attribute| matches!(attribute.kind, NFTA_SET_TABLE | NFTA_SET_NAME));
                let request = request(GET_SET_ELEMENT, 0, message.u8_at(0));
                timed
                    .push((set.clone(), names.fold(request, |request, name| request.attribute(name.kind, name.value))));
            }
            all_flags.insert(set, flags);
        })?;
        let mut expiring = Vec::new();
        for (set, request) in timed {
            let mut elements = Vec::new();
            match self.requests.dump(request, |message| elements.extend(elements::read(&message))) {
                // Its deletion brings another listing.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                dumped => dumped?,
            };
            expiring.push((Run { set, is_added: true, elements }, Instant::now()));
        }
        Ok((all_flags, expiring))
    }

    /// Writes a run's elements, and notes when they expire.
    fn write(&mut self, ruleset: &Ruleset, run: Run, now: Instant) -> Option<Vec<String>> {
        let has_intervals = self.set_flags.get(&run.set)? & libc::NFT_SET_INTERVAL != 0;
        let written = elements::write(run.elements, &ruleset.set(&run.set).ok()?.kind(), has_intervals)?;
        let note = |Element { key, whole, expires_in }| {
            let expires = expires_in.filter(|_| run.is_added).and_then(|time| now.checked_add(time));
            self.expiries.set((run.set.clone(), key.clone()), expires);
            if run.is_added { whole } else { key }
        };
        Some(written.into_iter().map(note).collect())
    }

    /// Makes the changes that were told and those that time has made, all at once. `None` if that takes a listing.
    fn change_elements(&mut self, rules: &RulesetManager, workers: &Workers) -> Option<()> {
        let (mut runs, now, ruleset) = (std::mem::take(&mut self.news.runs), Instant::now(), rules.ruleset());
        // Without flags, the rules in force are not Linux's.
        let is = |run: &Run, test: fn(&NamedSet) -> bool| {
            self.set_flags.contains_key(&run.set) && ruleset.set(&run.set).is_ok_and(test)
        };
        if runs.iter().any(|run| is(run, |set| set.is_in_step)) {
            self.dynamic_sets.hasten();
        }
        runs.retain(|run| !is(run, |set| set.is_in_step || set.is_linuxs));
        runs.iter().all(|run| is(run, is_followed)).then_some(())?;
        let expired = self.expiries.take_due(now);
        if runs.is_empty() && expired.is_empty() {
            return Some(());
        }
        let changed = rules.change_sets(workers, |mut ruleset, apply| {
            let change = |ruleset: &mut Ruleset, set: &str, how: fn(Written) -> Change, keys: &[String]| {
                let written = Written { source: set.into(), text: keys.join("\n") };
                apply(ruleset, set, how(written)).map(|changed| *ruleset = changed).is_ok()
            };
            for (set, keys) in expired {
                // One that expired during the listing is not there, and must not hold up the others.
                let mut parts = vec![&keys[..]];
                while let Some(part) = parts.pop() {
                    if !change(&mut ruleset, &set, Change::Delete, part) && part.len() > 1 {
                        parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2)));
                    }
                }
            }
            for run in runs {
                let (set, how) = (run.set.clone(), if run.is_added { Change::Add } else { Change::Delete });
                let keys = self.write(&ruleset, run, now)?;
                (keys.is_empty() || change(&mut ruleset, &set, how, &keys)).then_some(())?;
            }
            Some(ruleset)
        });
        changed.then_some(())
    }
}

/// Whether its elements are added, deleted and timed here, one by one.
fn is_followed(set: &NamedSet) -> bool {
    !set.is_linuxs && !set.has_state()
}

impl AsFd for RulesetFollower {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

impl News {
    fn take(&mut self, message: Message) {
        match (message.kind, elements::set_name(&message)) {
            (NEW_GENERATION, _) => self.runs.append(&mut self.unfinished),
            (NEW_SET_ELEMENT | DELETE_SET_ELEMENT | DESTROY_SET_ELEMENT, Some(set)) => {
                let is_added = message.kind == NEW_SET_ELEMENT;
                match self.unfinished.last_mut().filter(|run| run.set == set && run.is_added == is_added) {
                    Some(run) => run.elements.extend(elements::read(&message)),
                    None => self.unfinished.push(Run { set, is_added, elements: elements::read(&message).collect() }),
                }
            }
            _ => self.needs_listing = true,
        }
    }
}

impl Expiries {
    fn set(&mut self, element: (String, String), expires: Option<Instant>) {
        if let Some(old) = self.by_element.remove(&element) {
            self.by_time.remove(&(old, element.clone()));
        }
        if let Some(time) = expires {
            self.by_element.insert(element.clone(), time);
            self.by_time.insert((time, element));
        }
    }

    /// By set.
    fn take_due(&mut self, now: Instant) -> HashMap<String, Vec<String>> {
        let mut due = HashMap::<_, Vec<_>>::default();
        while self.by_time.first().is_some_and(|(time, _)| *time <= now)
            && let Some((_, element)) = self.by_time.pop_first()
        {
            self.by_element.remove(&element);
            due.entry(element.0).or_default().push(element.1);
        }
        due
    }
}
