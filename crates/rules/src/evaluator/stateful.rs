//! Carries out the steps that read or change what the workers share: sets with a state, quotas and `ct count`.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use flowcache_packet::{Frame, Nanos, VerdictId};

use super::decide::Evaluator;
use super::walk::{Purpose, Walk};
use crate::rule::{
    AccountKey, Action, Connection, CtKey, Limit, Operation, Selector, SetStatement, State, Stateful, Statement,
    States, stable_id,
};
use crate::set::{
    Found, MILLISECOND, Moment, NEVER, New, Set, SetState, Table, Values, deadline_after, with_count_ids,
};

impl Evaluator {
    /// Call it before each burst, or no verdict that has read a set with a state is cached.
    #[inline]
    pub fn begin_burst(&mut self, frames: &[Frame]) {
        if let (true, [first, .., last] | [first @ last]) = (self.generation.ruleset.shared.has_sets, frames) {
            self.watch_sets(first.time, last.time);
        }
    }

    /// Whether one flow's packet can change the cached verdict of another.
    #[inline]
    pub fn watches_sets(&self) -> bool {
        !self.generation.ruleset.shared.watched.is_empty()
    }

    #[inline(never)]
    fn watch_sets(&mut self, first: Nanos, last: Nanos) {
        self.generation.ruleset.start_timeouts(first);
        let changes = self.generation.ruleset.shared.watched.iter().map(|table| table.changes()).sum();
        if self.cache.volatile.begin_burst(last, changes) {
            self.cache.retire_volatile();
        }
    }

    /// The next few of the table's `flows`, whose verdicts the caller must show to [`Self::forget_if_retired`]. Mostly
    /// there are none.
    #[inline]
    pub fn flows_to_sweep(&mut self, flows: Range<u32>) -> Range<u32> {
        if !self.cache.volatile.needs_sweep() {
            return Range::default();
        }
        self.cache.volatile.next_flows(flows).unwrap_or_else(|| {
            self.cache.free_swept();
            Range::default()
        })
    }

    #[inline]
    pub fn forget_if_retired(&self, id: &mut VerdictId) {
        if self.cache.is_retired(*id) {
            id.invalidate();
        }
    }

    /// If the rules need accounts, the engine sets this before they meet a packet, and keeps what they have made of it.
    #[inline]
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.effects.connection
    }

    /// From now on its packets change nothing that the workers share, and are within every element's limit and every quota.
    pub(crate) fn take_only_samples(&mut self) {
        self.effects.is_sample = true;
    }
}

impl<'a> Walk<'a> {
    /// `None` ends the rule.
    #[inline(never)]
    pub fn stateful(&mut self, step: &Stateful) -> Option<()> {
        if self.purpose == Purpose::Wildcard {
            self.reader.is_per_packet = true;
            return None;
        }
        match step {
            Stateful::Lookup { key, set } => self.look_up(key, *set)?.map(drop),
            Stateful::Object(object) => {
                let object = &self.ruleset.shared.objects[*object as usize];
                self.passes_statements(&[object.statement], std::slice::from_ref(&*object.state))
            }
            Stateful::Change(change) => self.change(change),
        }
    }

