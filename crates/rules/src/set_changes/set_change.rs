//! A line of the file beside the snapshot that keeps the changes to sets.

use serde::{Deserialize, Serialize};

/// What one command did to a set, or the sum of many. Its fields take effect in their order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SetChange {
    /// Family, table and name.
    pub set: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// Undoes all earlier changes to a set of this name.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reset: bool,
    /// Keys that no longer count as added.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deleted: Vec<String>,
    /// Keys of the rules' own that were deleted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub excluded: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub added: Vec<String>,
}

impl SetChange {
    pub fn is_empty(&self) -> bool {
        self.deleted.is_empty() && self.excluded.is_empty() && self.added.is_empty()
    }
}
