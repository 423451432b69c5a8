//! The `[cache]` table of the configuration.

use anyhow::ensure;
use serde::Deserialize;

use crate::policy::{self, Feature};
use crate::{Shape, WAYS};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub policy: String,
    /// For each worker.
    #[serde(deserialize_with = "flowcache_base::units::count")]
    pub entries: usize,
    /// What `perceptron-paper` learns from, in place of the paper's choice.
    pub features: Option<Vec<Feature>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { policy: "perceptron".into(), entries: 4096, features: None }
    }
}

impl Settings {
    /// Checks that the dataplane can run these settings.
    pub fn validate(&self) -> anyhow::Result<()> {
        let name = &self.policy;
        policy::find(name)?;
        Shape::new(self.entries, WAYS)?;
        // Other policies pass, so that `--policy lru` can be compared under a tuned configuration.
        let has_own_features = matches!(name.as_str(), "perceptron" | "perceptron-max");
        ensure!(
            self.features.is_none() || !has_own_features,
            "the features of `{name}` are fixed: a list of features needs the policy `perceptron-paper`"
        );
        Feature::check_set(self.features())
    }

    pub fn features(&self) -> &[Feature] {
        self.features.as_deref().unwrap_or(&Feature::PAPER)
    }
}
