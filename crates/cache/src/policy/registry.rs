//! From a policy's name to a running policy.

use anyhow::Context;
use flowcache_base::cpu::Vectors;

use super::{POLICIES, Setup, WeightTables, WholePolicy};
use crate::{Access, Counts, Detail, Directory, Sets};

/// Where a policy can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Dataplane,
    /// Only in the lab, as it needs to know later packets or its memory grows with the flows.
    Offline,
}

pub struct Registration {
    pub name: &'static str,
    pub scope: Scope,
    pub detail: Detail,
    pub build: fn(&Setup) -> Box<dyn Driver>,
}

pub const fn register<P: WholePolicy + Send + 'static>(name: &'static str, scope: Scope) -> Registration {
    Registration { name, scope, detail: Detail::Full, build: |setup| Box::new(P::build(setup)) }
}

impl Registration {
    pub const fn reading(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }
}

/// A policy behind a pointer: one indirect call for each burst, with the policy inlined in the loop.
pub trait Driver: Send {
    fn drive(&mut self, sets: &mut Sets, accesses: &[Access]) -> Counts;
    /// The same policy on one of the lab's directories.
    fn drive_any(&mut self, directory: &mut dyn Directory, accesses: &[Access]) -> Counts;
    fn weight_tables(&mut self) -> Option<&mut WeightTables>;
}

impl<P: WholePolicy + Send> Driver for P {
    fn drive(&mut self, sets: &mut Sets, accesses: &[Access]) -> Counts {
        Vectors::with_best(
            self,
            #[inline(always)]
            move |policy, vectors| policy.run(&mut sets.open(vectors), accesses),
        )
    }

    fn drive_any(&mut self, directory: &mut dyn Directory, accesses: &[Access]) -> Counts {
        self.run(directory, accesses)
    }

    fn weight_tables(&mut self) -> Option<&mut WeightTables> {
        self.weights()
    }
}

/// The policies that the dataplane can run.
pub fn names() -> Vec<&'static str> {
    POLICIES.iter().filter(|policy| policy.scope == Scope::Dataplane).map(|policy| policy.name).collect()
}

pub fn find(name: &str) -> anyhow::Result<&'static Registration> {
    POLICIES.iter().find(|policy| policy.name == name).with_context(|| {
        let others = POLICIES.iter().filter(|policy| policy.scope != Scope::Dataplane).map(|policy| policy.name);
        let (anywhere, lab) = (names().join(", "), others.collect::<Vec<_>>().join(", "));
        format!("unknown cache policy `{name}`: choose from {anywhere}; `sim cache` also runs {lab}")
    })
}
