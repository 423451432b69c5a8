//! The `[cache]` table of the configuration.

use serde::Deserialize;

use super::{Shape, WAYS, policy};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub policy: String,
    /// For each worker.
    pub entries: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { policy: "perceptron".into(), entries: 4096 }
    }
}

impl Settings {
    /// Checks that the dataplane can run these settings.
    pub fn validate(&self) -> anyhow::Result<()> {
        policy::find(&self.policy)?;
        Shape::new(self.entries, WAYS)?;
        Ok(())
    }
}
