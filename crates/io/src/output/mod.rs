//! The files and streams that a command writes, and what happens when their readers stall.

mod background;
pub mod destination;
mod file;
pub mod messages;
pub mod stall;

pub use background::BackgroundWriter;
pub use file::{Output, duplicate, is_dash, lock, name_of, protect_inputs};
