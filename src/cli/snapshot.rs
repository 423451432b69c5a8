//! `--snapshot`: flows that outlast a restart.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use flowcache_base::units::Span;
use flowcache_classify::Classes;
use flowcache_snapshot::Run;

use super::config::Config;
use super::dataplane::set;
use crate::runtime::{Keeper, Mode, Plan, SetJournal, SnapshotSettings};

#[derive(clap::Args)]
#[group(id = "snapshot-flags")]
pub struct Flags {
    /// Take up the flows in this file, if it exists, and save them there at the end
    #[arg(long, value_name = "FILE", help_heading = "Restart")]
    snapshot: Option<PathBuf>,
    /// Save the snapshot this often too, such as 30s, so that connections survive a crash
    #[arg(long, value_name = "TIME", help_heading = "Restart")]
    snapshot_every: Option<Span>,
}

impl Flags {
    pub fn lay_over(&self, settings: &mut SnapshotSettings) {
        set(&mut settings.file, self.snapshot.clone());
        set(&mut settings.every, self.snapshot_every);
    }
}

pub fn open(config: &Config, mode: Mode, classes: &Classes) -> Result<Arc<Keeper>> {
    let run = Run {
        time: 0,
        workers: config.workers() as u16,
        is_firewall: config.firewall.rules.is_some(),
        trusts_queues: mode.is_live() && config.live.trust_queues,
    };
    Keeper::open(config.snapshot.clone(), run, mode.is_live(), classes.clone())
}

/// Gives the plan's keeper its thread and its part of the summary. Takes up the changes to sets, now that the
/// keeper has locked other runs out.
pub fn attach(settings: &SnapshotSettings, plan: &mut Plan) -> Result<()> {
    if let Some((rulebook, snapshot)) = plan.rulebook.as_mut().zip(settings.file.as_ref()) {
        rulebook.restore_sets(&SetJournal::path_beside(snapshot), settings.is_read_only)?;
    }
    let keeper = plan.keeper.clone();
    plan.services.push(Box::new(keeper.clone()));
    plan.summariser.add(move |summary| summary.snapshot = keeper.report());
    Ok(())
}
