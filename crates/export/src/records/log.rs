//! The lines of `log` statements.

use std::io::Write;
use std::sync::Arc;

use chrono::{Local, TimeZone};
use flowcache_base::text::printable;
use flowcache_rules::{LogEvent, Ruleset};

use super::lines::Format;

/// How many lines a replay shows on a terminal, unless the log was asked for.
pub const PREVIEW: u64 = 10;

pub struct Log {
    is_preview: bool,
    lines: u64,
}

impl Log {
    /// A preview ends after [`PREVIEW`] lines, and says so.
    pub fn new(is_preview: bool) -> Self {
        Self { is_preview, lines: 0 }
    }
}

impl Format for Log {
    type Item = (LogEvent, Arc<Ruleset>);

    const KIND: &'static str = "log";

    fn encode(&mut self, (event, ruleset): &Self::Item, text: &mut Vec<u8>) {
        self.lines += 1;
        if self.is_preview && self.lines > PREVIEW {
            if self.lines == PREVIEW + 1 {
                text.extend(b"The rest of the rules' log is not shown. To get all of it, add --log FILE or --log -\n");
            }
            return;
        }
        let time = Local.timestamp_nanos(event.time as i64).format("%Y-%m-%dT%H:%M:%S%.6f%z");
        // Writing to memory cannot fail.
        let _ = writeln!(text, "{time} {}", printable(&ruleset.format_log(event)));
    }

    /// Half a line of a log still tells a reader something.
    fn is_torn(_: &[u8]) -> bool {
        false
    }
}
