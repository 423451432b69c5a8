//! Follows Linux's ruleset. A change to a set's elements is made in place, and any other is listed and compiled afresh.
//!
//! A ban must not wait for a listing. So elements that change during one change in the old rules at once, and again in the new
//! ones before those take over. The listing may already show them. Changing them again then leads to the same sets, or fails,
//! which brings another listing.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use flowcache_netlink::{Protocol, Socket};
use flowcache_rules::Ruleset;

use super::dynamic_sets::{DynamicSets, delete_from_own_copies};
use super::followed_sets::FollowedSets;
use super::listing::{Listed, Lister, count_owned_tables};
use super::nfnetlink::await_readable;
use super::nft::Nft;
use super::nft_events::{NftEvents, Run, Transaction};
use crate::rules::{ApplyChange, RulesetManager};
use crate::threads::{join, spawn};
use crate::worker::Workers;

/// When nft fails, it is tried again this soon. No expiry brings a listing sooner after the last.
const RETRY: Duration = Duration::from_secs(1);
/// nft starts its listing again after each change, and so may never finish a long one.
const PATIENCE: Duration = Duration::from_secs(10);
/// How often a listing is asked whether it has ended.
const ROUND: Duration = Duration::from_millis(2);
/// If more transactions than this come during a listing, another listing takes their place.
const LONGEST_BACKLOG: usize = 1 << 16;

pub struct RulesetFollower {
    events: NftEvents,
    lister: Lister,
    sets: Sets,
    /// For a retry, or for an element that expires and that we cannot write.
    next_listing: Option<Instant>,
    owned_tables: usize,
}

/// Those of the rules in force.
struct Sets {
    requests: Socket,
    followed: FollowedSets,
    dynamic: DynamicSets,
}

impl RulesetFollower {
    pub fn open(nft: Nft, cut_off: Vec<(String, String)>) -> Result<Self> {
        let requests = Socket::open(Protocol::Netfilter)?;
        Ok(Self {
            events: NftEvents::open(requests.port()?)?,
            lister: Lister { nft, interfaces: Vec::new(), cut_off },
            sets: Sets { requests, followed: FollowedSets::default(), dynamic: DynamicSets::default() },
            next_listing: None,
            owned_tables: 0,
        })
    }

    /// Has the next turn compile the rules for interfaces of these names.
    pub fn name_interfaces(&mut self, names: Vec<String>) {
        (self.lister.interfaces, self.events.needs_listing) = (names, true);
    }

    /// When a turn is due, even if no notification comes.
    pub fn next_turn(&self) -> Option<Instant> {
        let listing = self.events.needs_listing.then(Instant::now).or(self.next_listing);
        [listing, self.sets.followed.next_expiry(), self.sets.dynamic.next_round].into_iter().flatten().min()
    }

    /// Brings the workers' rules up to date. If it listed the ruleset, it says what came of that. It tells `late`
    /// if the old rules have stood for too long meanwhile.
    pub fn turn(
        &mut self,
        rules: &RulesetManager,
        workers: &Workers,
        late: &(dyn Fn(String) + Sync),
    ) -> Option<Result<Arc<Ruleset>>> {
        let (start, owned) = (Instant::now(), self.owned_tables);
        let is_current = self.sets.keep_up(&self.events.receive(), rules, workers)
            && !(self.events.needs_listing || is_due(self.next_listing))
            && (owned == 0 || count_owned_tables(&mut self.sets.requests).ok() == Some(owned));
        let goes_on = || {
            if start.elapsed() > PATIENCE {
                late(format!("nft has not listed Linux's ruleset in {} s", PATIENCE.as_secs()));
            }
            !workers.stopping.is_set()
        };
        (!is_current).then(|| self.replace(rules, workers, &goes_on))
    }

