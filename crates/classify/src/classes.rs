//! Application names by number, for a whole run.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Result, ensure};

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

    /// The number of each name. Those that are new are added, unless there would be too many.
    pub fn enter(&self, names: &[String]) -> Result<Box<[u16]>> {
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let mut numbers: HashMap<_, _> = all.iter().enumerate().rev().map(|(number, name)| (name, number)).collect();
        let mut added = Vec::new();
        let entered = names.iter().map(|name| {
            *numbers.entry(name).or_insert_with(|| {
                added.push(name.clone());
                all.len() + added.len() - 1
            }) as u16
        });
        let entered = entered.collect();
        ensure!(all.len() + added.len() <= u16::MAX.into(), "a run's models may have at most 65,535 labels in all");
        all.extend(added);
        Ok(entered)
    }
}
