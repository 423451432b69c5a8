//! Keeps the sets that packets change in step with Linux's, which announces nothing that its own packets do.
//!
//! Each round reads both copies, and compares them with what both held after the last. That tells an element which one
//! side has added from one which the other has deleted.

use std::io;
use std::time::{Duration, Instant};

use ahash::{HashMap, HashSet};
use flowcache_netlink::{Request, Socket};
use flowcache_packet::{Nanos, SECOND};
use flowcache_rules::{NamedSet, Ruleset};
use log::warn;

use super::elements::{self, DELETE, GET, NEW};
use super::nft_events::Transaction;

/// Between two rounds, unless they take over a tenth of that.
const INTERVAL: Duration = Duration::from_secs(1);
/// Linux gives a deadline in ticks, and as of some time during the dump.
const SLACK: Nanos = SECOND / 4;
const NEVER: Nanos = Nanos::MAX;
/// The elements of one transaction, and the most that one round gives to Linux for a set.
const BATCH: usize = 256;
const MOST_ADDED: usize = 8192;

type Key = Vec<u128>;
type Deadlines = HashMap<Key, Nanos>;

#[derive(Default)]
struct Agreed {
    /// Which table of ours it is about.
    table: usize,
    /// The keys that both sides had, with Linux's deadlines.
    deadlines: Deadlines,
}

#[derive(Default)]
pub struct DynamicSets {
    agreed: HashMap<String, Agreed>,
    /// The sets whose last round failed.
    failing: HashSet<String>,
    pub next_round: Option<Instant>,
    /// A round that a notification asks for waits until then.
    rests_until: Option<Instant>,
}

/// What Linux has to change.
#[derive(Debug, Default, PartialEq)]
struct Orders {
    added: Vec<(Key, Nanos)>,
    deleted: Vec<(Key, Nanos)>,
}

impl DynamicSets {
    /// For when someone else has changed one of the sets.
    pub fn hasten(&mut self) {
        self.next_round = self.next_round.min(self.rests_until);
    }

    pub fn round(&mut self, socket: &mut Socket, ruleset: &Ruleset, now: Nanos) {
        let (start, mut earlier) = (Instant::now(), std::mem::take(&mut self.agreed));
        let clock = || now + start.elapsed().as_nanos() as Nanos;
        for set in ruleset.sets().iter().filter(|set| set.is_in_step) {
            let table = set.table_id();
            let known = earlier.remove(&set.name).filter(|agreed| agreed.table == table);
            let agreed =
                self.agreed.entry(set.name.clone()).or_insert(known.unwrap_or(Agreed { table, ..Agreed::default() }));
            match exchange(socket, set, &mut agreed.deadlines, &clock) {
                // The set or the element has just been deleted, of which we will hear.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) if self.failing.insert(set.name.clone()) => {
                    warn!("set '{}' cannot be kept in step with Linux's: {error}", set.name);
                }
                Err(_) => {}
                Ok(()) => _ = self.failing.remove(&set.name),
            }
        }
        let (taken, has_sets) = (start.elapsed(), !self.agreed.is_empty());
        self.next_round = has_sets.then(|| start + INTERVAL.max(10 * taken));
        self.rests_until = has_sets.then(|| start + 4 * taken);
    }
}

/// For the sets that cannot be kept in step. Of a flush, Linux tells only which elements its own copy had.
pub fn delete_from_own_copies(ruleset: &Ruleset, transaction: &Transaction) {
    let own_copy = |name: &str| ruleset.set(name).ok().filter(|set| set.is_own_copy());
    match transaction {
        Transaction::SetDeleted(name) => own_copy(name).into_iter().for_each(NamedSet::flush_added),
        Transaction::Elements(runs) => {
            for (run, set) in runs.iter().filter(|run| !run.is_added).filter_map(|run| Some((run, own_copy(&run.set)?)))
            {
                let kind = set.kind();
                let types: Vec<_> = kind.split(" . ").collect();
                run.elements.iter().filter_map(|element| element.values(&types)).for_each(|key| set.delete_added(&key));
            }
        }
        Transaction::Other(_) | Transaction::Lost => {}
    }
}

fn exchange(socket: &mut Socket, set: &NamedSet, agreed: &mut Deadlines, clock: &dyn Fn() -> Nanos) -> io::Result<()> {
    let (kind, mut linux) = (set.kind(), Deadlines::default());
    let types: Vec<_> = kind.split(" . ").collect();
    for _ in 0..2 {
        socket.dump(elements::request_for(&set.name, GET, 0), |message| {
            let deadline = |left: Duration| clock().saturating_add(left.as_nanos() as Nanos);
            let read = |it: elements::Stored| Some((it.values(&types)?, it.expires_in.map_or(NEVER, deadline)));
            linux.extend(elements::read(&message).filter_map(read));
        })?;
        // A dump may pass over an element while others come and go, so it takes two to show that one is deleted.
        if agreed.iter().all(|(key, &deadline)| deadline <= clock() + SLACK || linux.contains_key(key)) {
            break;
        }
    }
    let Orders { added, deleted } = merge(set, linux, agreed, clock());
    for (kind, elements) in [(DELETE, deleted), (NEW, added)] {
        for batch in elements.chunks(BATCH) {
            let timeout =
                |deadline: Nanos| (kind == NEW && deadline != NEVER).then(|| deadline.saturating_sub(clock()));
            let written = batch.iter().map(|(key, deadline)| (&key[..], timeout(*deadline).map(Duration::from_nanos)));
            let request = elements::request_for(&set.name, kind, if kind == NEW { libc::NLM_F_CREATE } else { 0 });
            transact(socket, elements::append(request, &types, written))?;
            for (key, deadline) in batch {
                // Before Linux 6.12 an element keeps its deadline, so the next dump has to tell.
                _ = if kind == NEW {
                    Some(*agreed.entry(key.clone()).or_insert(*deadline))
                } else {
                    agreed.remove(key)
                };
            }
        }
    }
    Ok(())
}

