//! Application names by number, for a whole run.

use std::sync::{Arc, PoisonError, RwLock};

/// Names are only ever added, so a flow's number keeps its meaning when another model is loaded.
/// It locks, so poll loops do not use it.
#[derive(Clone, Default)]
pub struct Classes(Arc<RwLock<Vec<String>>>);

impl Classes {
    pub fn new(names: &[String]) -> Self {
        Self(Arc::new(RwLock::new(names.to_vec())))
    }

    /// Every name so far. Take them again on meeting a number past their end.
    pub fn names(&self) -> Vec<String> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
