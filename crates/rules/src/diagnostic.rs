//! Source files, places in them, and messages that point at those places.

use std::cell::{Cell, OnceCell};
use std::fmt;
use std::path::{Path, PathBuf};

use crate::budget::{self, Budget};

pub const MAX_FILES: usize = 4096;
pub const MAX_TEXT: usize = 256 << 20;
/// How many characters of a long line are shown on either side of the caret.
const SHOWN: usize = 100;
/// Checking stops at the next.
pub const MAX_ERRORS: usize = 50;

/// A run of bytes in a source file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// From here to the end of `last`, if that lies further on in the same file.
    pub fn to(self, last: Self) -> Self {
        if last.file == self.file { Self { end: self.end.max(last.end), ..self } } else { self }
    }

    /// Something that nft refuses too.
    pub fn error(self, message: impl Into<String>) -> Problem {
        Problem { span: self, message: message.into(), only_if_used: false, is_for_linux: false, is_consequence: false }
    }

    /// Something that nft may accept but that we cannot run.
    pub fn cannot_run(self, message: impl Into<String>) -> Problem {
        Problem { only_if_used: true, ..self.error(message) }
    }

    /// The same, if Linux could run it for a gateway.
    pub fn unsupported(self, what: impl fmt::Display) -> Problem {
        Problem { is_for_linux: true, ..self.cannot_run(format!("{what} is not supported")) }
    }

    pub fn needs_gateway(self, what: impl fmt::Display) -> Problem {
        self.cannot_run(format!("{what} needs a gateway (`run --route`, or `replay --address`)"))
    }
}

/// A [`Diagnostic`] whose line has not been looked up yet.
#[derive(Clone, Debug)]
pub struct Problem {
    pub span: Span,
    pub message: String,
    /// It stops the ruleset from loading only if a packet could meet it.
    pub only_if_used: bool,
    /// A gateway may leave to Linux the packets that meet it.
    pub is_for_linux: bool,
    /// An earlier error may be its only cause.
    pub is_consequence: bool,
}

impl Problem {
    pub fn consequence_if(self, is_consequence: bool) -> Self {
        Self { is_consequence: self.is_consequence || is_consequence, ..self }
    }
}

/// The errors of a ruleset, one for each place, and its warnings.
#[derive(Default)]
pub struct Errors {
    shown: Vec<Problem>,
    /// Shown only if there is nothing else, so that no error can pass unseen.
    consequence: Option<Problem>,
    /// Consequences and repeats count too.
    pub met: usize,
    pub warnings: Vec<Problem>,
}

impl Errors {
    pub fn add(&mut self, problem: Problem) {
        self.met += 1;
        if problem.is_consequence {
            self.consequence = Some(problem);
        } else if !self.is_full() && self.shown.iter().all(|other| other.span != problem.span) {
            self.shown.push(problem);
        }
    }

    /// Takes the error, if there is one.
    pub fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|problem| self.add(problem)).ok()
    }

    pub fn is_full(&self) -> bool {
        self.shown.len() > MAX_ERRORS
    }

    /// All of them, by file and line. `None` if there are none.
    pub fn diagnose(mut self, sources: &Sources) -> Option<Diagnostic> {
        let is_cut = self.is_full();
        self.shown.extend(self.consequence.filter(|_| self.shown.is_empty()));
        self.shown.sort_by_key(|problem| problem.span);
        let mut all = self.shown.iter().take(MAX_ERRORS).map(|problem| sources.diagnose(problem));
        let mut first = all.next()?;
        first.is_for_linux = self.shown.iter().all(|problem| problem.is_for_linux);
        first.sequel.extend(all.map(|further| format!("\nerror: {further}")));
        if is_cut {
            first.sequel += &format!("\nerror: there are more errors than these {MAX_ERRORS}");
        }
        Some(first)
    }
}

pub type Result<T> = std::result::Result<T, Problem>;

pub struct Source {
    pub id: u32,
    pub path: PathBuf,
    pub text: String,
    line_starts: Vec<u32>,
}

/// The files read so far. Tokens borrow from them while more are added.
pub struct Sources {
    files: Vec<OnceCell<Box<Source>>>,
    count: Cell<usize>,
    bytes: Cell<usize>,
    /// For them and for all that is made of them.
    pub budget: Budget,
}

impl Sources {
    pub fn new(memory: Option<usize>) -> Self {
        let budget = Budget::new(memory.unwrap_or(budget::DEFAULT_MEMORY));
        let files = (0..MAX_FILES).map(|_| OnceCell::new()).collect();
        Self { files, count: Cell::new(0), bytes: Cell::new(0), budget }
    }

