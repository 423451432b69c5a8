//! nftables text in, verdicts out.
//!
//! [`compile`] reads a ruleset (`text`), checks and orders its chains (`link`) and indexes
//! them (`index`). The workers share the [`Ruleset`]. Each runs it with a [`Evaluator`] of its own.

mod amendment;
mod budget;
mod diagnostic;
mod draft;
mod evaluator;
mod field;
mod fragments;
mod graph;
mod index;
mod limit;
mod link;
mod named;
mod program;
mod set;
#[cfg(test)]
mod tests;
mod text;
mod wire;

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

pub use budget::DEFAULT_MEMORY;
pub use diagnostic::{Diagnostic, MAX_ERRORS, MAX_TEXT};
pub use evaluator::{CachedAccepts, Evaluator, Generation, LogEvent, StaleVerdict, VerdictKey};
pub use named::{Change, NamedSet, SetChange, Written};
pub use wire::essential_frames;

use flowcache_packet::{CtInfo, Frame, Packet, Verdict};

use self::diagnostic::Sources;

/// What a ruleset's names refer to.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// Interface names, by side.
    pub ports: Vec<String>,
    /// The model's class names, for `ct label`.
    pub labels: Vec<String>,
    /// The addresses of the host whose input and output chains are to run. Often none.
    pub host: Vec<IpAddr>,
    /// Accept interface names that no port has.
    pub any_interface: bool,
    /// An interface that packets come in by, but of which nothing tells when they leave by it.
    pub entry_only: Option<String>,
    /// Whether interfaces are named by `--side` rather than `--port`.
    pub replay: bool,
    /// Whether to warn of rules that drop what hosts and their router must exchange across a wire.
    pub is_wire: bool,
    /// The most bytes that compiling may take, if not [`DEFAULT_MEMORY`].
    pub memory: Option<usize>,
}

/// The file system, as far as a ruleset needs it.
pub trait Files {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;
    /// The paths of the files in a directory, in any order.
    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>>;
}

/// Notes which files are read.
struct Watched<'a> {
    files: &'a dyn Files,
    read: RefCell<Vec<PathBuf>>,
    /// Texts to take in place of the files, since a pipe cannot be read twice.
    earlier: Option<&'a Sources>,
}

impl Files for Watched<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        match self.earlier.and_then(|sources| sources.find(path)) {
            Some(source) => Ok(source.text.clone().into()),
            None => self.files.read(path).inspect(|_| self.read.borrow_mut().push(path.into())),
        }
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        self.files.list(directory)
    }
}

/// Reads the ruleset at `path`, with all that it includes. A refusal lists up to [`MAX_ERRORS`] errors.
pub fn compile(path: &Path, context: &Context, files: &dyn Files) -> Result<Ruleset, Diagnostic> {
    let (mut ruleset, sources) = build(path, context, files, None)?;
    if context.is_wire {
        // Packets can only be tried on interfaces that are ports.
        let with_ports = (!ruleset.absent_interfaces.is_empty()).then(|| {
            let context = Context { ports: wire::ports_for(&ruleset), ..context.clone() };
            build(path, &context, files, Some(&sources)).ok()
        });
        let warnings = wire::warnings(with_ports.flatten().as_ref().map_or(&ruleset, |(ruleset, _)| ruleset));
        ruleset.warnings.extend(warnings.into_iter().take(link::MAX_WARNINGS));
    }
    Ok(ruleset)
}

fn build(
    path: &Path,
    context: &Context,
    files: &dyn Files,
    earlier: Option<&Sources>,
) -> Result<(Ruleset, Sources), Diagnostic> {
    let sources = Sources::new(budget::Budget::new(context.memory.unwrap_or(DEFAULT_MEMORY)));
    let files = Watched { files, read: RefCell::default(), earlier };
    let bytes = files.read(path).map_err(|error| Diagnostic::of_file(path, format!("cannot read it: {error}")))?;
    let file = sources.add(path, bytes).map_err(|message| Diagnostic::of_file(path, message))?;
    let mut errors = diagnostic::Errors::default();
    let ruleset = text::parse(file, &sources, context, &files, &mut errors)
        .and_then(|draft| link::link(draft, &sources, context, &mut errors));
    match errors.diagnose(&sources) {
        Some(refusal) => Err(refusal),
        None => Ok((Ruleset { files: files.read.take(), ..ruleset.expect("only an error stops compiling") }, sources)),
    }
}

