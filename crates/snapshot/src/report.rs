//! What a run's summary says of its snapshots. The field names are a promise to scripts.

use serde::Serialize;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub restored: Restored,
    /// In the latest snapshot.
    pub flows_saved: u64,
    pub saves: u64,
    pub saves_failed: u64,
    /// Why the file was refused or the latest save failed, until one succeeds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// What became of a snapshot's contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Restored {
    pub flows_restored: u64,
    pub flows_expired: u64,
    pub flows_without_room: u64,
    pub weights_restored: u64,
    pub class_cache_restored: u64,
    pub set_elements_restored: u64,
}

impl std::ops::AddAssign for Restored {
    fn add_assign(&mut self, other: Self) {
        self.flows_restored += other.flows_restored;
        self.flows_expired += other.flows_expired;
        self.flows_without_room += other.flows_without_room;
        self.weights_restored += other.weights_restored;
        self.class_cache_restored += other.class_cache_restored;
        self.set_elements_restored += other.set_elements_restored;
    }
}
