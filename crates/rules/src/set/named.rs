//! A named set or map, with what its declaration says of its elements.

use std::sync::Arc;

use super::lookup::Set;
use super::state::Defaults;
use super::table::Table;
use crate::rule::Type;

#[derive(Clone)]
pub struct NamedSet {
    /// Family, table and name, such as `inet filter blocked`.
    pub name: String,
    pub(crate) id: usize,
    pub(crate) key: Vec<Type>,
    pub(crate) is_map: bool,
    pub(crate) has_intervals: bool,
    pub(crate) merges: bool,
    pub(crate) size: Option<u64>,
    pub(crate) defaults: Defaults,
    /// In a gateway, whether only rules that Linux runs name it. Its changes are then not followed.
    pub is_linuxs: bool,
    /// Whether packets change it in a gateway, whose follower then keeps its elements in step with Linux's.
    pub is_in_step: bool,
    /// The chains that its verdicts lead to. Only these jumps were checked for loops and depth.
    pub(crate) targets: Vec<(String, u32)>,
    /// Why it cannot be changed.
    pub(crate) why_read_only: Option<String>,
    /// As its file has it, and as it has been changed since.
    pub(crate) written: Set,
    pub(crate) changed: Option<Set>,
}

impl NamedSet {
    /// As in its `type`.
    pub fn kind(&self) -> String {
        Type::describe(&self.key) + if self.is_map { " : verdict" } else { "" }
    }

    /// Short of what time and packets have done to it.
    pub fn len(&self) -> usize {
        self.contents().count(self.merges)
    }

    pub fn is_changed(&self) -> bool {
        self.changed.is_some()
    }

    /// How many more values it holds than its file gave it.
    pub(crate) fn growth(&self) -> usize {
        self.contents().len().saturating_sub(self.written.len()) * self.key.len()
    }

    pub(crate) fn contents(&self) -> &Set {
        self.changed.as_ref().unwrap_or(&self.written)
    }

    pub(crate) fn table(&self) -> Option<&Arc<Table>> {
        self.written.state.as_ref()?.table.as_ref()
    }

    /// Whether its file gives it the same keys as that of `other` did.
    pub fn is_written_as(&self, other: &Self) -> bool {
        self.written.elements(false).bounds == other.written.elements(false).bounds
    }
}
