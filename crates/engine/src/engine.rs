//! The engine, and all that it does besides taking packets.

mod merged;
mod process;

use anyhow::Context;
use arrayvec::ArrayVec;
use flowcache_base::prefetch_queue::PrefetchQueue;
use flowcache_cache::{Access, Cache, Detail};
use flowcache_classify::Labeler;
use flowcache_conntrack::{FlowRef, SCRATCH, Slot, Status, SteadyTracker, Strictness, Table, Tracker};
use flowcache_packet::{BURST, Direction, Nanos, Rewrite};
use hdrhistogram::Histogram;

use crate::accesses::Accesses;
use crate::accounts::Accounts;
use crate::aging::{Aging, Budget};
use crate::burst::{Lookups, ParsedBurst};
use crate::counts::Counts;
use crate::defrag::Defrag;
use crate::events::{FlowEvent, FlowState};
use crate::firewall::Firewall;
use crate::flows::Flows;
use crate::gateway::Gateway;
use crate::inspector::Excerpts;
use crate::labels::{Classifier, ModelChange};
use crate::record::Record;
use crate::routing::{self, is_linuxs};
use crate::rules::Rules;
use crate::settings::Settings;
use crate::slow_path::SlowPath;

/// The most flows that one burst and its housekeeping can ask the classifier about, and so the room that a replay keeps
/// free for them.
pub const MOST_ASKS: usize = 512;
/// How many labels, fragments or flows one step of housekeeping deals with.
const STEP: usize = 128;
/// How many flows one step of a dump copies.
const DUMP_STEP: Slot = 32;

pub struct Engine {
    burst: Box<ParsedBurst>,
    accesses: Box<Accesses>,
    pub cache: Cache,
    flows: Flows,
    tracker: Tracker,
    steady_tracker: SteadyTracker,
    defrag: Defrag,
    /// `None` in a monitor.
    firewall: Option<Box<Firewall>>,
    is_traced: bool,
    /// Set for a frame that must not take the slow path, and cleared if it would have.
    is_fast_only: bool,
    aging: Aging,
    /// Those of packets. The other parts keep their own.
    counts: Counts,
    /// The frames of the last burst that are to be changed as they are forwarded.
    rewrites: ArrayVec<(usize, Rewrite), BURST>,
    /// The frames of the last burst that opened a flow.
    openers: u64,
    /// The time of the latest housekeeping.
    now: Nanos,
    /// How far the shutdown has got through the table.
    shutdown: Slot,
}

impl Engine {
    /// Without rules, it is a monitor.
    pub fn new(settings: &Settings, classifier: Option<Classifier>, rules: Option<Box<Rules>>) -> anyhow::Result<Self> {
        let strictness = if rules.is_some() { Strictness::Strict } else { Strictness::Lenient };
        let mut flows = Flows::new(settings, strictness, classifier).with_context(|| {
            let (flows, megabytes) = (settings.max_flows, (settings.max_flows as usize * Table::BYTES_PER_FLOW) >> 20);
            format!("cannot map {megabytes} MiB for a table of {flows} flows; lower --max-flows")
        })?;
        rules.iter().for_each(|rules| flows.note_label_tests(rules.evaluator.tests_labels()));
        let cache = Cache::new(&settings.cache, settings.seed)?;
        let mut engine = Self {
            burst: Box::new(ParsedBurst::new(settings.keying, settings.tracker.checksums && rules.is_some())),
            accesses: Box::new(Accesses::new(cache.detail())),
            cache,
            flows,
            tracker: settings.tracker.clone(),
            steady_tracker: SteadyTracker::new(&settings.tracker, strictness),
            defrag: Defrag::new(settings, strictness),
            firewall: rules.map(|rules| Box::new(Firewall::new(rules, settings))),
            is_traced: settings.firewall.wants_traces,
            is_fast_only: false,
            aging: Aging::default(),
            counts: Counts::default(),
            rewrites: ArrayVec::new(),
            openers: 0,
            now: 0,
            shutdown: SCRATCH + 1,
        };
        engine.prepare_accounts();
        Ok(engine)
    }

    /// What to change in the frames of the last burst before they are forwarded, each with its place.
    #[inline]
    pub fn rewrites(&self) -> &[(usize, Rewrite)] {
        &self.rewrites
    }

    /// For the caller to fill with the frames of its next burst, which are then loaded between this one's steps.
    #[inline]
    pub fn upcoming(&mut self) -> &mut PrefetchQueue {
        &mut self.burst.upcoming
    }

