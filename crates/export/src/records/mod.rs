//! The exports: where flow records go, and in what form. Each runs on a thread of its own.

pub mod clickhouse;
pub mod csv;
pub mod file;
pub mod ipfix;
pub mod lines;
pub mod log;
mod meter;
mod names;
mod row;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

pub use meter::{Figures, Meter};
pub use names::Names;

use flowcache_engine::Record;

pub trait Export<Item = Record>: Send {
    /// Where it counts what it has delivered.
    fn meter(&self) -> &Arc<Meter>;

    /// Encodes the items, and holds them.
    fn take(&mut self, items: &[Item]);

    /// Sends what it holds, if that is due. After a failure it still holds whatever is not known to
    /// have gone, and it keeps failing until the fault has passed.
    fn deliver(&mut self, turn: Turn) -> Result<()>;

    /// Whether it can take more although it is failing.
    fn has_room(&self) -> bool {
        false
    }

    /// How long a replay should wait for its present fault to pass.
    fn patience(&self) -> Duration {
        Duration::ZERO
    }

    /// The whole run has succeeded.
    fn commit(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// More items are waiting.
    Busy,
    Idle,
    /// No more will come.
    Last,
}

#[cfg(test)]
pub mod samples {
    use flowcache_conntrack::Reason;
    use flowcache_conntrack::tcp::State;
    use flowcache_engine::Record;
    use flowcache_packet::{SECOND, build};

    /// The record of a flow that began with `frame`.
    pub fn record(frame: &[u8]) -> Record {
        let packet = build::parse(frame);
        Record {
            key: packet.key,
            client_is_second: packet.flipped,
            id: (1 << 51) - 1,
            start: 10 * SECOND - 1,
            end: 12 * SECOND,
            reported: 1_704_164_645 * SECOND + 6999,
            packets: [3, 2],
            bytes: [u64::MAX, 200],
            tcp_flags: [0; 2],
            tcp_state: State::None,
            answered: false,
            reason: Reason::Shutdown,
            app: None,
            app_proto: None,
            verdict: None,
            rule: None,
            dropped: 0,
        }
    }
}