    pub fn add(&self, path: &Path, bytes: Vec<u8>) -> std::result::Result<&Source, String> {
        let id = self.count.replace(self.count.get() + 1);
        let slot = self.files.get(id).ok_or_else(|| format!("a ruleset may read at most {MAX_FILES} files"))?;
        if bytes.contains(&0) {
            return Err("it is not UTF-8 text (it holds zero bytes)".into());
        }
        self.bytes.set(self.bytes.get() + bytes.len());
        if self.are_too_long() {
            return Err(format!("a ruleset may hold at most {} MiB of text", MAX_TEXT >> 20));
        }
        let lines = bytes.iter().filter(|&&byte| byte == b'\n' || byte == b'\r').count();
        self.budget.take(bytes.len() * budget::TEXT + lines * budget::LINE).ok_or_else(|| self.budget.refusal())?;
        let mut text =
            String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into());
        text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
        if text.contains('\r') {
            text = text.replace("\r\n", "\n");
            text = text.replace('\r', "\n");
        }
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at as u32 + 1)).collect();
        Ok(slot.get_or_init(|| Box::new(Source { id: id as u32, path: path.into(), text, line_starts })))
    }

    pub fn are_too_long(&self) -> bool {
        self.bytes.get() > MAX_TEXT
    }

    /// Takes from the budget, with an error that points at `span`.
    pub fn charge(&self, bytes: usize, span: Span) -> Result<()> {
        self.budget.take(bytes).ok_or_else(|| span.error(self.budget.refusal()))
    }

    pub fn find(&self, path: &Path) -> Option<&Source> {
        self.files.iter().filter_map(OnceCell::get).map(Box::as_ref).find(|source| source.path == path)
    }

    pub fn of(&self, span: Span) -> &Source {
        self.files[span.file as usize].get().expect("spans come from files that were added")
    }

    /// The line on which `span` starts, from 1.
    pub fn line(&self, span: Span) -> u32 {
        self.of(span).line_starts.partition_point(|&start| start <= span.start) as u32
    }

    pub fn text(&self, span: Span) -> &str {
        &self.of(span).text[span.start as usize..span.end as usize]
    }

    pub fn diagnose(&self, problem: &Problem) -> Diagnostic {
        let (span, source, line) = (problem.span, self.of(problem.span), self.line(problem.span));
        let before = &source.text[source.line_starts[line as usize - 1] as usize..span.start as usize];
        let column = before.chars().count() + 1;
        let printable = |letter: char| if letter.is_control() { ' ' } else { letter };
        let before: String = before.chars().skip(column.saturating_sub(SHOWN)).map(printable).collect();
        let rest = source.text[span.start as usize..].chars().take_while(|&letter| letter != '\n');
        let after: String = rest.take(SHOWN).map(printable).collect();
        let width = self.text(span).chars().take(after.chars().count()).count().max(1);
        let caret = format!("{}{}", " ".repeat(before.chars().count()), "^".repeat(width));
        Diagnostic {
            place: format!("{}:{line}:{column}", source.path.display()),
            message: problem.message.clone(),
            sequel: format!("\n    {before}{after}\n    {caret}"),
            is_for_linux: problem.is_for_linux,
        }
    }
}

/// An error or warning. It displays its place and cause, then the source line with a caret, then any further errors.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    place: String,
    message: String,
    /// The lines after the first.
    sequel: String,
    /// Whether Linux could run all that it refuses.
    pub(crate) is_for_linux: bool,
}

impl Diagnostic {
    /// It shows `lines` in place of the source.
    pub(crate) fn new(place: impl ToString, message: String, lines: &[&str]) -> Self {
        let sequel = lines.iter().flat_map(|line| ["\n    ", line]).collect();
        Self { place: place.to_string(), message, sequel, is_for_linux: false }
    }

    /// Its place and cause, without the source.
    pub fn headline(&self) -> String {
        format!("{}: {}", self.place, self.message)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: {}{}", self.place, self.message, self.sequel)
    }
}

impl std::error::Error for Diagnostic {}

/// A user's word, fit to stand in a message.
pub fn quote(text: &str) -> String {
    let shown: String = text.chars().take(64).flat_map(char::escape_debug).collect();
    format!("`{shown}`")
}

/// The end of a message about an unknown name.
pub fn suggestion<'n>(name: &str, known: impl IntoIterator<Item = &'n str>) -> String {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.into_iter().map(|known| (strsim::damerau_levenshtein(&name, &known.to_lowercase()), known));
    let nearest = scored.min().filter(|&(distance, _)| distance <= 2 && 2 * distance < name.len());
    nearest.map_or(String::new(), |(_, known)| format!("; did you mean `{known}`?"))
}
