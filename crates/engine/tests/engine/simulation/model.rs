//! What a firewall or monitor should do, written plainly: one map, no cache, no aging and no bytes.

use std::collections::BTreeMap;

use flowcache_conntrack::Reason;
use flowcache_packet::{Nanos, SECOND};

use super::rules::{Rule, State};
use super::traffic::{Kind, Protocol, Sent};

pub const ACTIVE: Nanos = 200 * SECOND;
pub const ESTABLISHED: Nanos = 2000 * SECOND;
const UNACKNOWLEDGED: Nanos = 300 * SECOND;
const KEEP_ALIVE: Nanos = 3 * 3600 * SECOND;
const UNTRACKED: Nanos = 30 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Not TCP, or nothing is known of it.
    Plain,
    SynSent,
    SynReceived,
    Established,
    FinWait,
    CloseWait,
    LastAck,
    TimeWait,
    Close,
}

/// Arrays of two are by host: the talk's first, then its second.
#[derive(Clone, Debug)]
pub struct Connection {
    pub opener: usize,
    pub phase: Phase,
    pub has_spoken: [bool; 2],
    pub last_sender: usize,
    pub is_replied: bool,
    first_closer: usize,
    /// The sequence number of the opener's SYN.
    syn_number: Option<u32>,
    opened: Nanos,
    is_assured: bool,
    checks_windows: bool,
    is_unacknowledged: [bool; 2],
}

