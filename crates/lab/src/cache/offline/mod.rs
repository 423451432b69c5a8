//! The policies that the dataplane cannot run, and the list of every policy that the lab can.

mod min;
pub mod popularity;

use std::sync::LazyLock;

use anyhow::Result;
use flowcache_cache::policy::{self, BurstPolicy, DynPolicy, Setup};
use popularity::{Average, Linear, Network, Popularity};

/// A name that is added here goes into [`policy::OFFLINE`] too, so that the dataplane can say why it refuses it.
pub fn build(name: &str, setup: &Setup, settings: popularity::Settings) -> Result<Box<dyn DynPolicy>> {
    Ok(match name {
        "fnn" => Box::new(Popularity::<Network>::with_settings(setup, settings)),
        "lr" => Box::new(Popularity::<Linear>::with_settings(setup, settings)),
        "avg" => Box::new(Popularity::<Average>::with_settings(setup, settings)),
        "min" => Box::new(min::Min::build(setup)),
        _ => (policy::find(name)?.build)(setup),
    })
}

/// The policy of this name, or every one for `all`.
pub fn select(name: &str) -> Result<&'static [&'static str]> {
    static NAMES: LazyLock<Vec<&str>> = LazyLock::new(|| [&policy::names(), &policy::OFFLINE[..]].concat());
    match NAMES.iter().find(|known| **known == name.trim()) {
        _ if name == "all" => Ok(&NAMES),
        Some(known) => Ok(std::slice::from_ref(known)),
        None => Ok(std::slice::from_ref(&policy::find(name.trim())?.name)),
    }
}
