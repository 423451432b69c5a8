//! What a rule is made of.

mod datatype;
mod expression;
mod field;
mod limit;
mod meta;
mod nat;
mod packet_info;
mod reader;
pub mod section;
mod step;

pub use datatype::{DATATYPES, Type};
pub use expression::{Expression, HashInput, Operator};
pub use field::*;
pub use limit::{Limit, Rate};
pub use nat::{Nat, NatKind, Pool, Translation};
pub use packet_info::{PacketInfo, ct_status};
pub use reader::{FieldReader, is_unusual_segment};
pub use step::{Action, MAX_CHAIN_DEPTH, Reject, Step, Target, Test};