    fn moment(&self) -> Moment<'a> {
        Moment { now: self.reader.info.frame.time, counts: self.ruleset.shared.counts.as_deref() }
    }

    /// As [`Self::look_up`]. An element's statements run unless the test `is_negated`, and may end the rule.
    #[inline(never)]
    pub fn look_up_with_state(
        &mut self,
        (set, state): (&Set, &SetState),
        key: &[u128],
        is_negated: bool,
    ) -> Option<Option<Action>> {
        let moment = self.moment();
        let mut found = set.find(state, key, moment);
        if let (Some((_, Some(slot))), Some(table)) =
            (found, state.table.as_ref().filter(|it| !it.layout.data.is_empty()))
        {
            self.effects.added_data = table.data(slot).into_iter().map(|value| (value, value)).collect();
            found = found.filter(|_| table.is_unchanged(slot));
        }
        let element = found.map(|(element, _)| element).or_else(|| set.find_catch_all(state, moment.now));
        let deadline = element.map_or(NEVER, |element| element.deadline());
        if state.table.is_some() || deadline != NEVER {
            self.holds_until(deadline);
        }
        let Some(element) = element else { return Some(None) };
        if is_negated {
            // An element that counts connections goes when they do, and nothing announces that.
            self.reader.is_per_packet |= element.statements.iter().any(Statement::counts_connections);
        } else if !element.statements.is_empty() {
            self.passes_statements(element.statements, element.states)?;
        }
        Some(Some(element.action))
    }

    /// The walk has read what packets may change, or what expires at `deadline`.
    fn holds_until(&mut self, deadline: Nanos) {
        let until = &mut self.cache.trail.holds_until;
        *until = Some(until.map_or(deadline, |until| until.min(deadline)));
        self.reader.is_per_packet |= self.purpose == Purpose::Wildcard;
    }

    fn change(&mut self, change: &SetStatement) -> Option<()> {
        self.reader.is_per_packet = true;
        let (key, set) = (self.values(&change.key)?, &self.ruleset.sets[change.set as usize]);
        let data = change.data.iter().map(|part| self.compute(part)).collect::<Option<Values>>()?;
        let state = set.state.as_deref()?;
        let (table, moment) = (state.table.as_deref()?, self.moment());
        if !self.has_effects() {
            return self.passes_statements(&change.statements, &[]);
        }
        let written = set.find_written(state, &key, moment.now);
        let slot = table.find(&key);
        let found = written.or_else(|| table.live(slot?, moment));
        let timeout = if change.timeout == 0 { state.defaults.timeout } else { change.timeout };
        let element = match (change.operation, found) {
            (Operation::Delete, None) => return Some(()),
            (Operation::Delete, Some(_)) => {
                written.inspect(|written| written.deadline.store(0, Relaxed));
                slot.map(|slot| table.free(slot));
                self.note_change(table);
                return Some(());
            }
            (Operation::Add, Some(element)) => element,
            (Operation::Update, Some(element)) => {
                self.refresh(table, element, moment.now.saturating_add(timeout));
                element
            }
            (_, None) => {
                // Its element has expired.
                slot.map(|slot| table.free(slot));
                let statements =
                    if change.statements.is_empty() { &state.defaults.statements } else { &change.statements };
                let new = New {
                    key: &key,
                    data: &data,
                    timeout,
                    deadline: deadline_after(moment.now, timeout),
                    template: table.layout.templates.iter().position(|template| template == statements)?,
                    states: with_count_ids(statements, States::default(), || stable_id(&state.name, &key)),
                };
                let slot = table.insert(&new, table.layout.size.saturating_sub(set.len()), moment)?;
                self.note_change(table);
                table.element(slot)
            }
        };
        self.passes_statements(element.statements, element.states)
    }

    fn note_change(&mut self, table: &Table) {
        if table.layout.is_read {
            table.note_change();
            self.cache.retire_volatile();
        }
    }

    fn refresh(&mut self, table: &Table, element: Found, deadline: Nanos) {
        let old = element.deadline();
        // A flood from one source then only reads the deadline, so that it does not bounce between cores.
        if old != NEVER
            && old.abs_diff(deadline) >= MILLISECOND
            && element.deadline.compare_exchange(old, deadline, Relaxed, Relaxed).is_ok()
            && deadline < old
        {
            self.note_change(table);
        }
    }

    fn values(&mut self, key: &[Selector]) -> Option<Values> {
        key.iter().map(|selector| self.read(selector)).collect()
    }

    fn has_effects(&self) -> bool {
        self.purpose == Purpose::Verdict && !self.effects.is_sample
    }

    fn passes_statements(&mut self, statements: &[Statement], states: &[State]) -> Option<()> {
        self.reader.is_per_packet = true;
        let passes = |(at, statement): (usize, &Statement)| {
            let (length, state) = (self.reader.length(), states.get(at).filter(|_| self.has_effects()));
            match *statement {
                Statement::Counter => {
                    let amounts = [1, length.into()];
                    state
                        .into_iter()
                        .flatten()
                        .zip(amounts)
                        .for_each(|(word, amount)| _ = word.fetch_add(amount, Relaxed));
                    true
                }
                Statement::Limit(rate) => state.map_or(!rate.is_over, |[full_at, _]| {
                    Limit::new(rate).matches_by(full_at, self.reader.info.frame.time, length)
                }),
                Statement::Quota { bytes, is_over } => {
                    let used = |[used, _]: &State| used.fetch_add(length.into(), Relaxed).saturating_add(length.into());
                    (state.map_or(0, used) > bytes) == is_over
                }
                Statement::Connections { most, is_over } => {
                    (state.map_or(0, |[id, _]| self.count_connection(id.load(Relaxed))) > most.into()) == is_over
                }
            }
        };
        statements.iter().enumerate().all(passes).then_some(())
    }

    /// How many connections a `ct count` has, once it has counted this packet's. Without room, that is too many.
    fn count_connection(&mut self, id: u64) -> u64 {
        let Some(counts) = self.ruleset.shared.counts.as_deref() else { return u64::MAX };
        let connection = &mut self.effects.connection;
        let counted_in = &mut connection.account.counted_in;
        if !self.reader.is_tracked() {
            return counts.get(id) + 1;
        } else if connection.is_assured || counted_in.contains(&id) {
            return counts.get(id);
        }
        match counted_in.iter_mut().find(|other| **other == 0) {
            Some(place) if counts.add(id) => {
                *place = id;
                counts.get(id)
            }
            _ => u64::MAX,
        }
    }

    /// `None` if the packet has no connection.
    pub fn account(&mut self, key: AccountKey) -> Option<u128> {
        self.reader.connection(CtKey::Mark)?;
        self.reader.is_per_packet |= key != AccountKey::Zone;
        let connection = &self.effects.connection;
        let sum = |counts: [u64; 2], is_reply: Option<bool>| {
            is_reply.map_or(counts[0].wrapping_add(counts[1]), |is_reply| counts[usize::from(is_reply)])
        };
        let (packets, bytes) = (connection.account.packets, connection.account.bytes);
        let value = match key {
            AccountKey::Zone => 0,
            AccountKey::Expiration => (connection.expires_in / MILLISECOND).min(i32::MAX as u64),
            AccountKey::Packets(is_reply) => sum(packets, is_reply),
            AccountKey::Bytes(is_reply) => sum(bytes, is_reply),
            AccountKey::AveragePacket(is_reply) => {
                sum(bytes, is_reply).checked_div(sum(packets, is_reply)).unwrap_or(0)
            }
        };
        Some(value.into())
    }
}
