//! The `[classifier]` table of the configuration.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer, Serialize, de};

use super::key::Approximation;

const MAX_ENTRIES: usize = 1 << 24;
pub const DEFAULT_MAX_ERROR: f64 = 0.02;

/// What is left out has a default that depends on the strategy; the methods of the same names give it.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The size of each class cache.
    #[serde(deserialize_with = "flowcache_base::units::count")]
    pub entries: usize,
    pub strategy: Option<Strategy>,
    pub key: Option<Approximation>,
    #[serde(deserialize_with = "number_or_word")]
    pub beta: Option<Beta>,
    pub max_error: Option<f64>,
    /// For each worker.
    pub max_inferences_per_second: Option<f64>,
    #[serde(deserialize_with = "number_or_word")]
    pub distance: Option<Distance>,
    pub neighbours: Option<usize>,
    pub chatcache: ChatSettings,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ChatSettings {
    /// The cosine that the winner of a vote must reach.
    pub dominance: f32,
    /// How many classes H2 holds.
    pub classes: usize,
    /// After this many flows, an item or a class is checked with the model again.
    #[serde(deserialize_with = "flowcache_base::units::count")]
    pub expiry: u64,
    /// How many of the model's answers the embedding is distilled from.
    #[serde(deserialize_with = "flowcache_base::units::count")]
    pub warm_up: usize,
    /// How much the model's probabilities are flattened for that.
    pub temperature: f32,
    /// Where the index is kept between runs.
    pub index: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            entries: 10_000,
            strategy: None,
            key: None,
            beta: None,
            max_error: None,
            max_inferences_per_second: None,
            distance: None,
            neighbours: None,
            chatcache: ChatSettings::default(),
        }
    }
}

impl Default for ChatSettings {
    fn default() -> Self {
        Self { dominance: 0.95, classes: 256, expiry: 50_000, warm_up: 10_000, temperature: 2.0, index: None }
    }
}

impl Settings {
    /// A key or a β alone asks for auto-refresh.
    pub fn strategy(&self) -> Strategy {
        let implied =
            if self.key.is_some() || self.beta.is_some() { Strategy::AutoRefresh } else { Strategy::Adaptive };
        self.strategy.unwrap_or(implied)
    }

    pub fn key(&self) -> Approximation {
        let length = if self.strategy() == Strategy::AutoRefresh { 6 } else { 10 };
        self.key.clone().unwrap_or_else(|| Approximation::prefix(length))
    }

    /// Auto-refresh's β where no limit steers it.
    pub fn beta(&self) -> Beta {
        self.beta.unwrap_or(Beta::Of(1.5))
    }

    pub fn limit(&self) -> Option<Limit> {
        let stated = self.max_error.map(Limit::Error).or(self.max_inferences_per_second.map(Limit::Rate));
        stated.or((self.strategy() == Strategy::Adaptive).then_some(Limit::Error(DEFAULT_MAX_ERROR)))
    }

    /// In bytes, except that ChatCache compares embeddings of length 1.
    pub fn distance(&self) -> Distance {
        self.distance.unwrap_or(Distance::Within(if self.strategy() == Strategy::Chatcache { 0.15 } else { 10.0 }))
    }

    pub fn neighbours(&self) -> usize {
        self.neighbours.unwrap_or(if matches!(self.strategy(), Strategy::SimLru | Strategy::RndLru) { 1 } else { 10 })
    }

    pub fn validate(&self) -> Result<()> {
        self.check_ranges()?;
        let steering = [self.beta.is_some(), self.max_error.is_some(), self.max_inferences_per_second.is_some()];
        let stated = steering.into_iter().filter(|&stated| stated).count();
        ensure!(stated <= 1, "set only one of beta, max_error and max_inferences_per_second");

        use Strategy::{Adaptive, AutoRefresh, BallTree, Chatcache, Lsh};
        let strategy = self.strategy();
        let steered = matches!(strategy, Adaptive | AutoRefresh);
        for (name, stated, applies) in [
            ("key", self.key.is_some(), !matches!(strategy, Strategy::None | Adaptive)),
            ("beta", self.beta.is_some(), strategy == AutoRefresh),
            ("max_error", self.max_error.is_some(), steered),
            ("max_inferences_per_second", self.max_inferences_per_second.is_some(), steered),
            ("distance", self.distance.is_some(), strategy.compares_vectors()),
            ("a dynamic distance", self.distance == Some(Distance::Dynamic), strategy == Chatcache),
            ("neighbours", self.neighbours.is_some(), matches!(strategy, Chatcache | BallTree | Lsh)),
            ("a ChatCache setting", self.chatcache != ChatSettings::default(), strategy == Chatcache),
        ] {
            ensure!(applies || !stated, "{name} does not apply to the strategy `{strategy}`");
        }
        Ok(())
    }

