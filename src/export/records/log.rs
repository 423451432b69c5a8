//! The lines of `log` statements.

use std::io::Write;
use std::sync::Arc;

use chrono::{Local, TimeZone};

use super::lines::Format;
use crate::export::terminal::printable;
use crate::rules::{LogEvent, Ruleset};

pub struct Log;

impl Format for Log {
    type Item = (LogEvent, Arc<Ruleset>);

    const KIND: &'static str = "log";

    fn encode(&mut self, (event, ruleset): &Self::Item, text: &mut Vec<u8>) {
        let time = Local.timestamp_nanos(event.time as i64).format("%Y-%m-%dT%H:%M:%S%.6f%z");
        // Writing to memory cannot fail.
        let _ = writeln!(text, "{time} {}", printable(&ruleset.format_log(event)));
    }

    /// Half a line of a log still tells a reader something.
    fn is_torn(_: &[u8]) -> bool {
        false
    }
}
