//! Helpers for the tests of rules.

mod agreement;
mod errors;
mod gateway;
mod generator;
mod growth;
mod loading;
mod meta;
mod revalidation;
mod verdicts;
mod wildcards;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) use self::generator::{about, for_all};
pub(super) use self::growth::note_comparison;
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::{CtInfo, CtState, Direction, Frame, Nanos, Part, Rewrite, Verdict, VerdictId, build};

use super::rule::is_unusual_segment;
use super::{Context, Decision, Diagnostic, Evaluator, Files, Generation, PacketInfo, Ruleset, compile};

/// Paths and their text. The first is the ruleset.
struct Memory<'a>(&'a [(&'a str, &'a str)]);

impl Files for Memory<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let found = self.0.iter().find(|(name, _)| Path::new(name) == path);
        found.map(|(_, text)| text.as_bytes().to_vec()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn list(&self, directory: &Path, wants_directories: bool) -> io::Result<Vec<PathBuf>> {
        let paths = self.0.iter().filter_map(|(name, _)| Path::new(name).ancestors().nth(wants_directories.into()));
        Ok(paths.filter(|path| path.parent() == Some(directory)).map(PathBuf::from).collect())
    }
}

fn context() -> Context {
    let names = |names: &[&str]| names.iter().map(|&name| name.into()).collect();
    Context {
        ports: names(&["lan", "wan0", "wan1"]),
        labels: names(&["mail", "video"]),
        replay: true,
        ..Context::default()
    }
}

pub(super) fn load_files(files: &[(&str, &str)], context: &Context) -> Result<Ruleset, Diagnostic> {
    compile(Path::new(files[0].0), context, &Memory(files))
}

pub fn load(text: &str) -> Result<Ruleset, Diagnostic> {
    load_files(&[("/r/main.nft", text)], &context())
}

fn evaluator_for(text: &str) -> Evaluator {
    Evaluator::new(Generation::new(Arc::new(load(text).unwrap_or_else(|error| panic!("{error}"))), None), 1)
}

/// A forward chain that drops what `rules`, which start on line 2, do not accept.
pub fn forward(family: &str, rules: &str) -> String {
    format!("table {family} t {{ chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}\n}}\n")
}

/// A frame and its circumstances. By default it starts a flow from `lan` to `wan0`.
#[derive(Clone, Debug)]
struct Case {
    bytes: Vec<u8>,
    state: CtState,
    is_reply: bool,
    ports: (u8, u8),
    label: Option<u16>,
    time: Nanos,
}

impl Case {
    fn of(bytes: Vec<u8>) -> Self {
        Self { bytes, state: CtState::New, is_reply: false, ports: (0, 1), label: None, time: 0 }
    }

    fn with<T>(&self, run: impl FnOnce(&PacketInfo) -> T) -> T {
        let frame = Frame { in_port: self.ports.0, ..build::frame(&self.bytes, self.time) };
        let Self { state, is_reply, label, .. } = *self;
        let (packet, ct) = (build::parse(&self.bytes), CtInfo::new(state, Direction::reply_if(is_reply)));
        run(&PacketInfo { label, ..PacketInfo::new(&frame, &packet, ct, self.ports.1) })
    }

    fn decide(&self, evaluator: &mut Evaluator, cached: &mut VerdictId) -> Decision {
        self.with(|info| evaluator.decide(info, cached))
    }

    /// Also gives the change that the rules ask for in the packet.
    fn filter(&self, evaluator: &mut Evaluator, cached: &mut VerdictId) -> (Decision, Option<Rewrite>) {
        let decision = match self.with(|info| evaluator.run_raw_chains(info)) {
            (decision, _) if decision.verdict != Verdict::Accept => decision,
            (_, CtState::Untracked) => Case { state: CtState::Untracked, ..self.clone() }.decide(evaluator, cached),
            _ => self.decide(evaluator, cached),
        };
        (decision, evaluator.end_packet().then(|| *evaluator.rewrite()))
    }

    /// Whether it is a sound packet that changes nothing in its connection.
    fn is_steady(&self) -> bool {
        let packet = build::parse(&self.bytes);
        let is_plain =
            packet.part == Part::Whole && packet.fault.is_none() && matches!(packet.key.protocol(), TCP | UDP);
        is_plain && !is_unusual_segment(&packet) && matches!(self.state, CtState::New | CtState::Established)
    }

    /// Counts it as the fast path would, if that has an accept for it.
    fn takes_fast_path(&self, evaluator: &mut Evaluator, cached: VerdictId) -> bool {
        self.with(|&PacketInfo { frame, packet, ct, .. }| {
            let mut accepts = evaluator.cached_accepts();
            let hits = accepts.find(cached, ct, self.ports.into(), frame, || *packet).filter(|_| self.is_steady());
            hits.map(|hits| hits.add(1, frame.wire_len.into())).is_some()
        })
    }

    fn verdict(&self, evaluator: &mut Evaluator) -> Verdict {
        self.decide(evaluator, &mut VerdictId::default()).verdict
    }
}