    fn check_ranges(&self) -> Result<()> {
        let chat = &self.chatcache;
        for (name, value, least, most) in [
            ("entries", Some(self.entries as f64), 1.0, MAX_ENTRIES as f64),
            ("max_error", self.max_error, 0.0001, 0.5),
            ("max_inferences_per_second", self.max_inferences_per_second, 0.001, 1e9),
            ("neighbours", self.neighbours.map(|count| count as f64), 1.0, 100.0),
            ("dominance", Some(chat.dominance.into()), 0.0, 1.0),
            ("classes", Some(chat.classes as f64), 1.0, 65_535.0),
            ("expiry", Some(chat.expiry as f64), 1.0, 1e15),
            ("warm_up", Some(chat.warm_up as f64), 1.0, 1e6),
            ("temperature", Some(chat.temperature.into()), 1.0, 20.0),
        ] {
            let value = value.unwrap_or(least);
            ensure!((least..=most).contains(&value), "{name} is {value}, but must be from {least} to {most}");
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, clap::ValueEnum, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Strategy {
    /// Each key finds its own length
    Adaptive,
    /// One approximate key for all flows, verified ever more rarely while the model agrees
    AutoRefresh,
    /// A vote of the nearest flows in a learned embedding
    Chatcache,
    /// The label of the nearest flow within a distance
    SimLru,
    /// As sim-lru, but the farther that flow, the likelier a miss
    RndLru,
    /// A vote of the nearest flows, found exactly
    BallTree,
    /// A vote of near flows, found by locality-sensitive hashing
    Lsh,
    /// Every flow goes to the model
    None,
}

impl Strategy {
    /// These strategies are too slow for a poll loop, so they run beside the model and serve all workers.
    pub fn compares_vectors(self) -> bool {
        !matches!(self, Self::Adaptive | Self::AutoRefresh | Self::None)
    }
}

/// What error control holds a cache to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    /// Wrong labels from the cache, as a share of all flows.
    Error(f64),
    /// Inferences a second, on average.
    Rate(f64),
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

    fn from_str(text: &str) -> Result<Self> {
        if text == "off" {
            return Ok(Self::Off);
        }
        let beta = text.parse().ok().filter(|beta: &f64| beta.is_finite() && *beta > 1.0);
        beta.map(Self::Of).with_context(|| format!("beta is `{text}`, but must be a number above 1, or \"off\""))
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

/// How far away a cached flow may be and still have a say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distance {
    Within(f32),
    /// No farther than the mean of the nearest.
    Dynamic,
}

impl FromStr for Distance {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == "dynamic" {
            return Ok(Self::Dynamic);
        }
        let distance = text.parse().ok().filter(|distance: &f32| distance.is_finite() && *distance >= 0.0);
        let complaint = || format!("distance is `{text}`, but must be 0 or more, or \"dynamic\"");
        distance.map(Self::Within).with_context(complaint)
    }
}

impl fmt::Display for Distance {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Dynamic => out.pad("dynamic"),
            Self::Within(distance) => distance.fmt(out),
        }
    }
}

fn number_or_word<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(input: D) -> Result<Option<T>, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    text.parse().map(Some).map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Settings> {
        let settings: Settings = toml::from_str(text)?;
        settings.validate().map(|()| settings)
    }

    #[test]
    fn defaults_follow_the_strategy() {
        let summary = |text| read(text).map(|s| (s.strategy(), s.beta(), s.limit())).unwrap();
        assert_eq!(summary(""), (Strategy::Adaptive, Beta::Of(1.5), Some(Limit::Error(0.02))));
        assert_eq!(summary("beta = 2"), (Strategy::AutoRefresh, Beta::Of(2.0), None));
        assert_eq!(summary("beta = 'off'"), (Strategy::AutoRefresh, Beta::Off, None));
        assert_eq!(summary("max_inferences_per_second = 5000").2, Some(Limit::Rate(5000.0)));
    }

    #[test]
    fn a_setting_that_is_wrong_or_would_be_ignored_is_named() {
        for (text, message) in [
            ("entries = 0", "entries is 0"),
            ("max_error = 2", "max_error is 2"),
            ("max_error = nan", "max_error is NaN"),
            ("beta = 1", "beta is `1`"),
            ("entries = 5\ndistance = -1", "line 2, column 12"),
            ("beta = 2\nmax_error = 0.1", "only one of"),
            ("strategy = 'adaptive'\nkey = 'prefix:3'", "key does not apply to the strategy `adaptive`"),
            ("strategy = 'lsh'\ndistance = 'dynamic'", "a dynamic distance does not apply"),
            ("chatcache.index = 'warm.json'", "a ChatCache setting does not apply"),
            ("bta = 2", "unknown field `bta`"),
        ] {
            let error = read(text).unwrap_err().to_string();
            assert!(error.contains(message), "{text}: {error}");
        }
    }
}
