//! What a service does, and what it may read.

use std::sync::Mutex;

use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_export::inspections::Inspections;
use flowcache_export::summary::{Summariser, Summary, Totals};

use crate::rules::RulesetManager;
use crate::worker::Workers;

/// Reads a run's figures on a thread of its own.
pub trait Service: Send {
    /// The name of its thread.
    fn name(&self) -> &'static str;

    /// Runs before any worker does.
    fn prepare(&mut self, _workers: &Workers) {}

    /// Starts once the workers poll, and must return soon after [`Workers::sleep`] says that the run
    /// is over. An error stops no packet, and is reported at the end.
    fn serve(&mut self, _stats: Stats) -> Result<()> {
        Ok(())
    }

    /// Gets the final figures, and puts its files in their places.
    fn finish(self: Box<Self>, _summary: &Summary, _workers: &[Totals]) -> Result<()> {
        Ok(())
    }
}

/// Where a run's figures come from.
#[derive(Clone, Copy)]
pub struct Stats<'a> {
    pub workers: &'a Workers,
    pub rules: Option<&'a RulesetManager>,
    pub summariser: &'a Summariser,
    pub inspections: &'a Mutex<Inspections>,
}

impl Stats<'_> {
    /// The figures so far, as `--json` prints them at the end.
    pub fn summary(&self, totals: &[Totals]) -> Summary {
        let firewall = self.rules.map(|rules| lock(&rules.active).live_report(self.workers));
        self.summariser.summarise(&Totals::sum(totals), firewall)
    }

    /// The file of the rules in force, and the seconds until they are rolled back.
    pub fn rules_status(&self) -> (Option<String>, Option<f64>) {
        self.rules.map(RulesetManager::status).map_or((None, None), |(file, left)| (Some(file), left))
    }
}
