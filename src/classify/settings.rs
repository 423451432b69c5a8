//! The `[classifier]` table of the configuration.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer, Serialize, de};

use super::key::Approximation;

const MAX_ENTRIES: usize = 1 << 26;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The size of each worker's class cache.
    pub entries: usize,
    pub strategy: StrategyName,
    pub key: Approximation,
    pub beta: Beta,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            entries: 10_000,
            strategy: StrategyName::AutoRefresh,
            key: Approximation::prefix(6),
            beta: Beta::Of(1.5),
        }
    }
}

impl Settings {
    pub fn validate(&self) -> anyhow::Result<()> {
        let entries = self.entries;
        ensure!((1..=MAX_ENTRIES).contains(&entries), "entries is {entries}, but must be from 1 to {MAX_ENTRIES}");
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum StrategyName {
    /// Every flow goes to the model.
    None,
    /// One approximate key for all flows, verified ever more rarely while the model agrees.
    AutoRefresh,
}

/// How fast auto-refresh backs off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Beta {
    /// A cached label is never verified.
    Off,
    Of(f64),
}

impl FromStr for Beta {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        if text == "off" {
            return Ok(Self::Off);
        }
        let beta = text.parse().ok().filter(|beta: &f64| beta.is_finite() && *beta > 1.0);
        beta.map(Self::Of).with_context(|| format!("beta is `{text}`, but must be a number above 1, or \"off\""))
    }
}

impl<'de> Deserialize<'de> for Beta {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(input)? {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

impl fmt::Display for Beta {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Off => out.pad("off"),
            Self::Of(beta) => beta.fmt(out),
        }
    }
}