#[derive(Clone, Debug)]
struct Flow {
    serial: u64,
    client: usize,
    connection: Option<Connection>,
    last: Nanos,
    expires: Nanos,
    tally: Tally,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tally {
    pub start: Nanos,
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
    pub dropped: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Report {
    pub talk: usize,
    pub reported: Nanos,
    pub end: Nanos,
    pub client: usize,
    pub tally: Tally,
    pub reason: u8,
}

/// All that a snapshot should preserve.
#[derive(Clone, Default)]
pub struct Snapshot {
    flows: BTreeMap<usize, Flow>,
    time: Nanos,
    is_firewall: bool,
}

#[derive(Default)]
pub struct Model {
    /// `None` for a monitor.
    pub rules: Option<Vec<Rule>>,
    pub pickup: bool,
    flows: BTreeMap<usize, Flow>,
    /// Each with its flow's serial number.
    pub reports: Vec<(Report, u64)>,
    /// In all runs.
    pub flows_created: u64,
}

impl Model {
    pub fn connection(&self, talk: usize, now: Nanos) -> Option<&Connection> {
        self.flows.get(&talk).filter(|flow| now < flow.expires)?.connection.as_ref()
    }

    /// Whether the packet is accepted.
    pub fn process(&mut self, sent: &Sent) -> bool {
        let mut flow = self.flow_of(sent);
        let was_connected = flow.connection.is_some();
        let is_accepted = match &self.rules {
            None => {
                flow.follow(sent);
                true
            }
            Some(rules) => {
                let (state, is_reply) = self.track(&mut flow, sent);
                rules.iter().find(|rule| rule.matches(sent, state, is_reply)).is_some_and(|rule| rule.accepts)
            }
        };
        if !is_accepted && !was_connected {
            flow.connection = None;
        }
        if flow.connection.is_none() {
            flow.expires = sent.time + UNTRACKED;
        }
        flow.count(sent, is_accepted);
        self.flows.insert(sent.talk, flow);
        is_accepted
    }

    fn flow_of(&mut self, sent: &Sent) -> Flow {
        if let Some(flow) = self.take_up_to(sent.talk, sent.time) {
            let is_over = flow.connection.as_ref().is_some_and(|connection| match self.rules {
                Some(_) => connection.phase == Phase::TimeWait,
                None => connection.syn_number != Some(sent.seq),
            });
            if !(is_over && sent.kind == Kind::Syn) {
                return flow;
            }
            self.report(sent.talk, &flow, Reason::TcpReuse, sent.time);
        }
        self.flows_created += 1;
        let (serial, tally) = (self.flows_created, Tally::default());
        // The second host's port is a well-known one.
        let goes_by_ports =
            self.rules.is_none() && sent.kind != Kind::Syn && matches!(sent.protocol, Protocol::Tcp | Protocol::Udp);
        Flow { serial, client: if goes_by_ports { 0 } else { sent.from }, connection: None, last: 0, expires: 0, tally }
    }

    /// Takes a flow out of the map, having reported what fell due by `now`. `None` if it has ended.
    fn take_up_to(&mut self, talk: usize, now: Nanos) -> Option<Flow> {
        let mut flow = self.flows.remove(&talk)?;
        let due = flow.tally.start + ACTIVE;
        if flow.tally.packets != [0; 2] && due <= now && due < flow.expires {
            self.report(talk, &flow, Reason::Active, due);
            flow.tally = Tally { start: flow.last, ..Tally::default() };
        }
        if now >= flow.expires {
            self.report(talk, &flow, Reason::Timeout, flow.expires);
            return None;
        }
        Some(flow)
    }

    fn report(&mut self, talk: usize, flow: &Flow, reason: Reason, reported: Nanos) {
        let &Flow { client, tally, last: end, .. } = flow;
        if tally.packets != [0; 2] {
            self.reports.push((Report { talk, reported, end, client, tally, reason: reason as u8 }, flow.serial));
        }
    }

    /// What the packet is to its connection, and whether it is a reply.
    fn track(&self, flow: &mut Flow, sent: &Sent) -> (State, bool) {
        if let Protocol::Error { about } = sent.protocol {
            return self
                .connection(about, sent.time)
                .map_or((State::Invalid, false), |quoted| (State::Related, quoted.opener == 0));
        }
        let may_open = match sent.protocol {
            Protocol::Tcp => sent.kind == Kind::Syn || (sent.kind == Kind::Data && self.pickup),
            Protocol::Ping => sent.from == 0,
            _ => true,
        };
        if flow.connection.is_none() && may_open {
            let checks_windows = sent.kind == Kind::Syn;
            flow.connection = Some(Connection { checks_windows, ..Connection::new(sent.from, sent.time) });
        }
        let Some(connection) =
            flow.connection.as_mut().filter(|open| !(open.checks_windows && sent.kind == Kind::Wild))
        else {
            return (State::Invalid, false);
        };
        let (is_reply, before) = (sent.from != connection.opener, connection.phase);
        let state = if is_reply || connection.is_replied { State::Established } else { State::New };
        let was_replied = connection.is_replied;
        let mut timeout = connection.step(sent);
        if !was_replied || connection.is_unacknowledged.contains(&true) {
            timeout = timeout.min(UNACKNOWLEDGED);
        }
        match (before, sent.kind) {
            (Phase::SynSent, Kind::Reset) => flow.connection = None,
            (Phase::SynSent, Kind::Syn) => {}
            _ => flow.expires = sent.time + timeout,
        }
        (state, is_reply)
    }

    pub fn snapshot(&self, now: Nanos) -> Snapshot {
        let mut flows = self.flows.clone();
        flows.retain(|_, flow| now < flow.expires);
        Snapshot { flows, time: now, is_firewall: self.rules.is_some() }
    }

    pub fn shut_down(&mut self, now: Nanos) {
        while let Some(&talk) = self.flows.keys().next() {
            self.take_up_to(talk, now).inspect(|flow| self.report(talk, flow, Reason::Shutdown, now));
        }
    }

    /// Says how many flows are left of the snapshot.
    pub fn restore(&mut self, snapshot: &Snapshot, is_stale: bool, now: Nanos) -> usize {
        self.flows = snapshot.flows.clone();
        for flow in self.flows.values_mut() {
            flow.move_back(snapshot.time.saturating_sub(now));
            flow.tally = Tally::default();
            match (&self.rules, &mut flow.connection) {
                (None, connection) => _ = connection.get_or_insert(Connection::new(flow.client, flow.last)),
                (_, None) => {}
                (_, Some(open)) if !snapshot.is_firewall || (is_stale && open.phase == Phase::SynSent) => {
                    (flow.connection, flow.expires) = (None, flow.expires.min(now + UNTRACKED));
                }
                (_, Some(open)) if is_stale => {
                    (open.checks_windows, open.has_spoken, open.is_unacknowledged) = Default::default();
                    if open.phase == Phase::Established && open.is_assured {
                        flow.expires = flow.last + ESTABLISHED;
                    }
                }
                _ => {}
            }
        }
        self.flows.retain(|_, flow| now < flow.expires);
        self.flows.len()
    }
}

impl Flow {
    fn follow(&mut self, sent: &Sent) {
        let connection = self.connection.get_or_insert(Connection::new(sent.from, sent.time));
        let before = connection.phase;
        let linux_timeout = connection.step(sent);
        // Linux does not ask which side a FIN or its ACK comes from.
        let is_first_closer = sent.from == connection.first_closer;
        connection.phase = match before {
            Phase::FinWait | Phase::CloseWait if is_first_closer => before,
            Phase::LastAck if !is_first_closer => before,
            _ => connection.phase,
        };
        let timeout = match connection.phase {
            Phase::Plain => linux_timeout,
            Phase::Established if connection.is_replied || before != Phase::Plain => ESTABLISHED,
            Phase::FinWait | Phase::CloseWait if connection.is_replied => KEEP_ALIVE,
            Phase::Established | Phase::FinWait | Phase::CloseWait | Phase::LastAck => UNACKNOWLEDGED,
            _ => 150 * SECOND,
        };
        self.expires = sent.time + timeout;
    }

    fn count(&mut self, sent: &Sent, is_accepted: bool) {
        if self.tally.packets == [0; 2] {
            self.tally.start = sent.time;
        }
        let side = usize::from(sent.from != self.client);
        self.tally.packets[side] += 1;
        self.tally.bytes[side] += sent.bytes.len() as u64;
        self.tally.dropped += u32::from(!is_accepted);
        self.last = sent.time;
    }

    fn move_back(&mut self, span: Nanos) {
        (self.last, self.expires) = (self.last - span, self.expires - span);
        self.connection.iter_mut().for_each(|connection| connection.opened -= span);
    }
}

impl Connection {
    fn new(opener: usize, opened: Nanos) -> Self {
        Self {
            opener,
            phase: Phase::Plain,
            has_spoken: [false; 2],
            last_sender: opener,
            first_closer: opener,
            syn_number: None,
            opened,
            is_replied: false,
            is_assured: false,
            checks_windows: false,
            is_unacknowledged: [false; 2],
        }
    }

    /// Every segment but a wild one acknowledges all that the other host has sent.
    fn note_windows(&mut self, sent: &Sent) {
        if sent.protocol == Protocol::Tcp && sent.kind != Kind::Wild {
            self.is_unacknowledged[sent.from] |= self.has_spoken[sent.from] && sent.payload > 0;
            self.is_unacknowledged[sent.from ^ 1] = false;
            (self.has_spoken[sent.from], self.last_sender) = (true, sent.from);
        }
    }

    /// Takes a valid packet, and gives the timeout of the phase that follows.
    fn step(&mut self, sent: &Sent) -> Nanos {
        self.note_windows(sent);
        let was_replied = self.is_replied;
        self.is_replied |= sent.from != self.opener;
        match sent.protocol {
            Protocol::Udp if was_replied && sent.time > self.opened + 2 * SECOND => return 120 * SECOND,
            Protocol::Tcp => {}
            _ => return 30 * SECOND,
        }
        match (sent.kind, self.phase) {
            (Kind::Syn, _) => self.syn_number = Some(sent.seq),
            (Kind::Fin, Phase::Established) => self.first_closer = sent.from,
            _ => {}
        }
        self.phase = match (sent.kind, self.phase) {
            (Kind::Syn, _) => Phase::SynSent,
            (Kind::SynAck, _) => Phase::SynReceived,
            (Kind::Reset, _) => Phase::Close,
            (Kind::Fin, Phase::Established) => Phase::FinWait,
            (Kind::Fin, _) => Phase::LastAck,
            (_, Phase::Plain | Phase::SynReceived) => Phase::Established,
            (_, Phase::FinWait) => Phase::CloseWait,
            (_, Phase::LastAck) => Phase::TimeWait,
            (_, phase) => phase,
        };
        self.is_assured |= was_replied && self.phase == Phase::Established;
        match self.phase {
            Phase::Established if self.is_replied => ESTABLISHED,
            Phase::Established => UNACKNOWLEDGED,
            Phase::SynReceived | Phase::CloseWait => 60 * SECOND,
            Phase::LastAck => 30 * SECOND,
            Phase::Close => 10 * SECOND,
            _ => 120 * SECOND,
        }
    }
}
