//! Errors, warnings and progress, on standard error. Unlike `eprintln!`, this neither panics when
//! that is closed nor lets a file's name steer the terminal.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::Duration;

use flowcache_base::text::printable_lines;

use super::background::BackgroundWriter;
use super::file::duplicate;
use super::stall;

/// Long enough for a message to come out before whatever its thread does next, if all is well.
const MOMENT: Duration = Duration::from_millis(100);

static BACKGROUND: OnceLock<BackgroundWriter> = OnceLock::new();

/// Has the `log` macros write to standard error. Other crates' messages are left out.
pub fn start() {
    if log::set_logger(&Messages).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

struct Messages;

impl log::Log for Messages {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("flowcache")
    }

    fn log(&self, record: &log::Record) {
        let prefix = match record.level() {
            log::Level::Error => "error: ",
            log::Level::Warn => "warning: ",
            _ => "",
        };
        if self.enabled(record.metadata()) {
            write(&format!("{prefix}{}", record.args()));
        }
    }

    fn flush(&self) {}
}

fn write(text: &str) {
    let text = printable_lines(text) + "\n";
    // There is nowhere left to report a failure.
    let _ = match BACKGROUND.get() {
        Some(writer) => writer.send(text.as_bytes()).map(|()| _ = writer.wait(MOMENT)),
        None => stall::stderr().write_all(text.as_bytes()),
    };
}

/// From now on a stalled standard error holds up no thread, as a live run needs. Messages wait in
/// memory, and those that find no room are lost.
pub fn stop_waiting() {
    if let Ok(stream) = duplicate(io::stderr()) {
        BACKGROUND.get_or_init(|| BackgroundWriter::new(stream));
    }
}

/// Gives the last messages a few seconds. Call it before the process ends.
pub fn finish() {
    let _ = BACKGROUND.get().map(BackgroundWriter::finish);
}
