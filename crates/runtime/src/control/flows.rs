//! Lists and ends open flows.
//!
//! A worker goes through its table a few slots at a time, between bursts. It only copies out the
//! flows that could still make the list; the client's thread ranks them, and raises the threshold.

use std::cmp::Reverse;
use std::ops::Range;

use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_conntrack::tcp::State;
use flowcache_conntrack::{Reason, Slot, Status, Table};
use flowcache_engine::{Record, Volume};
use flowcache_export::applications::Applications;
use flowcache_export::explain::Filter;
use flowcache_export::records::protocol_name;
use flowcache_packet::protocol::TCP;
use flowcache_packet::{Endpoint, Nanos, SECOND};
use serde::{Serialize, Serializer};

use super::reply::{FlowRow, Flows, Translated};
use super::request::Sort;
use crate::monitoring::Stats;
use crate::worker::{Datapath, Workers};

/// One step looks at this many slots, or at fewer under a long filter.
const SLOTS_PER_STEP: usize = 64;
const TESTS_PER_STEP: usize = 256;
const KILLS_PER_STEP: u64 = 16;
/// How many flows a worker copies out before they are ranked.
const BATCH: usize = 2048;
/// A flow that has been silent for this long has no rate.
const SILENCE: Nanos = 2 * SECOND;
pub const WHOLE_TABLE: Range<Slot> = 0..Slot::MAX;

/// An open flow, as the record that it would have at that moment.
#[derive(Clone, Copy)]
pub struct OpenFlow {
    pub slot: Slot,
    pub record: Record,
    pub bits_per_second: f64,
}

impl OpenFlow {
    /// It has no identifier until it is [completed](Self::complete).
    #[inline]
    fn of(table: &Table, slot: Slot, now: Nanos) -> Option<Self> {
        let flow = &table[slot];
        (flow.status.has(Status::OPEN) && now < flow.expires()).then(|| {
            let now = table.timestamp(slot, now);
            let record = Record::without_id(table, slot, Reason::Active, now);
            let bytes = if now.saturating_sub(record.end) < SILENCE { record.bytes[0] + record.bytes[1] } else { 0 };
            Self { slot, record, bits_per_second: rate(bytes, now.saturating_sub(record.start).max(SECOND)) }
        })
    }

    fn complete(self, table: &Table) -> Self {
        Self { record: Record { id: table[self.slot].id(table.hash(&self.record.key)), ..self.record }, ..self }
    }

    pub fn bytes(&self) -> u64 {
        self.record.bytes[0] + self.record.bytes[1]
    }

    #[inline]
    pub fn score(&self, sort: Sort) -> u64 {
        match sort {
            Sort::Bytes => self.bytes(),
            Sort::Packets => self.record.packets[0] + self.record.packets[1],
            Sort::Rate => self.bits_per_second as u64,
            Sort::Age => Nanos::MAX - self.record.start,
            Sort::Drops => self.record.dropped.into(),
        }
    }
}

/// In bits a second.
pub fn rate(bytes: u64, time: Nanos) -> f64 {
    8.0 * bytes as f64 * SECOND as f64 / time as f64
}

/// Keeps the first `limit`, in order.
pub fn rank(flows: &mut Vec<OpenFlow>, sort: Sort, limit: usize) {
    flows.sort_by_cached_key(|flow| Reverse(flow.score(sort)));
    flows.truncate(limit);
}

/// How many flows may gather before they are ranked, and all but `limit` dropped.
fn most_unranked(limit: usize) -> usize {
    limit + limit / 4
}

/// A way through a range of one worker's slots.
struct Cursor {
    slots: Range<Slot>,
    stride: usize,
    filter: Filter,
}

impl Cursor {
    fn new(slots: Range<Slot>, filter: &Filter) -> Self {
        let stride = (TESTS_PER_STEP / filter.tests().count().max(1)).clamp(1, SLOTS_PER_STEP);
        Self { slots, stride, filter: filter.clone() }
    }

