//! Flow records as IPFIX (RFC 7011), two-way (RFC 5103) or one-way, over UDP or TCP.

mod fields;
mod transport;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde::Deserialize;

pub use transport::Collector;

use flowcache_base::time::since_epoch;
use flowcache_base::units::{Count, Span};
use flowcache_packet::SECOND;

use super::{Export, ExportCounters, Names, QueueState};
use crate::inspections::InspectedRecord;
use fields::{Flow, Template};
use transport::Transport;

const VERSION: u16 = 10;
const HEADER: usize = 16;
const SET_HEADER: usize = 4;
const TCP_MESSAGE: usize = 60_000;
/// How long a message that is not full waits for more records.
const LINGER: Duration = Duration::from_millis(200);
const RECONNECT_GAP: Duration = Duration::from_secs(1);
/// How much lost time the pacing may make up in one burst.
const CATCH_UP: Duration = Duration::from_millis(1);

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub collectors: Vec<Collector>,
    domain: u32,
    /// A record for each direction, in place of one for both.
    pub one_way: bool,
    /// These three are for UDP. The rate is in records a second.
    rate: Option<Count>,
    message_size: u16,
    template_interval: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            collectors: Vec::new(),
            domain: 1,
            one_way: false,
            rate: None,
            message_size: 1400,
            template_interval: Span(10 * SECOND),
        }
    }
}

impl Settings {
    pub fn validate(&self) -> Result<()> {
        ensure!(self.rate.is_none_or(|rate| rate.0 >= 1000), "rate must be at least 1k");
        ensure!((512..=65_000).contains(&self.message_size), "message_size must be from 512 to 65000");
        let mut collectors = self.collectors.iter().enumerate();
        let twice = collectors.find(|(index, collector)| self.collectors[..*index].contains(collector));
        twice.map_or(Ok(()), |(_, collector)| bail!("{collector} is named twice"))
    }
}

/// Its header is filled in as it leaves, since a new connection counts from zero.
struct Message {
    bytes: Vec<u8>,
    records: u32,
    /// How many flow records end in it. Each makes up to two data records.
    flows: u32,
    /// The last set's number, and where it starts.
    set: Option<(u16, usize)>,
    opened: Instant,
}

impl Message {
    fn new() -> Self {
        Self { bytes: vec![0; HEADER], records: 0, flows: 0, set: None, opened: Instant::now() }
    }

    fn add(&mut self, set: u16, contents: &[u8]) {
        self.set.take_if(|(current, _)| *current != set);
        let (_, start) = *self.set.get_or_insert_with(|| {
            self.bytes.extend([set, 0].map(u16::to_be_bytes).as_flattened());
            (set, self.bytes.len() - SET_HEADER)
        });
        self.bytes.extend_from_slice(contents);
        let len = (self.bytes.len() - start) as u16;
        self.bytes[start + 2..start + SET_HEADER].copy_from_slice(&len.to_be_bytes());
    }

    fn stamped(&mut self, sequence: u32, domain: u32) -> &[u8] {
        let now = since_epoch().as_secs() as u32;
        let header = [u32::from(VERSION) << 16 | self.bytes.len() as u32, now, sequence, domain];
        self.bytes[..HEADER].copy_from_slice(header.map(u32::to_be_bytes).as_flattened());
        &self.bytes
    }
}

pub struct Ipfix {
    collector: Collector,
    domain: u32,
    is_one_way: bool,
    message_size: usize,
    template_interval: Option<Duration>,
    /// The time that a record takes up. UDP has nothing else to keep a collector's buffer from overflowing.
    record_time: Duration,
    names: Names,
    counters: Arc<ExportCounters>,
    /// Two messages, since one of the least size would not hold them all.
    templates: [Message; 2],
    /// The last may still be filling.
    messages: VecDeque<Message>,
    transport: Option<Transport>,
    failure: Option<(Instant, String)>,
    /// How many records have gone before.
    sequence: u32,
    templates_sent: Instant,
    next_due: Instant,
}

