//! The fast path, for packets that change nothing but their flow's counts, windows and expiry.
//!
//! Nearly all packets are of that kind. It changes nothing for a packet that needs more, and leaves that and the later ones
//! of its flow to the slow path. `steps` is the list of steps, and `run` takes a burst's packets through them in loops with no
//! calls.

mod run;
mod steps;

pub use run::Run;
