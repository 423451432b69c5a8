//! The words for the numbers in a record. Reloads add to both kinds while a run lasts.

use flowcache_classify::{Classes, UNKNOWN};

use crate::catalog::{Catalog, RuleName};

/// Each export has its own, and keeps every name as its format writes it.
#[derive(Clone, Default)]
pub struct Names {
    classes: Classes,
    catalog: Catalog,
    pub is_dry_run: bool,
    labels: Vec<String>,
    rules: ahash::HashMap<u32, String>,
    /// The catalog's count when `rules` was last emptied.
    removals: u64,
}

impl Names {
    pub fn new(classes: Classes, catalog: Catalog, is_dry_run: bool) -> Self {
        Self { classes, catalog, is_dry_run, ..Self::default() }
    }

    #[inline]
    pub fn label(&mut self, class: u16, encode: impl Fn(&str) -> String) -> &str {
        let class = usize::from(class);
        if class >= self.labels.len() {
            self.labels = self.classes.names().iter().map(|name| encode(name)).collect();
            self.labels.resize(self.labels.len().max(class + 1), encode(UNKNOWN));
        }
        &self.labels[class]
    }

    #[inline]
    pub fn rule(&mut self, number: u32, encode: impl FnOnce(Option<&RuleName>) -> String) -> &str {
        let removals = self.catalog.removals();
        if std::mem::replace(&mut self.removals, removals) != removals {
            self.rules.clear();
        }
        self.rules.entry(number).or_insert_with(|| encode(self.catalog.name(number).as_deref()))
    }
}
