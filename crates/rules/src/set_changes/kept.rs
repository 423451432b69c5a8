//! What packets have made of sets and quotas, as it passes to the next ruleset or the next run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flowcache_packet::Nanos;

use crate::rule::{LOOPBACK, Statement, States, Type, stable_id};
use crate::ruleset::Ruleset;
use crate::set::{Found, NEVER, NamedSet, New, SetState, Table, Values, lows, with_count_ids};

/// Names are their [`stable_id`]s here, whether of sets, quotas, interfaces or labels.
#[derive(Clone, Debug, PartialEq)]
pub enum Kept {
    Element(KeptElement),
    Quota { name: u64, used: u64 },
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeptElement {
    /// Stands for the set's name and type.
    pub set: u64,
    pub key: Vec<u128>,
    pub data: Vec<u128>,
    pub timeout: Nanos,
    /// `Nanos::MAX` if it does not expire.
    pub deadline: Nanos,
    /// Which of the set's lists of statements it has, and their kinds, from 1 to 4.
    pub template: u8,
    pub kinds: [u8; 2],
    pub states: States,
}

const LIMIT: u8 = 2;

fn kinds(statements: &[Statement]) -> [u8; 2] {
    std::array::from_fn(|at| match statements.get(at) {
        None => 0,
        Some(Statement::Counter) => 1,
        Some(Statement::Limit(_)) => LIMIT,
        Some(Statement::Quota { .. }) => 3,
        Some(Statement::Connections { .. }) => 4,
    })
}

impl NamedSet {
    /// The table of what packets have added, unless Linux keeps that.
    fn own_table(&self) -> Option<(u64, &Table)> {
        let table = self.table().filter(|_| !self.is_in_step)?;
        let types = [&table.layout.key, &table.layout.data].map(|types| Type::describe(types));
        Some((stable_id(&format!("{} {} : {}", self.name, types[0], types[1]), &[]), table))
    }
}

impl Ruleset {
    /// Starts the timeouts of the elements in its text, unless that has been done.
    #[inline]
    pub fn start_timeouts(&self, now: Nanos) {
        let Some(start) = &self.shared.start else { return };
        start.call_once(|| {
            let states = self.named_sets.iter().filter_map(|set| set.written.state.as_deref());
            // The parts of one range may share an element.
            let mut seen = ahash::HashSet::default();
            for element in states.flat_map(|state| &state.elements).filter(|it| seen.insert(Arc::as_ptr(it))) {
                let deadline = element.deadline.load(Relaxed).saturating_add(now);
                [&element.deadline, &element.given].into_iter().for_each(|time| time.store(deadline, Relaxed));
            }
        });
    }

    /// Whether a verdict can depend on what other flows' packets have done to a set, a quota, a `ct count` or `numgen inc`.
    pub fn shares_state(&self) -> bool {
        let decides = |state: &SetState| {
            state.table.is_some() || state.elements.iter().any(|it| it.statements.iter().any(Statement::decides))
        };
        !self.sequences.is_empty()
            || !self.shared.objects.is_empty()
            || self.sets.iter().filter_map(|set| set.state.as_deref()).any(decides)
    }

    /// Takes the place of `previous`, with the connections that it has counted, and unless it `resets` them with its
    /// quotas and what packets have added to its sets. A set whose declaration and rules are the same is shared, and
    /// any other is copied.
    pub fn inherit(&mut self, previous: &Self, resets: bool, labels: &[String], now: Nanos) {
        self.shared.counts = previous.shared.counts.clone().or(self.shared.counts.take());
        if resets {
            return;
        }
        let mut copied = Vec::new();
        for index in 0..self.named_sets.len() {
            let set = &self.named_sets[index];
            let Some((new, old)) = set.table().zip(previous.set(&set.name).ok().filter(|old| old.name == set.name))
            else {
                continue;
            };
            let has_same_ports = self.ports == previous.ports || !set.key.iter().any(|of| of.is_interface());
            let same = old.table().filter(|table| table.layout == new.layout && has_same_ports).cloned();
            previous.keep_elements(old, same.is_none(), labels, now, &mut |kept| copied.push(kept));
            same.into_iter().for_each(|table| self.replace_table(index, &table));
        }
        previous.keep_quotas(&mut |kept| copied.push(kept));
        let mut restore = self.restorer(labels, now, 0);
        copied.iter().for_each(|kept| _ = restore(kept));
    }

    fn replace_table(&mut self, index: usize, table: &Arc<Table>) {
        let named = &mut self.named_sets[index];
        let own = named.table().map(Arc::as_ptr);
        self.shared.watched.iter_mut().filter(|it| Some(Arc::as_ptr(it)) == own).for_each(|it| *it = table.clone());
        for set in [&mut named.written].into_iter().chain(&mut named.changed) {
            set.state.iter_mut().for_each(|state| Arc::make_mut(state).table = Some(table.clone()));
        }
        self.sets[named.id] = named.contents().clone();
    }

