//! What an element has besides its key: a time at which it expires, and statements.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use flowcache_packet::Nanos;

use crate::rule::{Action, ConnectionCounts, MAX_STATEMENTS, State, Statement, Statements, States};

/// The deadline of an element that does not expire.
pub const NEVER: Nanos = Nanos::MAX;
pub const MILLISECOND: Nanos = flowcache_packet::SECOND / 1000;

/// What is written after an element's key. Times that are not given are 0.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// [`NEVER`] for `timeout never`.
    pub timeout: Nanos,
    pub expires: Nanos,
    pub statements: Statements,
    pub states: States,
}

/// An element that a ruleset's text or `ctl set` has given to a set.
pub struct Element {
    pub action: Action,
    pub timeout: Nanos,
    /// Packets may change it from what it was `given`.
    pub deadline: AtomicU64,
    pub given: AtomicU64,
    pub statements: Box<[Statement]>,
    pub states: [State; MAX_STATEMENTS],
}

/// Any element, as a packet finds it.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub action: Action,
    pub timeout: Nanos,
    pub deadline: &'a AtomicU64,
    pub statements: &'a [Statement],
    pub states: &'a [State],
}

pub fn deadline_after(now: Nanos, timeout: Nanos) -> Nanos {
    if timeout == 0 { NEVER } else { now.saturating_add(timeout) }
}

/// Gives each `ct count` among the statements its id.
pub fn with_count_ids(statements: &[Statement], mut states: States, id: impl Fn() -> u64) -> States {
    for (state, _) in states.iter_mut().zip(statements).filter(|(_, statement)| statement.counts_connections()) {
        state[0] = id();
    }
    states
}

impl Element {
    pub fn found(&self) -> Found<'_> {
        let Self { action, timeout, ref deadline, ref statements, ref states, .. } = *self;
        Found { action, timeout, deadline, statements, states }
    }
}

impl Found<'_> {
    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.deadline.load(Relaxed)
    }

    /// Whether it has a `ct count` that has no connection left.
    #[inline]
    pub fn has_lost_its_connections(&self, counts: Option<&ConnectionCounts>) -> bool {
        let mut own = self.statements.iter().zip(self.states).filter(|(statement, _)| statement.counts_connections());
        own.any(|(_, state)| counts.is_some_and(|counts| counts.get(state[0].load(Relaxed)) == 0))
    }

    /// As it would be written at this time.
    pub fn options(&self, now: Nanos) -> Options {
        let mut options = Options { statements: self.statements.iter().copied().collect(), ..Options::default() };
        (options.timeout, options.expires) = match self.deadline() {
            NEVER => (NEVER, 0),
            deadline => (self.timeout.max(deadline.saturating_sub(now)), deadline.saturating_sub(now)),
        };
        for (copy, state) in options.states.iter_mut().zip(self.states) {
            *copy = state.each_ref().map(|word| word.load(Relaxed));
        }
        options
    }
}
