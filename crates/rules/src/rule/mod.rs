//! What a rule is made of.

mod connection_counts;
mod datatype;
mod expression;
mod field;
mod hash;
mod limit;
mod meta;
mod nat;
mod packet_info;
mod reader;
pub mod section;
mod stateful;
mod step;

pub use connection_counts::ConnectionCounts;
pub use datatype::{DATATYPES, Type};
pub use expression::{AccountKey, Expression, HashInput, Operator};
pub use field::*;
pub use hash::{buckets_of, mix};
pub use limit::{Limit, Rate};
pub use nat::{Nat, NatKind, Pool, Translation};
pub use packet_info::{PacketInfo, ct_status};
pub use reader::{FieldReader, is_unusual_segment};
pub use stateful::*;
pub use step::{Action, MAX_CHAIN_DEPTH, Reject, Step, Target, Test};