    fn replace(
        &mut self,
        rules: &RulesetManager,
        workers: &Workers,
        goes_on: &(dyn Fn() -> bool + Sync),
    ) -> Result<Arc<Ruleset>> {
        let (events, lister, sets, mut backlog) = (&mut self.events, &mut self.lister, &mut self.sets, Vec::new());
        events.needs_listing = false;
        let listed = std::thread::scope(|scope| {
            let listing = spawn(scope, "listing", || lister.list(rules, goes_on));
            while !listing.is_finished() {
                await_readable(&*events, ROUND);
                let transactions = events.receive();
                sets.keep_up(&transactions, rules, workers);
                events.needs_listing |= !add_to_backlog(&mut backlog, transactions);
            }
            join(listing)
        });
        let retry = Instant::now() + RETRY;
        (sets.followed, self.next_listing, self.owned_tables) = (FollowedSets::default(), Some(retry), 0);
        let Listed { ruleset, sets: followed, timed, owned_tables } = listed?;
        (self.next_listing, self.owned_tables) = (None, owned_tables);
        // The backlog's changes may be what lets it compile.
        let ruleset = ruleset.inspect_err(|_| events.needs_listing |= !backlog.is_empty())?;
        sets.followed = followed;
        self.next_listing = sets.followed.time(&ruleset, &timed).map(|time| time.max(retry));
        rules.replace(workers, ruleset, &lister.interfaces, |ruleset, apply, now| {
            sets.dynamic.round(&mut sets.requests, &ruleset, now);
            let (ruleset, is_whole) = sets.change(ruleset, &backlog, apply);
            events.needs_listing |= !is_whole;
            ruleset
        })
    }
}

impl AsFd for RulesetFollower {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

impl Sets {
    /// Makes the changes of elements that were told, and those that time has made. False if some take a listing.
    fn keep_up(&mut self, transactions: &[Transaction], rules: &RulesetManager, workers: &Workers) -> bool {
        let (ruleset, mut changes, mut is_whole) = (rules.ruleset(), Vec::new(), true);
        for transaction in transactions {
            delete_from_own_copies(&ruleset, transaction);
            let Transaction::Elements(runs) = transaction else { continue };
            if runs.iter().any(|run| ruleset.set(&run.set).is_ok_and(|set| set.is_in_step)) {
                self.dynamic.hasten();
            }
            changes.extend(runs.iter().any(|run| !self.followed.passes_over(&ruleset, run)).then_some(runs));
        }
        if !changes.is_empty() || is_due(self.followed.next_expiry()) {
            rules.change_sets(workers, |ruleset, apply| {
                let mut ruleset = self.followed.expire(ruleset, apply);
                (ruleset, is_whole) = self.change(ruleset, changes, apply);
                ruleset
            });
        }
        if is_due(self.dynamic.next_round) {
            self.dynamic.round(&mut self.requests, &rules.ruleset(), workers.now());
        }
        is_whole
    }

    /// Also says whether every transaction could be made.
    fn change<'a>(
        &mut self,
        ruleset: Ruleset,
        transactions: impl IntoIterator<Item = &'a Vec<Run>>,
        apply: ApplyChange,
    ) -> (Ruleset, bool) {
        transactions.into_iter().fold((ruleset, true), |(ruleset, is_whole), runs| {
            self.followed.change(&ruleset, runs, apply).map_or((ruleset, false), |changed| (changed, is_whole))
        })
    }
}

/// Keeps the changes of elements that are right to repeat, whenever the listing was made. False if they are too many.
fn add_to_backlog(backlog: &mut Vec<Vec<Run>>, transactions: Vec<Transaction>) -> bool {
    for transaction in transactions {
        match transaction {
            Transaction::Elements(runs) => backlog.push(runs),
            Transaction::Other(sets) => backlog.retain(|runs| !runs.iter().any(|run| sets.contains(&run.set))),
            Transaction::SetDeleted(_) => {}
            Transaction::Lost => backlog.clear(),
        }
    }
    let fits = backlog.len() <= LONGEST_BACKLOG;
    if !fits {
        backlog.clear();
    }
    fits
}

fn is_due(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time <= Instant::now())
}
