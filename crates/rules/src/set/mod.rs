//! Sets and maps. The keys of a set never change, and its copies share their memory. What time and packets do change is
//! in its `state`.

mod boxes;
mod deletions;
mod edit;
mod element;
mod elements;
mod in_step;
mod lookup;
mod named;
mod overlay;
mod ranges;
mod state;
mod stateful;
mod table;

pub use deletions::Deletions;
pub use element::{Found, MILLISECOND, NEVER, Options, deadline_after, with_count_ids};
pub use elements::{Bounds, Elements, MAX_KEY};
pub use lookup::Set;
pub use named::NamedSet;
pub use overlay::{Overlay, overlaid};
pub use state::{AllOptions, Defaults, SetState, lows};
pub use table::{ADDED_DATA, Layout, MAX_TEMPLATES, Moment, New, Table, Values};
