//! What a command hands back: text, files and usage errors.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Error, Result, ensure};
use flowcache_base::text::{printable_json, printable_lines};
use flowcache_io::output::Output;
use flowcache_io::output::stall::Wait;

/// The value as JSON, or else the text.
pub fn print_result(is_json: bool, value: &impl serde::Serialize, text: impl Display) -> Result<()> {
    print(if is_json { printable_json(value)? + "\n" } else { text.to_string() })
}

/// Writes a result to standard output, made printable. JSON must come from `printable_json` to keep its text.
pub fn print(text: impl AsRef<str>) -> Result<()> {
    print_verbatim(printable_lines(text.as_ref()).as_bytes())
}

/// For the program's own text. A reader that has gone has seen enough, so that is no error.
pub fn print_verbatim(bytes: &[u8]) -> Result<()> {
    let _wait = Wait::begin("standard output");
    match io::stdout().write_all(bytes) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// Fails before the work is done if the file cannot be written.
pub fn reserve(path: &Option<PathBuf>, input: &PathBuf) -> Result<Option<Output>> {
    let Some(path) = path else { return Ok(None) };
    ensure!(path.as_os_str() != "-", "standard output carries the results: name a file instead of `-`");
    Output::create(path, std::slice::from_ref(input)).map(Some)
}

pub fn save(output: impl Into<Option<Output>>, content: impl AsRef<[u8]>) -> Result<()> {
    let Some(mut output) = output.into() else { return Ok(()) };
    output.write_all(content.as_ref())?;
    output.commit()
}

/// A mistake in the command line that only shows once the flags are put together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(String);

/// From a message, or from an error with its causes.
pub fn bad_usage(message: impl Display) -> Error {
    Usage(format!("{message:#}")).into()
}
