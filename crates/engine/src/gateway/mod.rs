//! What a gateway has and a wire lacks: routes, packets that wait for a neighbour, and a Linux behind it.
//!
//! A gateway forwards the connections that come in by one of its interfaces and leave by one, and gives all else to Linux
//! unchanged. `routing/` is its slow path. That leaves each direction's next hop in the flow, by which `fast_path.rs` forwards
//! the packets that follow, until the routes change.
//!
//! The engine does not write to a burst's frames. It leaves `FrameChanges`, which the port applies.

mod departure;
mod fast_path;
mod state;
mod unresolved;

pub use departure::Departure;
pub use state::Gateway;
pub use unresolved::{Held, Release};
