//! Replacement policies: one trait, a file for each policy, and the list of their names.

mod arc;
mod common;
mod feature;
mod fifo;
mod history;
mod interface;
mod lfu;
mod lru;
mod none;
mod ovs;
pub mod paper;
mod perceptron;
mod perceptron_max;
mod random;
mod s3_fifo;
mod set_dueling;
mod ship;
mod sieve;
mod srrip;
mod w_tinylfu;

use anyhow::{Context, ensure};
pub use common::{Clock, per_entry, per_set};
pub use feature::Feature;
pub use interface::{BurstPolicy, DynPolicy, Place, Policy, Setup, WeightTables};
pub use perceptron::weights::{Rows, Weights, rows};

use crate::{Access, Counts, Detail, Directory, Mode};
use common::lowest;
use feature::row_of;

/// Every policy that the dataplane can run, in the order of the lab's tables.
static POLICIES: &[Registration] = &[
    register::<none::NoCache>("none", Detail::None),
    register::<lru::Lru>("lru", Detail::Brief),
    register::<fifo::Fifo>("fifo", Detail::Full),
    register::<random::Random>("random", Detail::Full),
    register::<lfu::Lfu>("lfu", Detail::Full),
    register::<ovs::Ovs>("ovs", Detail::Full),
    register::<arc::Arc>("arc", Detail::Full),
    register::<srrip::Srrip>("srrip", Detail::Full),
    register::<ship::Ship>("ship", Detail::Full),
    register::<s3_fifo::S3Fifo>("s3-fifo", Detail::Full),
    register::<sieve::Sieve>("sieve", Detail::Full),
    register::<w_tinylfu::WTinyLfu>("w-tinylfu", Detail::Full),
    register::<paper::Paper>("perceptron-paper", Detail::Full),
    register::<perceptron::Perceptron>("perceptron", Detail::Brief),
    register::<perceptron_max::PerceptronMax>("perceptron-max", Detail::Full),
];

/// The names of the lab's own policies, which need to know later packets or take memory for every flow.
pub const OFFLINE: [&str; 4] = ["fnn", "lr", "avg", "min"];

pub struct Registration {
    pub name: &'static str,
    pub detail: Detail,
    pub build: fn(&Setup) -> Box<dyn DynPolicy>,
}

const fn register<P: BurstPolicy + Send + 'static>(name: &'static str, detail: Detail) -> Registration {
    Registration { name, detail, build: |setup| Box::new(P::build(setup)) }
}

pub fn names() -> Vec<&'static str> {
    POLICIES.iter().map(|policy| policy.name).collect()
}

pub fn find(name: &str) -> anyhow::Result<&'static Registration> {
    let (online, offline) = (names().join(", "), OFFLINE.join(", "));
    ensure!(!OFFLINE.contains(&name), "the cache policy `{name}` runs only in `sim cache`: choose from {online}");
    let policy = POLICIES.iter().find(|policy| policy.name == name);
    policy.with_context(|| {
        format!("unknown cache policy `{name}`: choose from {online}; `sim cache` also runs {offline}")
    })
}
