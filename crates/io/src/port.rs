//! The burst interface between a poll loop and its frames.

use std::time::Duration;

use flowcache_base::prefetch_queue::PrefetchQueue;
use flowcache_packet::frame_change::FrameChanges;
use flowcache_packet::{BURST, Burst, Nanos};

/// The most ports of a run. They are numbered from 0, and a device that belongs to port `n` is `MAX_PORTS + n`.
pub const MAX_PORTS: usize = 32;

/// What a poll of a port found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Poll {
    /// A burst of at least one frame is ready, and must be sent before the next poll.
    Burst,
    /// The same, but the burst is one frame into which Linux has merged this many packets. It must be sent or
    /// [cut](Port::cut).
    Merged(u16),
    /// A live port has nothing just now.
    Idle,
    /// A replay has given this worker all its frames up to this capture time. Every worker sees
    /// the same checkpoints, at places that depend only on the input.
    Checkpoint(Nanos),
    /// A replay is over. A checkpoint came just before, unless it had no frames or was cut short.
    Ended,
}

/// Frames that a port lost, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// Accepted by the engine, but the transmit queue stayed full.
    pub transmit_full: u64,
    /// Received, but never seen by an engine: the queue to their worker was full.
    pub handover_full: u64,
}

/// What was left when the devices had closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Closing {
    /// Mbufs that never came back to their pool. Anything but 0 is a bug.
    pub mbufs_missing: u64,
    /// Frames that the devices lost, or that were still on their way between workers.
    pub nic_dropped: u64,
}

/// One worker's queues on every device of a run.
///
/// A type that the poll loop gets must not be generic or have `#[inline]` methods. Those would be compiled with the
/// command line, which is not optimised.
pub trait Port: Send {
    /// Fetches the next burst. A live port stamps it with `now` and never waits; a replay
    /// ignores `now` and waits for its reader.
    fn recv(&mut self, now: Nanos) -> Poll;

    /// Appends the frames of the current burst.
    fn frames<'a>(&'a self, burst: &mut Burst<'a>);

    /// A port that already knows its next burst says where those frames start.
    fn upcoming(&self, _frames: &mut PrefetchQueue) {}

    /// The start of one of the current burst's frames, to be changed before it is sent. A port that transmits nothing has
    /// none to give.
    fn frame_mut(&mut self, _index: usize) -> Option<&mut [u8]> {
        None
    }

    /// Changes frame `i` as a router does, if bit `i` of `accepted` is set. Returns a bit for each that had no room for a VLAN
    /// tag, and is counted as lost. A port that transmits nothing need not.
    fn apply(&mut self, _accepted: u64, _changes: &FrameChanges) -> u64 {
        0
    }

    /// Ends the current burst: forwards frame `i` across the wire if bit `i` is set, and frees the others.
    fn send(&mut self, accepted: u64);

    /// The same, but frame `i` leaves by `out_ports[i]`. Each port's frames keep their order. The default suits a replay,
    /// whose frames all end in one place.
    fn send_to(&mut self, accepted: u64, _out_ports: &[u8; BURST]) {
        self.send(accepted);
    }

    /// Ends a [merged](Poll::Merged) burst without sending it. The next bursts are its packets.
    fn cut(&mut self) {}

    /// Transmits a frame that the engine made or held back, out of `out_port`.
    /// False if there was no room for it.
    fn inject(&mut self, out_port: u8, bytes: &[u8]) -> bool;

    /// Whether a frame for this worker, by whatever device, ends a [`wait`](Self::wait).
    fn wakes_on_arrival(&self) -> bool {
        false
    }

    /// Sleeps after an idle poll, for at most this long.
    fn wait(&self, longest: Duration) {
        std::thread::sleep(longest);
    }

    fn losses(&self) -> Losses;

    /// The worker that gets the packets between two addresses, if software decides that.
    fn worker_of(&self, _addresses: [u128; 2]) -> Option<usize> {
        None
    }
}
