//! What a rule is made of.

mod datatype;
mod field;
mod limit;
mod step;

pub use datatype::{DATATYPES, Type};
pub use field::{
    Field, FieldReader, HAS_PORTS, IPV4, IPV6, LOOPBACK, Layer, NO_INTERFACE, PacketInfo, Scope, Selector,
};
pub use field::{all_ones, ether_type};
pub use limit::{Limit, Rate};
pub use step::{Action, MAX_CHAIN_DEPTH, Reject, SetKey, Step, Test};
