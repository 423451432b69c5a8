//! The engine for other programs: frames and a time in, frames and flow records out.

use std::borrow::Cow;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use flowcache_conntrack::Tracker;
use flowcache_engine::{FirewallSettings, FlowEvent, Record, Rules};
use flowcache_packet::{BURST, Burst, Frame, Keying, Nanos};
use flowcache_rules::{Context, Evaluator, Generation};

/// How to build an [`Engine`]. Start from [`Options::default`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// An nftables ruleset, without `include`. With none, the engine passes and counts everything.
    pub rules: Option<String>,
    /// What rules call the two ports. By default `port0` and `port1`.
    pub ports: [String; 2],
    /// The size of the flow table, from 16 to a billion. By default a million, which takes about 200 MB.
    pub max_flows: u32,
    /// Whether a firewall checks checksums, as it does by default.
    pub checksums: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { rules: None, ports: ["port0".into(), "port1".into()], max_flows: 1_000_000, checksums: true }
    }
}

/// An end of the wire that an [`Engine`] sits in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    First,
    Second,
}

/// The counts of a flow that has ended, or of a long one since its last record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowRecord {
    /// The ports are 0 unless the protocol is TCP, UDP or SCTP.
    pub client: SocketAddr,
    pub server: SocketAddr,
    /// The IP protocol number.
    pub protocol: u8,
    /// The times of the first and last packet counted.
    pub start: Duration,
    pub end: Duration,
    /// From the client, then from the server.
    pub packets: [u64; 2],
    /// Whole frames' lengths, in the same order.
    pub bytes: [u64; 2],
    /// How many of the packets were dropped.
    pub dropped: u64,
}

/// Why an engine could not be built or given rules. It names the line and column where there is one.
#[derive(Debug)]
pub struct Error(String);

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// One core's stateful firewall between two ports. It reads no clock, does no I/O and starts no
/// thread, and so gives flows no application labels.
///
/// Times are spans since any epoch. One that goes backwards counts as the latest so far.
pub struct Engine {
    core: flowcache_engine::Engine,
    ports: [String; 2],
    now: Nanos,
}

impl Engine {
    /// Takes all the memory that the flow table will need.
    pub fn new(options: &Options) -> Result<Self, Error> {
        if !flowcache_engine::FLOWS.contains(&options.max_flows.into()) {
            return Err(Error(format!("max_flows is {}, but must be from 16 to a billion", options.max_flows)));
        }
        let settings = flowcache_engine::Settings {
            max_flows: options.max_flows,
            keying: Keying { offloaded_lengths: false, ..Keying::default() },
            tracker: Tracker {
                timeouts: Default::default(),
                pickup: true,
                liberal: false,
                checksums: options.checksums,
            },
            firewall: FirewallSettings { fragment_memory: flowcache_engine::FRAGMENT_MEMORY, ..Default::default() },
            cache: Default::default(),
            seed: ahash::RandomState::new().hash_one(0),
            wants_records: true,
            inspects: false,
            is_lossless: true,
        };
        let rules = options.rules.as_deref().map(|text| compile(text, &options.ports, None)).transpose()?;
        let core =
            flowcache_engine::Engine::new(&settings, None, rules).map_err(|error| Error(format!("{error:#}")))?;
        Ok(Self { core, ports: options.ports.clone(), now: 0 })
    }

    /// Filters Ethernet frames that came in on one port, and calls `send` with each frame to transmit
    /// and its way out: those accepted, fragments whose datagram is now whole, and the replies of
    /// `reject`. It is fastest with 64 frames or more at a time.
    pub fn process(
        &mut self,
        now: Duration,
        port: Port,
        frames: &[impl AsRef<[u8]>],
        mut send: impl FnMut(Port, &[u8]),
    ) {
        self.set_time(now);
        let (time, in_port) = (self.now, port as u8);
        let port_of = |index: u8| if index == 0 { Port::First } else { Port::Second };
        for frames in frames.chunks(BURST) {
            let burst: Burst =
                (frames.iter().map(AsRef::as_ref)).map(|bytes| Frame { in_port, ..Frame::new(bytes, time) }).collect();
            for index in flowcache_base::cpu::bits(self.core.process(&burst)) {
                let mut bytes = Cow::from(burst[index].bytes);
                let rewrite = self.core.rewrites().iter().find(|&&(place, _)| place == index);
                rewrite.into_iter().for_each(|(_, rewrite)| rewrite.apply(bytes.to_mut()));
                send(port_of(in_port ^ 1), &bytes);
            }
            if let Some(firewall) = self.core.firewall() {
                firewall.take_frames(|emitted| send(port_of(emitted.out_port), emitted.frame.bytes));
            }
            self.core.housekeeping(time, flowcache_engine::Budget::Ample);
        }
    }

    /// Ends the flows that have been idle for too long. [`Self::process`] does a little of this with
    /// each burst, so call it about once a second while no frames come.
    pub fn advance(&mut self, now: Duration) {
        self.set_time(now);
        self.core.catch_up(self.now);
    }

    /// Filters every later packet by these rules, those of open flows too. After an error the old
    /// rules stay. An engine that was built without rules cannot take any.
    pub fn reload(&mut self, rules: &str) -> Result<(), Error> {
        let firewall =
            self.core.firewall().ok_or_else(|| Error("an engine without rules cannot reload them".into()))?;
        let mut rules = compile(rules, &self.ports, Some(firewall.rules.evaluator.generation()))?;
        self.core.swap_rules(&mut rules);
        Ok(())
    }

    /// Takes the records that have fallen due. They pile up until they are taken.
    pub fn records(&mut self) -> impl Iterator<Item = FlowRecord> {
        self.core.events().filter_map(FlowEvent::into_record).map(FlowRecord::of)
    }

    /// Ends every open flow, and returns all the records that are left.
    pub fn finish(mut self) -> Vec<FlowRecord> {
        while self.core.shut_down_some(self.now) {}
        self.records().collect()
    }

    fn set_time(&mut self, now: Duration) {
        self.now = self.now.max(now.as_nanos().min(flowcache_io::capture::LATEST.into()) as Nanos);
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Engine").field("open_flows", &self.core.table().len()).finish_non_exhaustive()
    }
}

impl FlowRecord {
    fn of(record: Record) -> Self {
        let address = |second| {
            let end = record.key.endpoint(second);
            SocketAddr::new(end.address, if record.key.has_transport_ports() { end.port } else { 0 })
        };
        Self {
            client: address(record.client_is_second),
            server: address(!record.client_is_second),
            protocol: record.key.protocol(),
            start: Duration::from_nanos(record.start),
            end: Duration::from_nanos(record.end),
            packets: record.packets,
            bytes: record.bytes,
            dropped: record.dropped.into(),
        }
    }
}

fn compile(text: &str, ports: &[String; 2], previous: Option<&Generation>) -> Result<Box<Rules>, Error> {
    let context = Context { ports: ports.to_vec(), seed: ahash::RandomState::new().hash_one(0), ..Context::default() };
    let mut ruleset = flowcache_rules::compile_text(text, &context).map_err(|error| Error(error.to_string()))?;
    if !ruleset.filters() {
        return Err(Error("no base chain applies, so every packet would pass".into()));
    }
    previous.inspect(|previous| ruleset.inherit(previous.ruleset(), false, &[], 0));
    let numbers = (0..ruleset.rules().len() as u32).collect();
    Ok(Box::new(Rules { evaluator: Evaluator::new(Generation::new(Arc::new(ruleset), previous), 1), numbers }))
}
