//! Flows.

mod record;
pub mod tcp;

pub use record::{Reason, Record};
