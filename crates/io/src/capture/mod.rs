//! Capture files: pcap and pcapng, plain or compressed, read as a stream and written.
//!
//! Memory does not depend on a file's size: each open file has one window, which grows only to
//! hold the largest record, and copies of a few frames. `docs/reference/captures.md` has the formats and limits.

mod file;
mod layout;
mod pcap;
mod pcapng;
mod reader;
mod source;
#[cfg(test)]
mod tests;
mod timeline;
mod window;
mod writer;

pub use layout::is_unwritten;
pub use reader::Reader;
pub use source::{Progress, decompress};
pub use writer::{Format, Writer};

use flowcache_packet::Nanos;

/// Twice the largest packet of Linux's BIG TCP. A record that claims more is damage.
const MAX_FRAME: usize = 1 << 20;

/// Later times, past the year 2262, are held here so that adding a timeout cannot overflow.
pub const LATEST: Nanos = i64::MAX as Nanos;