impl Ipfix {
    pub fn new(collector: Collector, settings: &Settings, names: Names, is_live: bool) -> Self {
        // A replay loses nothing by waiting, so it goes gently.
        let rate = settings.rate.map_or(if is_live { 200_000 } else { 50_000 }, |rate| rate.0);
        let is_udp = !collector.is_tcp;
        let mut templates = [Message::new(), Message::new()];
        for (index, template) in Template::all(settings.one_way).into_iter().enumerate() {
            templates[index / 2].add(fields::TEMPLATE_SET, &template.definition());
        }
        Self {
            domain: settings.domain,
            is_one_way: settings.one_way,
            message_size: if is_udp { settings.message_size.into() } else { TCP_MESSAGE },
            template_interval: is_udp.then_some(Duration::from_nanos(settings.template_interval.0)),
            record_time: Duration::from_nanos(if is_udp { SECOND / rate } else { 0 }),
            names,
            counters: ExportCounters::new("ipfix", collector.to_string()),
            collector,
            templates,
            messages: VecDeque::new(),
            transport: None,
            failure: None,
            sequence: 0,
            templates_sent: Instant::now(),
            next_due: Instant::now(),
        }
    }

    /// The transport is put back only if all went well.
    fn send(&mut self, queue: QueueState) -> io::Result<()> {
        let mut transport = self.take_transport()?;
        if self.template_interval.is_some_and(|interval| self.templates_sent.elapsed() >= interval) {
            self.templates
                .iter_mut()
                .try_for_each(|message| transport.send(message.stamped(self.sequence, self.domain)))?;
            self.templates_sent = Instant::now();
        }
        let is_filling =
            queue != QueueState::Last && self.messages.back().is_some_and(|last| last.opened.elapsed() < LINGER);
        while self.messages.len() > usize::from(is_filling) {
            let Message { records, flows, .. } = self.messages[0];
            self.pace(records);
            transport.send(self.messages[0].stamped(self.sequence, self.domain))?;
            self.messages.pop_front();
            self.sequence = self.sequence.wrapping_add(records);
            self.counters.wrote(flows.into());
        }
        if queue == QueueState::Last {
            return transport.close();
        }
        self.transport = Some(transport);
        Ok(())
    }

    fn take_transport(&mut self) -> io::Result<Transport> {
        if let Some(transport) = self.transport.take()
            && !transport.is_hung_up()?
        {
            return Ok(transport);
        }
        if self.collector.is_tcp {
            self.sequence = 0;
        }
        self.templates_sent = Instant::now();
        let [plain, translated] = &mut self.templates;
        let mut transport = Transport::open(&self.collector, plain.stamped(self.sequence, self.domain))?;
        transport.send(translated.stamped(self.sequence, self.domain))?;
        Ok(transport)
    }

    fn pace(&mut self, records: u32) {
        let now = Instant::now();
        std::thread::sleep(self.next_due.saturating_duration_since(now));
        self.next_due = self.next_due.max(now.checked_sub(CATCH_UP).unwrap_or(now)) + self.record_time * records;
    }
}

impl Export for Ipfix {
    fn counters(&self) -> &Arc<ExportCounters> {
        &self.counters
    }

    fn take(&mut self, records: &[InspectedRecord]) {
        let (mut bytes, is_dry_run) = (Vec::new(), self.names.is_dry_run);
        for record in records {
            let application = match record.app {
                Some(label) => self.names.label(label.class, str::to_owned),
                None => record.app_proto.map_or("", |app_proto| app_proto.name()),
            };
            let (names, room) =
                ([application, record.server_name().unwrap_or("")], self.message_size - HEADER - SET_HEADER);
            let template = Template::of(record, self.is_one_way);
            let directions = match record.packets {
                [0, (1..)] if self.is_one_way => 1..2,
                [_, (1..)] if self.is_one_way => 0..2,
                _ => 0..1,
            };
            for direction in directions.clone() {
                template.encode(Flow::new(record, direction, is_dry_run), names, room, &mut bytes);
                let needed = SET_HEADER + bytes.len();
                if self.messages.back().is_none_or(|last| last.bytes.len() + needed > self.message_size) {
                    self.messages.push_back(Message::new());
                }
                if let Some(message) = self.messages.back_mut() {
                    message.add(template.id(), &bytes);
                    message.records += 1;
                    message.flows += u32::from(direction + 1 == directions.end);
                }
            }
        }
    }

    fn deliver(&mut self, queue: QueueState) -> Result<()> {
        if queue == QueueState::Last || self.failure.as_ref().is_none_or(|(at, _)| at.elapsed() >= RECONNECT_GAP) {
            self.failure = self.send(queue).err().map(|error| (Instant::now(), error.to_string()));
        }
        self.failure.as_ref().map_or(Ok(()), |(_, cause)| bail!("cannot send to {}: {cause}", self.collector))
    }
}
