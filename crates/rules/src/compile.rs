//! Takes a ruleset's text through the stages: parse, link, and warn of what a wire needs.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};

use crate::context::{Context, Environment, Files, Mode};
use crate::diagnostic::{Diagnostic, Errors, Sources};
use crate::parse::Parser;
use crate::ruleset::Ruleset;
use crate::{link, wire};

/// Notes which files are read.
struct Watched<'a> {
    files: &'a dyn Files,
    read: RefCell<Vec<PathBuf>>,
    /// Texts to take in place of the files, since a pipe cannot be read twice.
    earlier: Option<&'a Sources>,
}

impl Files for Watched<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let earlier = self.earlier.and_then(|sources| sources.find(path));
        let bytes = earlier.map_or_else(|| self.files.read(path), |source| Ok(source.text.clone().into()));
        bytes.inspect(|_| self.read.borrow_mut().push(path.into()))
    }

    fn list(&self, directory: &Path, wants_directories: bool) -> io::Result<Vec<PathBuf>> {
        self.files.list(directory, wants_directories)
    }

    fn utc_offset(&self, at: Option<i64>) -> i64 {
        self.files.utc_offset(at)
    }
}

/// Reads the ruleset at `path`, with all that it includes. A refusal lists up to [`crate::MAX_ERRORS`] errors.
pub fn compile(path: &Path, context: &Context, files: &dyn Files) -> Result<Ruleset, Diagnostic> {
    let sources = Sources::new(context.memory);
    let build_in = |context: &Context| build(path, Environment { context, files }, &sources, None);
    let build_again =
        |context: &Context| build(path, Environment { context, files }, &Sources::new(context.memory), Some(&sources));
    if context.mode == Mode::Gateway {
        return build_in(context);
    }
    let wire = Context { mode: Mode::Wire, ..context.clone() };
    let mut ruleset = match build_in(&wire) {
        // A gateway does not run a host's chains, so it is no answer to their errors.
        Err(refusal) if context.mode == Mode::Any && context.host.is_empty() && !sources.are_too_long() => {
            let mut rules = build_again(context)?;
            if !rules.needs_gateway() && refusal.is_for_linux {
                // What a wire cannot run is in a bridge table, all of which a gateway leaves to Linux.
                (rules.uses.gateway, rules.left_to_linux) = (true, vec![refusal.clone()]);
            }
            return if rules.needs_gateway() { Ok(rules) } else { Err(refusal) };
        }
        built => built?,
    };
    if context.is_wire {
        // Packets can only be tried on interfaces that are ports.
        let with_ports = (!ruleset.absent_interfaces.is_empty())
            .then(|| build_again(&Context { ports: wire::ports_for(&ruleset), ..wire }).ok());
        let warnings = wire::warnings(with_ports.flatten().as_ref().unwrap_or(&ruleset));
        ruleset.warnings.extend(warnings.into_iter().take(link::MAX_WARNINGS));
    }
    Ok(ruleset)
}

fn build(
    path: &Path,
    environment: Environment,
    sources: &Sources,
    earlier: Option<&Sources>,
) -> Result<Ruleset, Diagnostic> {
    let context = environment.context;
    let files = Watched { files: environment.files, read: RefCell::default(), earlier };
    let unreadable = |message| Diagnostic::new(path.display(), message, &[]);
    let bytes = files.read(path).map_err(|error| unreadable(format!("cannot read it: {error}")))?;
    let file = sources.add(path, bytes).map_err(unreadable)?;
    let mut errors = Errors::default();
    let parsed = Parser::new(file, sources, Environment { context, files: &files }).ruleset(&mut errors);
    let ruleset = parsed.and_then(|parsed| link::link(parsed, sources, context, &mut errors));
    match errors.diagnose(sources) {
        Some(refusal) => Err(refusal),
        None => Ok(Ruleset { files: files.read.take(), ..ruleset.expect("only an error stops compiling") }),
    }
}

/// The same for a ruleset that is in no file, and so can include none.
pub fn compile_text(text: &str, context: &Context) -> Result<Ruleset, Diagnostic> {
    compile(Path::new(TEXT_NAME), context, &Text(text))
}

/// A file system that holds only the rules.
struct Text<'a>(&'a str);

const TEXT_NAME: &str = "rules";

impl Files for Text<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        if path == Path::new(TEXT_NAME) { Ok(self.0.into()) } else { self.list(path, false).map(|_| Vec::new()) }
    }

    fn list(&self, _: &Path, _: bool) -> io::Result<Vec<PathBuf>> {
        Err(io::Error::other("an embedded engine reads no files"))
    }
}
