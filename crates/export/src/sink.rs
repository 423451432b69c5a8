//! What looks at flow records inside the process.

use flowcache_engine::Record;

/// Takes every flow record of a run, on the export thread. It must never wait, or it would hold up the exports.
pub trait Sink: Send {
    fn write(&mut self, record: &Record);
}