    /// Shows all that a later run should take up. Packets may pass meanwhile.
    pub fn keep(&self, labels: &[String], now: Nanos, visit: &mut dyn FnMut(Kept)) {
        self.named_sets.iter().for_each(|set| self.keep_elements(set, true, labels, now, visit));
        self.keep_quotas(visit);
    }

    fn keep_quotas(&self, visit: &mut dyn FnMut(Kept)) {
        for quota in self.shared.objects.iter().filter(|object| !object.statement.counts_connections()) {
            visit(Kept::Quota { name: stable_id(&quota.name, &[]), used: quota.state[0].load(Relaxed) });
        }
    }

    /// Shows the written elements whose time packets have put off, and if it `has_added` those that they added.
    fn keep_elements(
        &self,
        set: &NamedSet,
        has_added: bool,
        labels: &[String],
        now: Nanos,
        visit: &mut dyn FnMut(Kept),
    ) {
        let (Some((id, table)), Some(state)) = (set.own_table(), set.contents().state.as_deref()) else { return };
        let kept = |key: &[u128], data: &[u128], element: Found| {
            let named =
                |(&value, &of): (&u128, &Type)| match self.names_of(of, labels).and_then(|all| all.get(value as usize))
                {
                    Some(name) => u128::from(stable_id(name, &[])) << 64,
                    None => value,
                };
            let template = table.layout.templates.iter().position(|template| template[..] == *element.statements);
            Kept::Element(KeptElement {
                set: id,
                key: key.iter().zip(&table.layout.key).map(named).collect(),
                data: data.into(),
                timeout: element.timeout,
                deadline: element.deadline(),
                template: template.unwrap_or(0) as u8,
                kinds: kinds(element.statements),
                states: element.options(now).states,
            })
        };
        for slot in table.slots().filter(|_| has_added) {
            let element = kept(&table.key(slot), &table.data(slot), table.element(slot));
            table.live(slot, self.moment(now)).into_iter().for_each(|_| visit(element.clone()));
        }
        for (key, action) in set.contents().live_elements(state, now).iter().filter(|_| !set.is_map) {
            if let Some(element) = state.element(action).filter(|it| it.deadline.load(Relaxed) > it.given.load(Relaxed))
            {
                visit(kept(&lows(key), &[], element.found()));
            }
        }
    }

    fn names_of<'a>(&'a self, of: Type, labels: &'a [String]) -> Option<&'a [String]> {
        if of == Type::Label { Some(labels) } else { of.is_interface().then_some(&self.ports) }
    }

    /// Takes up what was kept, and says of each whether these rules have a place for it. Its times are `early` by so
    /// much if the clock has gone back.
    pub fn restorer<'a>(&'a self, labels: &'a [String], now: Nanos, early: Nanos) -> impl FnMut(&Kept) -> bool + 'a {
        let sets: ahash::HashMap<_, _> =
            self.named_sets.iter().filter_map(|set| Some((set.own_table()?.0, set))).collect();
        let quotas: ahash::HashMap<_, _> =
            self.shared.objects.iter().map(|it| (stable_id(&it.name, &[]), it)).collect();
        move |kept| match kept {
            Kept::Quota { name, used } => {
                quotas.get(name).map(|quota| quota.state[0].fetch_max(*used, Relaxed)).is_some()
            }
            Kept::Element(element) => {
                sets.get(&element.set).and_then(|set| self.restore_element(set, element, labels, now, early)).is_some()
            }
        }
    }

    fn restore_element(
        &self,
        set: &NamedSet,
        kept: &KeptElement,
        labels: &[String],
        now: Nanos,
        early: Nanos,
    ) -> Option<()> {
        let (table, layout) = set.table().map(|table| (table, &table.layout))?;
        let deadline = if kept.deadline == NEVER { NEVER } else { kept.deadline.saturating_sub(early) };
        (now < deadline && [kept.key.len(), kept.data.len()] == [layout.key.len(), layout.data.len()]).then_some(())?;
        let numbered = |(&value, &of): (&u128, &Type)| match self.names_of(of, labels) {
            Some(_) if value == LOOPBACK.into() => Some(value),
            Some(all) => {
                all.iter().position(|name| u128::from(stable_id(name, &[])) << 64 == value).map(|at| at as u128)
            }
            None => Some(value),
        };
        let key = kept.key.iter().zip(&layout.key).map(numbered).collect::<Option<Values>>()?;
        let mut templates = [kept.template.into()].into_iter().chain(0..layout.templates.len());
        let template = templates.find(|&at| layout.templates.get(at).is_some_and(|it| kinds(it) == kept.kinds))?;
        let mut states = with_count_ids(&layout.templates[template], kept.states, || stable_id(&set.name, &key));
        for ([full_at, _], _) in states.iter_mut().zip(kept.kinds).filter(|&(_, kind)| kind == LIMIT) {
            *full_at = full_at.saturating_sub(early);
        }
        table.find(&key).map(|slot| table.free(slot));
        let new = New { key: &key, data: &kept.data, timeout: kept.timeout, deadline, template, states };
        // Its connections may not have been restored yet.
        table.insert(&new, layout.size, crate::set::Moment { now, counts: None })?;
        table.note_change();
        Some(())
    }
}
