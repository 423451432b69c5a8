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

use crate::{Access, Counts, Detail, Directory};
use common::lowest;
use feature::row_of;

/// Every policy that the dataplane can run, in the order of the lab's tables.
static POLICIES: &[Registration] = &[
    register::<none::NoCache>("none").reading(Detail::None),
    register::<lru::Lru>("lru").reading(Detail::Brief),
    register::<fifo::Fifo>("fifo"),
    register::<random::Random>("random"),
    register::<lfu::Lfu>("lfu"),
    register::<ovs::Ovs>("ovs"),
    register::<arc::Arc>("arc"),
    register::<srrip::Srrip>("srrip"),
    register::<ship::Ship>("ship"),
    register::<s3_fifo::S3Fifo>("s3-fifo"),
    register::<sieve::Sieve>("sieve"),
    register::<w_tinylfu::WTinyLfu>("w-tinylfu"),
    register::<paper::Paper>("perceptron-paper"),
    register::<perceptron::Perceptron>("perceptron").reading(Detail::Brief),
    register::<perceptron_max::PerceptronMax>("perceptron-max"),
];

/// The names of the lab's own policies, which need to know later packets or take memory for every flow.
pub const OFFLINE: [&str; 4] = ["fnn", "lr", "avg", "min"];

pub struct Registration {
    pub name: &'static str,
    pub detail: Detail,
    pub build: fn(&Setup) -> Box<dyn DynPolicy>,
}

const fn register<P: BurstPolicy + Send + 'static>(name: &'static str) -> Registration {
    Registration { name, detail: Detail::Full, build: |setup| Box::new(P::build(setup)) }
}

impl Registration {
    const fn reading(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }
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