/// The same for a ruleset that is in no file, and so can include none.
pub fn compile_text(text: &str, context: &Context) -> Result<Ruleset, Diagnostic> {
    compile(Path::new(Text::NAME), context, &Text(text))
}

/// A file system that holds only the rules.
struct Text<'a>(&'a str);

impl Text<'_> {
    const NAME: &'static str = "rules";
}

impl Files for Text<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        if path == Path::new(Self::NAME) { Ok(self.0.into()) } else { self.list(path).map(|_| Vec::new()) }
    }

    fn list(&self, _: &Path) -> io::Result<Vec<PathBuf>> {
        Err(io::Error::other("an embedded engine reads no files"))
    }
}

/// A compiled ruleset. Only its limits' buckets change once it is built.
#[derive(Clone)]
pub struct Ruleset {
    program: program::Program,
    named_sets: Vec<NamedSet>,
    rules: Vec<RuleInfo>,
    counters: Vec<CounterInfo>,
    /// By counter: its tally. A rule's tally is its id, and counters that need their own come after.
    counter_tallies: Vec<u32>,
    warnings: Vec<Diagnostic>,
    files: Vec<PathBuf>,
    log_prefixes: Vec<String>,
    ports: Vec<String>,
    /// The interfaces that its running chains may test, and that no port has.
    absent_interfaces: Vec<String>,
    tests_labels: bool,
    /// The bytes that compiling was allowed, and those that it took.
    memory: budget::Usage,
}

impl Ruleset {
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Every file that was read to compile it.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// Whether any base chain runs. Without one, every packet is accepted.
    pub fn filters(&self) -> bool {
        self.rules.iter().any(|rule| rule.is_policy)
    }

    /// Rules and policies, by [`RuleId`]. Those of chains that were warned about are left out.
    pub fn rules(&self) -> &[RuleInfo] {
        &self.rules
    }

    /// The `counter` statements and the named counters in use, in the order of [`Evaluator::counters`].
    pub fn counters(&self) -> &[CounterInfo] {
        &self.counters
    }

    /// How many tallies a judge keeps. The rules' come first.
    pub fn tallies(&self) -> usize {
        self.rules.len() + self.counters.len()
    }

    /// The counters' hits, out of all the tallies.
    pub fn counters_in(&self, tallies: &[Hits]) -> Vec<Hits> {
        self.counter_tallies.iter().map(|&tally| tallies[tally as usize]).collect()
    }

    /// Whether any verdict may depend on `ct label`.
    pub fn tests_labels(&self) -> bool {
        self.tests_labels
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId(pub u32);

#[derive(Clone, Debug)]
pub struct RuleInfo {
    pub file: String,
    pub line: u32,
    /// Family and name, such as `inet filter`.
    pub table: String,
    pub chain: String,
    /// As written, on one line, shortened if it is very long.
    pub text: String,
    pub comment: Option<String>,
    pub is_policy: bool,
}

#[derive(Clone, Debug)]
pub struct CounterInfo {
    /// `None` for a plain `counter` statement.
    pub name: Option<String>,
    /// The first rule that uses it.
    pub rule: RuleId,
}

/// Packets, and their bytes on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hits {
    pub packets: u64,
    pub bytes: u64,
}

/// A packet to be judged, with what connection tracking knows of it.
#[derive(Clone, Copy, Debug)]
pub struct PacketInfo<'a> {
    pub frame: &'a Frame<'a>,
    pub packet: &'a Packet,
    pub ct: CtInfo,
    pub out_port: u8,
    /// An index into [`Context::labels`].
    pub label: Option<u16>,
}

/// A verdict, with the rule that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    /// The rule or policy that decided. `None` if the packet met no chain.
    pub rule: Option<RuleId>,
    /// How a rejected packet is answered.
    pub reply: Option<Reject>,
}

/// The answer to a rejected packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reject {
    TcpReset,
    /// Destination unreachable, with the code for the packet's family.
    Icmp {
        v4_code: u8,
        v6_code: u8,
    },
}
