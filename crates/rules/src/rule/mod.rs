//! What a rule is made of.

mod datatype;
mod field;
mod limit;
mod step;

pub use datatype::{DATATYPES, Type};
pub use field::*;
pub use limit::{Limit, Rate};
pub use step::{Action, MAX_CHAIN_DEPTH, Reject, SetKey, Step, Test};
