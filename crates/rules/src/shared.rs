//! What the workers share besides sets and limits, and what the rules that run need for it.

use std::sync::{Arc, Once};

use crate::rule::{ConnectionCounts, State, Statement};
use crate::set::Table;

/// A `quota` or a `ct count` that is no element's.
pub struct Object {
    /// The same after a reload or a restart: a quota's family, table and name, or else its chain and rule.
    pub name: String,
    pub statement: Statement,
    pub state: Arc<State>,
}

#[derive(Clone, Default)]
pub struct Shared {
    pub objects: Arc<[Object]>,
    pub counts: Option<Arc<ConnectionCounts>>,
    /// Whether any set has a state.
    pub has_sets: bool,
    /// The tables of the sets that rules both change and look in.
    pub watched: Vec<Arc<Table>>,
    /// Whether the timeouts of the elements in the text have begun to run. `None` if there are none.
    pub start: Option<Arc<Once>>,
    /// Whether a rule needs an [`crate::Account`] of each connection, and whether every packet has to be in that.
    pub needs_accounts: bool,
    pub counts_packets: bool,
}