    /// Where each frame of the last burst found its flow.
    #[inline]
    pub fn lookups(&self) -> Lookups {
        Lookups { flowless: self.burst.flowless, openers: self.openers, uncached: self.burst.uncached }
    }

    /// Does a bounded share of the work that time brings. Call it after every burst, and when idle.
    pub fn housekeeping(&mut self, now: Nanos, budget: Budget) {
        self.now = now;
        self.aging.run(&mut self.flows, now, budget);
        self.expire_fragments(now);
        if let Some(firewall) = &mut self.firewall {
            firewall.sweep(&mut self.flows.table);
            routing::housekeeping(firewall, &mut self.flows, &mut self.counts, now);
        }
        self.flows.labels.iter_mut().for_each(|labels| labels.check_silent_flows(&self.flows.table, now));
    }

    /// Does all the work that is due, however long it takes.
    pub fn catch_up(&mut self, now: Nanos) {
        self.aging.finish(&mut self.flows, now);
        while self.expire_fragments(now) {}
    }

    /// False once no more are due.
    #[inline]
    fn expire_fragments(&mut self, now: Nanos) -> bool {
        let Self { accesses, flows, tracker, counts, firewall, .. } = self;
        self.defrag.expire(
            &mut SlowPath { flows, tracker, firewall: firewall.as_deref_mut(), accesses, counts },
            now,
            STEP,
        )
    }

    /// Ends some of the open flows, because the run is over. False once there are no more, though
    /// some may still wait for their labels.
    pub fn shut_down_some(&mut self, now: Nanos) -> bool {
        if self.expire_fragments(Nanos::MAX) {
            return true;
        }
        let end = self.flows.table.used().end.min(self.shutdown.saturating_add(STEP as Slot));
        (self.shutdown..end).for_each(|slot| self.flows.shut_down(slot, now));
        std::mem::replace(&mut self.shutdown, end) < end
    }

