//! Numbers for rules that outlast reloads, so that a flow's record can name a rule that is gone.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use serde::Serialize;

use super::terminal::printable;
use crate::rules::{RuleInfo, Ruleset};

/// A rule as records and summaries show it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct RuleName {
    pub file: String,
    pub line: u32,
    pub table: String,
    pub chain: String,
    pub text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

impl RuleName {
    pub fn of(rule: &RuleInfo) -> Self {
        let RuleInfo { file, line, table, chain, text, comment, .. } = rule.clone();
        Self { file, line, table, chain, text, comment }
    }

    /// File and line, for a terminal.
    pub fn place(&self) -> String {
        format!("{}:{}", printable(&self.file), self.line)
    }
}

/// Grows only with rules that differ from all those before.
#[derive(Clone, Default)]
pub struct Catalog(Arc<RwLock<Entries>>);

#[derive(Default)]
struct Entries {
    names: Vec<Arc<RuleName>>,
    numbers: HashMap<Arc<RuleName>, u32>,
}

impl Catalog {
    /// The number of each of the ruleset's rules.
    pub fn enter(&self, ruleset: &Ruleset) -> Arc<[u32]> {
        let Entries { names, numbers } = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        let number = |rule| {
            *numbers.entry(Arc::new(RuleName::of(rule))).or_insert_with_key(|name| {
                names.push(name.clone());
                names.len() as u32 - 1
            })
        };
        ruleset.rules().iter().map(number).collect()
    }

    pub fn name(&self, number: u32) -> Option<Arc<RuleName>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).names.get(number as usize).cloned()
    }
}