    /// Flows that open in fresh slots after the first step are left out, so that the way has an end.
    fn keep_within(&mut self, table: &Table) {
        self.slots = self.slots.start.max(table.used().start)..self.slots.end.min(table.used().end);
    }

    /// The flow in the next slot, if the filter chooses it.
    #[inline]
    fn advance(&mut self, table: &Table, now: Nanos) -> Option<OpenFlow> {
        OpenFlow::of(table, self.slots.next()?, now).filter(|flow| self.filter.chooses_flow(&flow.record))
    }
}

/// Finds the leading flows in a range of slots, and counts all that the filter chooses.
pub struct Search {
    cursor: Cursor,
    sort: Sort,
    /// The least score that is worth copying out.
    threshold: u64,
    batch: Vec<OpenFlow>,
    pub matched: u64,
    pub applications: Applications,
    /// By their numbers, for as many as it was given.
    pub apps: Vec<Volume>,
    pub has_reached_end: bool,
}

impl Search {
    pub fn new(slots: Range<Slot>, filter: &Filter, sort: Sort) -> Self {
        let (cursor, batch) = (Cursor::new(slots, filter), Vec::with_capacity(BATCH + SLOTS_PER_STEP));
        Self {
            cursor,
            sort,
            threshold: 0,
            batch,
            matched: 0,
            applications: Applications::default(),
            apps: Vec::new(),
            has_reached_end: false,
        }
    }

    /// Leaves in `top` the first `limit` of them and of what it finds.
    pub fn run(mut self, workers: &Workers, worker: usize, top: &mut Vec<OpenFlow>, limit: usize) -> Result<Self> {
        while !self.cursor.slots.is_empty() {
            self = workers.send(worker, self, Self::step)?;
            top.append(&mut self.batch);
            if top.len() > most_unranked(limit) {
                rank(top, self.sort, limit);
                self.threshold = top.last().map_or(u64::MAX, |last| last.score(self.sort).saturating_add(1));
            }
        }
        rank(top, self.sort, limit);
        Ok(self)
    }

    #[inline]
    fn note(&mut self, flow: OpenFlow, table: &Table) {
        self.matched += 1;
        let number = self.applications.number(flow.record.app_proto, flow.record.app.map(|label| label.class));
        if let Some(app) = number.and_then(|number| self.apps.get_mut(number)) {
            app.flows += 1;
            app.bytes += flow.bytes();
        }
        if flow.score(self.sort) >= self.threshold {
            self.batch.push(flow.complete(table));
        }
    }

    fn step(&mut self, datapath: &mut Datapath) -> bool {
        let table = datapath.engine.table();
        self.has_reached_end |= self.cursor.slots.end >= table.used().end;
        self.cursor.keep_within(table);
        for _ in 0..self.cursor.stride {
            if let Some(flow) = self.cursor.advance(table, datapath.now) {
                self.note(flow, table);
            }
        }
        self.cursor.slots.is_empty() || self.batch.len() >= BATCH
    }
}

/// Looks again at the slots of flows that were seen before.
pub fn refresh(workers: &Workers, worker: usize, slots: Vec<Slot>) -> Result<Vec<OpenFlow>> {
    let (found, _) = workers.send(worker, (Vec::with_capacity(slots.len()), slots), |(found, slots), datapath| {
        let table = datapath.engine.table();
        let some = slots.drain(slots.len().saturating_sub(SLOTS_PER_STEP / 4)..);
        found.extend(some.filter_map(|slot| Some(OpenFlow::of(table, slot, datapath.now)?.complete(table))));
        slots.is_empty()
    })?;
    Ok(found)
}

fn kill_some((cursor, killed): &mut (Cursor, u64), Datapath { engine, ring, now, .. }: &mut Datapath) -> bool {
    // Flows must not end faster than their records are taken.
    if !ring.has_room() {
        return false;
    }
    cursor.keep_within(engine.table());
    let most = *killed + KILLS_PER_STEP;
    for _ in 0..cursor.stride {
        if *killed < most
            && let Some(flow) = cursor.advance(engine.table(), *now)
        {
            engine.kill(flow.slot, *now);
            *killed += 1;
        }
    }
    cursor.slots.is_empty()
}