    /// Takes the events that have happened since the last call.
    #[inline]
    pub fn events(&mut self) -> std::vec::Drain<'_, FlowEvent> {
        self.flows.reporter.events.drain(..)
    }

    /// The payloads that have been copied for inspection, for the caller to take and clear.
    #[inline]
    pub fn excerpts(&mut self) -> Option<&mut Excerpts> {
        self.flows.reporter.inspector.as_mut().map(|inspector| &mut inspector.excerpts)
    }

    /// Makes an event of each open flow among a few slots from `next` on, and says where to go on. Packets may pass
    /// between the steps: entries never move, so a flow that is open throughout is dumped once.
    pub fn dump_some(&mut self, next: Slot, now: Nanos) -> Option<Slot> {
        let (start, used) = (next.max(SCRATCH + 1), self.flows.table.used());
        (start..used.end.min(start + DUMP_STEP)).for_each(|slot| self.flows.dump(slot, now));
        Some(start + DUMP_STEP).filter(|next| used.contains(next))
    }

    /// Adds a dumped flow that is not in the table. False if the table is full.
    pub fn restore(&mut self, state: &FlowState) -> bool {
        let Some(slot) = self.flows.restore(state) else { return false };
        if self.firewall.is_none() && !self.flows.table[slot].status.has(Status::CONNECTED) {
            let found = &mut FlowRef { slot, direction: Direction::Original };
            self.tracker.connect(&mut self.flows.table, found, state.last_seen);
        }
        self.flows.early_drop.catch_up(&self.flows.table, slot);
        true
    }

    /// Removes a restored flow that has had no packet.
    pub fn discard(&mut self, slot: Slot) {
        self.flows.discard(slot);
    }

    /// Ends the open flow in `slot`. Its next packet opens another.
    pub fn kill(&mut self, slot: Slot, now: Nanos) {
        self.flows.kill(slot, now);
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.flows.table
    }

    pub fn tracker(&self) -> &Tracker {
        &self.tracker
    }

    /// From now on, [`Self::accesses`] has all that any policy reads.
    pub fn record_accesses(&mut self) {
        self.accesses.detail = Detail::Full;
    }

    /// The last burst, as the flow cache's policy saw it.
    pub fn accesses(&self) -> &[Access] {
        self.accesses.as_slice()
    }

    /// `None` for a monitor.
    #[inline]
    pub fn firewall(&mut self) -> Option<&mut Firewall> {
        self.firewall.as_deref_mut()
    }

    #[inline]
    pub fn gateway(&mut self) -> Option<&mut Gateway> {
        self.firewall.as_mut()?.gateway.as_deref_mut()
    }

    /// Grows whenever a single connection begins to wait for [`Self::take_for_linux`].
    pub fn left_to_linux(&self) -> u64 {
        self.counts.gateway.left_to_linux
    }

    /// The connection in `slot`, if Linux is to take it over. Its packets are dropped until [`Self::end_if_leaving`].
    pub fn take_for_linux(&mut self, slot: Slot, now: Nanos) -> Option<FlowState> {
        let takes_all = self.gateway()?.leaves_all_to_linux;
        let state = self.flows.state(slot, now).filter(|state| state.connection.is_some() && !is_linuxs(&state.key))?;
        self.flows.table.binding_mut(slot).filter(|binding| takes_all || binding.is_leaving())?.set_leaving();
        Some(state)
    }

    pub fn end_if_leaving(&mut self, slot: Slot, now: Nanos) {
        if self.flows.table.binding(slot).is_some_and(|binding| binding.is_leaving()) {
            self.kill(slot, now);
        }
    }

    /// Filters every later packet by `rules`, and leaves the old ones in their place.
    pub fn swap_rules(&mut self, rules: &mut Box<Rules>) {
        self.flows.note_label_tests(rules.evaluator.tests_labels());
        self.firewall.iter_mut().for_each(|firewall| firewall.swap_rules(rules, &mut self.flows.table));
        self.prepare_accounts();
    }

    /// Takes the memory for rules that need accounts, so that [`Self::swap_rules`] need not allocate it.
    pub fn adopt_accounts(&mut self, accounts: &mut Option<Box<Accounts>>) {
        self.flows.accounts = self.flows.accounts.take().or_else(|| accounts.take());
    }

    pub fn has_accounts(&self) -> bool {
        self.flows.accounts.is_some()
    }

    fn prepare_accounts(&mut self) {
        let ruleset = self.firewall.as_ref().map(|firewall| firewall.rules.evaluator.ruleset());
        if let Some(ruleset) = ruleset.filter(|ruleset| ruleset.needs_accounts()) {
            let accounts = self.flows.accounts.get_or_insert_with(|| Accounts::new(self.flows.table.capacity()));
            accounts.counts = ruleset.connection_counts().cloned();
        }
    }

    /// The same in steps between bursts, for up to 50 ms, in which busy flows are revalidated ahead. True after the last.
    pub fn reload(&mut self, rules: &mut Option<Box<Rules>>, now: Nanos) -> bool {
        rules.iter().for_each(|rules| self.flows.note_label_tests(rules.evaluator.tests_labels()));
        let is_done = self.firewall.as_mut().is_none_or(|firewall| firewall.reload(rules, &mut self.flows.table, now));
        self.prepare_accounts();
        is_done
    }

    pub fn into_rules(self) -> Option<Box<Rules>> {
        self.firewall.map(|firewall| firewall.rules)
    }

    #[inline]
    pub fn labeler(&mut self) -> Option<&mut Labeler> {
        self.flows.labels.as_mut().map(|labels| &mut labels.labeler)
    }

    /// Gives at most so many flows the labels that the labeler has ready. False once there are no more.
    pub fn take_labels(&mut self, most: usize) -> bool {
        (0..most.min(STEP)).all(|_| self.flows.take_label(self.now))
    }

    /// How long flows have waited for their labels.
    pub fn label_times(&mut self) -> Option<&mut Histogram<u64>> {
        self.flows.labels.as_mut().map(|labels| &mut labels.times)
    }

    /// Flows keep their labels and the sizes that they have shown. The change must know all earlier classes.
    pub fn change_model(&mut self, change: &mut ModelChange) {
        self.flows
            .labels
            .iter_mut()
            .for_each(|labels| labels.change_model(change, &mut self.flows.reporter.counts.apps));
    }

    /// The records that wait for a label.
    pub fn held_records(&self) -> impl Iterator<Item = &Record> {
        self.flows.labels.iter().flat_map(|labels| labels.held.values())
    }

    /// Adds what it has counted to `counts`, which grows only if it lacks room for the classes.
    pub fn add_counts(&self, counts: &mut Counts) {
        *counts += &self.counts;
        counts.cache += self.cache.counts();
        self.flows.add_counts(counts);
    }
}
