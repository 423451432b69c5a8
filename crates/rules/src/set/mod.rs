//! Sets and verdict maps. A set never changes, and its copies share their memory.

mod boxes;
mod deletions;
mod edit;
mod elements;
mod lookup;
mod named;
mod overlay;

pub use deletions::Deletions;
pub use elements::{Bounds, Elements, MAX_KEY};
pub use lookup::Set;
pub use named::NamedSet;
pub use overlay::{Overlay, overlaid};