/// Says how many flows it ended.
pub fn kill(workers: &Workers, filter: &Filter) -> Result<u64> {
    (0..workers.len()).map(|worker| Ok(workers.send(worker, (Cursor::new(WHOLE_TABLE, filter), 0), kill_some)?.1)).sum()
}

pub fn list<'a>(stats: Stats<'a>, filter: &Filter, sort: Sort, limit: usize) -> Result<Flows<Rows<'a>>> {
    let (mut top, mut matched) = (Vec::with_capacity(most_unranked(limit) + BATCH + SLOTS_PER_STEP), 0);
    for worker in 0..stats.workers.len() {
        matched += Search::new(WHOLE_TABLE, filter, sort).run(stats.workers, worker, &mut top, limit)?.matched;
    }
    Ok(Flows { matched, flows: Rows { stats, flows: top } })
}

/// Each row is made only as it is written, since it takes several times the memory of its flow.
pub struct Rows<'a> {
    stats: Stats<'a>,
    flows: Vec<OpenFlow>,
}

impl Serialize for Rows<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.flows.iter().map(row_maker(self.stats)))
    }
}

pub fn row_maker(stats: Stats) -> impl Fn(&OpenFlow) -> FlowRow {
    let (classes, catalog) =
        (stats.summariser.classes.names(), stats.rules.map(|rules| rules.catalog.clone()).unwrap_or_default());
    let applications = stats.summariser.applications(&classes);
    move |&OpenFlow { ref record, bits_per_second, .. }: &OpenFlow| {
        let (key, action) = (&record.key, record.verdict);
        let [client, server] = [record.client_is_second, !record.client_is_second].map(|end| key.endpoint(end));
        let since = |time: Nanos| record.reported.saturating_sub(time) as f64 / SECOND as f64;
        let rule = record.rule.and_then(|number| catalog.name(number));
        let port = |end: Endpoint| key.has_transport_ports().then_some(end.port);
        let findings = lock(stats.inspections).findings(record.id);
        let application = applications.number(record.app_proto, record.app.map(|label| label.class));
        FlowRow {
            flow_id: record.id,
            proto: protocol_name(key.protocol()).map_or_else(|| format!("{:03}", key.protocol()), String::from),
            src_ip: client.address,
            src_port: port(client),
            dest_ip: server.address,
            dest_port: port(server),
            vlan: key.vlans().collect(),
            tunnel: key.tunnel().map(|tunnel| tunnel.to_string()),
            state: state_name(record).into(),
            pkts_toserver: record.packets[0],
            pkts_toclient: record.packets[1],
            bytes_toserver: record.bytes[0],
            bytes_toclient: record.bytes[1],
            pkts_dropped: record.dropped.into(),
            bits_per_second,
            age: since(record.start),
            idle: since(record.end),
            app: record.app.and_then(|label| classes.get(usize::from(label.class)).cloned()),
            action: action.map(|verdict| verdict.name().into()),
            rule: rule.as_ref().map(|rule| format!("{}:{}", rule.file, rule.line)),
            comment: rule.and_then(|rule| rule.comment.clone()),
            server_name: findings.and_then(|findings| findings.server_name.as_deref().map(String::from)),
            application: application.map(|number| applications.name(number, &classes).into()),
            nat: record.translated.map(|[client, server]| Translated {
                src_ip: client.address,
                src_port: port(client),
                dest_ip: server.address,
                dest_port: port(server),
            }),
        }
    }
}

fn state_name(record: &Record) -> &'static str {
    match record.tcp_state {
        state if state.is_closing() => "closing",
        State::Established => "established",
        _ if record.answered && record.key.protocol() != TCP => "established",
        _ => "new",
    }
}