/// Makes our changes, and returns Linux's.
fn merge(set: &NamedSet, linux: Deadlines, agreed: &mut Deadlines, now: Nanos) -> Orders {
    let (before, mut ours) = (std::mem::take(agreed), set.added(now).collect::<Deadlines>());
    let (mut orders, room) = (Orders::default(), set.size_limit().saturating_sub(linux.len()).min(MOST_ADDED));
    for (key, _) in
        ours.extract_if(|key, _| !linux.contains_key(key) && before.get(key).is_some_and(|&it| it > now + SLACK))
    {
        set.delete_added(&key);
    }
    // In a full set, Linux's new elements go before ours, since an operator may have added them.
    let new = linux.keys().filter(|&key| !ours.contains_key(key) && !before.contains_key(key)).count();
    let excess = (ours.len() + new).saturating_sub(set.size_limit());
    ours.extract_if(|key, _| !linux.contains_key(key)).take(excess).for_each(|(key, _)| set.delete_added(&key));
    for (key, deadline) in linux {
        let was = before.get(&key).copied();
        let is_changed = was.is_none_or(|was| was.abs_diff(deadline) > SLACK);
        let is_held = match ours.remove(&key) {
            None if is_changed => set.put(&key, deadline, now),
            None => {
                orders.deleted.extend((deadline > now + SLACK).then(|| (key.clone(), deadline)));
                true
            }
            // Linux has it expire sooner than it did, as when `nft` has deleted and added it.
            Some(_) if is_changed && was > Some(deadline) => set.put(&key, deadline, now),
            Some(own) if is_changed && deadline > own.saturating_add(SLACK) => set.put(&key, deadline, now),
            Some(own) => {
                // Our packets put it off all the time, so Linux hears of that only when it matters.
                let [left, own_left] = [deadline, own].map(|time| time.saturating_sub(now));
                let is_due = own > deadline.saturating_add(SLACK) && (left < own_left / 2 || left < 2 * SECOND);
                orders.added.extend((is_due && own != NEVER).then(|| (key.clone(), own)));
                true
            }
        };
        agreed.extend(is_held.then_some((key, deadline)));
    }
    orders.added.extend(ours.into_iter().take(room));
    orders
}

fn transact(socket: &mut Socket, request: Request) -> io::Result<()> {
    let [high, low] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
    let bracket = |kind: i32| Request::new(kind as u16, 0, &[0, 0, high, low]);
    socket.request_between([libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END].map(bracket), request)
}

#[cfg(test)]
mod tests {
    use flowcache_rules::{Context, Mode, compile_text};

    use super::*;

    #[test]
    fn each_side_takes_what_the_other_has_done() {
        let rules = "table ip t { set s { type inet_service; flags timeout; size 8; }
            chain c { type filter hook forward priority 0; add @s { th dport }; }; }";
        let ruleset = compile_text(rules, &Context { mode: Mode::Gateway, ..Context::default() }).unwrap();
        let (set, now) = (&ruleset.sets()[0], 1000 * SECOND);
        let at = |seconds: u64| now + seconds * SECOND;
        // A key's seconds left in our copy, in Linux's, and as they were agreed; then in ours afterwards.
        let cases = [
            (1, Some(60), None, None, Some(60)),
            (2, None, Some(60), None, Some(60)),
            (3, Some(60), None, Some(60), None),
            (4, None, Some(60), Some(60), None),
            (5, Some(60), Some(20), Some(20), Some(60)),
            (6, Some(60), Some(50), Some(50), Some(60)),
            (7, Some(20), Some(60), Some(20), Some(60)),
            (8, Some(60), Some(20), Some(60), Some(20)),
            (9, Some(60), None, Some(0), Some(60)),
        ];
        let (mut linux, mut agreed, mut expected): (Deadlines, Deadlines, Deadlines) = Default::default();
        for (key, ours, theirs, before, after) in cases {
            assert!(ours.is_none_or(|left| set.put(&[key], at(left), now)));
            for (all, left) in [(&mut linux, theirs), (&mut agreed, before), (&mut expected, after)] {
                all.extend(left.map(|left| (vec![key], at(left))));
            }
        }
        let Orders { mut added, deleted } = merge(set, linux, &mut agreed, now);
        added.sort();
        assert_eq!(added, [1, 5, 9].map(|key| (vec![key], at(60))));
        assert_eq!(deleted, [(vec![4], at(60))]);
        assert_eq!(set.added(now).collect::<Deadlines>(), expected);
    }

    #[test]
    fn a_full_set_makes_room_for_an_element_of_linuxs() {
        let rules = "table ip t { set s { type inet_service; size 2; }
            chain c { type filter hook forward priority 0; add @s { th dport }; }; }";
        let ruleset = compile_text(rules, &Context { mode: Mode::Gateway, ..Context::default() }).unwrap();
        let set = ruleset.set("s").unwrap();
        assert!(set.put(&[1], NEVER, SECOND) && set.put(&[2], NEVER, SECOND));
        merge(set, [(vec![3], NEVER)].into_iter().collect(), &mut Deadlines::default(), SECOND);
        let held: Vec<_> = set.added(SECOND).map(|(key, _)| key[0]).collect();
        assert!(held.len() == 2 && held.contains(&3), "{held:?}");
    }
}
