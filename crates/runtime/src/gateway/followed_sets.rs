//! The sets that only `nft` changes. Their elements are added, deleted and timed here, one by one.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::time::Instant;

use ahash::HashMap;
use flowcache_netlink::Socket;
use flowcache_rules::{Change, NamedSet, Ruleset, Written};

use super::element_text::{self, Element};
use super::elements;
use super::nfnetlink::{attributes, be32, kind, request};
use super::nft_events::Run;
use crate::rules::ApplyChange;

const GET_SET: u16 = kind(libc::NFNL_SUBSYS_NFTABLES, libc::NFT_MSG_GETSET);
const NFTA_SET_FLAGS: u16 = 3;

/// A set's name and an element's key.
type ElementName = (String, String);

#[derive(Default)]
pub struct FollowedSets {
    /// Those of all Linux's sets, as of the rules in force. Empty if its ruleset could not be put in force.
    flags: HashMap<String, i32>,
    /// When elements expire, of which Linux says nothing.
    expiries: HashMap<ElementName, Instant>,
    by_time: BTreeSet<(Instant, ElementName)>,
}

impl FollowedSets {
    /// Also returns the elements of the sets in which they can expire, for [`Self::time`].
    pub fn read(socket: &mut Socket) -> io::Result<(Self, Vec<Run>)> {
        let (mut sets, mut timed) = (Self::default(), Vec::new());
        socket.dump(request(GET_SET, 0, libc::NFPROTO_UNSPEC as u8), |message| {
            let flags = attributes(&message).get(NFTA_SET_FLAGS).map_or(0, be32) as i32;
            sets.flags.extend(elements::set_name(&message).map(|set| (set, flags)));
        })?;
        for (set, _) in sets.flags.iter().filter(|(_, flags)| *flags & libc::NFT_SET_TIMEOUT != 0) {
            let (request, mut elements) = (elements::request_for(set, elements::GET, 0), Vec::new());
            match socket.dump(request, |message| elements.extend(elements::read(&message))) {
                // Its deletion brings another listing.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                dumped => dumped?,
            };
            timed.push(Run { set: set.clone(), is_added: true, elements, told: Instant::now() });
        }
        Ok((sets, timed))
    }

    /// Notes when the elements of a new ruleset expire. Returns when the first does that only a listing can remove.
    pub fn time(&mut self, ruleset: &Ruleset, timed: &[Run]) -> Option<Instant> {
        let followed = timed.iter().filter(|run| ruleset.set(&run.set).is_ok_and(is_followed));
        let unwritten = followed.filter(|run| self.write(ruleset, run).is_none());
        unwritten.flat_map(|run| run.elements.iter().filter_map(|it| run.told.checked_add(it.expires_in?))).min()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.by_time.first().map(|(time, _)| *time)
    }

    /// Whether the run's set is kept in step some other way, or is left to Linux.
    pub fn passes_over(&self, ruleset: &Ruleset, run: &Run) -> bool {
        self.flags.contains_key(&run.set) && ruleset.set(&run.set).is_ok_and(|set| set.is_in_step || set.is_linuxs)
    }

    /// Makes all the changes of a transaction, or else none.
    pub fn change(&mut self, ruleset: &Ruleset, runs: &[Run], apply: ApplyChange) -> Option<Ruleset> {
        runs.iter().try_fold(ruleset.clone(), |ruleset, run| {
            if self.passes_over(&ruleset, run) {
                return Some(ruleset);
            }
            ruleset.set(&run.set).is_ok_and(is_followed).then_some(())?;
            match self.write(&ruleset, run)? {
                keys if keys.is_empty() => Some(ruleset),
                keys => apply(&ruleset, &run.set, change_of(&run.set, run.is_added, &keys)).ok(),
            }
        })
    }

    pub fn expire(&mut self, mut ruleset: Ruleset, apply: ApplyChange) -> Ruleset {
        let (mut due, now) = (HashMap::<_, Vec<_>>::default(), Instant::now());
        while self.next_expiry().is_some_and(|time| time <= now)
            && let Some((_, element)) = self.by_time.pop_first()
        {
            self.expiries.remove(&element);
            due.entry(element.0).or_default().push(element.1);
        }
        for (set, keys) in due {
            // One that expired during the listing is not there, and must not hold up the others.
            let mut parts = vec![&keys[..]];
            while let Some(part) = parts.pop() {
                match apply(&ruleset, &set, change_of(&set, false, part)) {
                    Ok(changed) => ruleset = changed,
                    Err(_) if part.len() > 1 => parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2))),
                    Err(_) => {}
                }
            }
        }
        ruleset
    }

    /// Writes a run's elements, and notes when they expire.
    fn write(&mut self, ruleset: &Ruleset, run: &Run) -> Option<Vec<String>> {
        let has_intervals = self.flags.get(&run.set)? & libc::NFT_SET_INTERVAL != 0;
        let written = element_text::write(run.elements.clone(), &ruleset.set(&run.set).ok()?.kind(), has_intervals)?;
        let note = |Element { key, whole, expires_in }| {
            let expires = expires_in.filter(|_| run.is_added).and_then(|time| run.told.checked_add(time));
            self.set_expiry((run.set.clone(), key.clone()), expires);
            if run.is_added { whole } else { key }
        };
        Some(written.into_iter().map(note).collect())
    }

    fn set_expiry(&mut self, element: ElementName, expires: Option<Instant>) {
        if let Some(old) = self.expiries.remove(&element) {
            self.by_time.remove(&(old, element.clone()));
        }
        if let Some(time) = expires {
            self.expiries.insert(element.clone(), time);
            self.by_time.insert((time, element));
        }
    }
}

fn is_followed(set: &NamedSet) -> bool {
    !set.is_linuxs && !set.has_state()
}

fn change_of(set: &str, is_added: bool, keys: &[String]) -> Change {
    let written = Written { source: set.into(), text: keys.join("\n") };
    if is_added { Change::Add(written) } else { Change::Delete(written) }
}
