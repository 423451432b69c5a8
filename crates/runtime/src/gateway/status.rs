//! What Linux forwards in our place, and why. The workers, the log and `/health` all learn it from here.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use flowcache_base::locks::lock;
use flowcache_export::summary::LeftToLinux;
use flowcache_rules::Ruleset;
use log::{info, warn};

use crate::worker::Workers;

/// No more rules than this are named.
const RULES_NAMED: usize = 100;

/// Who has found the obstacles.
#[derive(Clone, Copy)]
pub enum Source {
    Routes,
    Ruleset,
    Connections,
}

#[derive(Default)]
pub struct Status {
    /// By [`Source`]. Whoever holds it may tell the workers.
    obstacles: Mutex<[Vec<String>; 3]>,
    /// Set when the workers have begun to leave everything to Linux.
    pub needs_hand_over: AtomicBool,
    /// Those of the rules in force.
    warnings: Mutex<Vec<String>>,
    pub report: Arc<Mutex<LeftToLinux>>,
}

impl Status {
    pub fn leaves_everything(&self) -> bool {
        lock(&self.report).everything
    }

    /// Returns once the workers act on it.
    pub fn set_obstacles(&self, source: Source, found: Vec<String>, workers: &Workers) {
        let mut obstacles = lock(&self.obstacles);
        // What fails while the run ends must not give its connections away, since the next run is to have them.
        if obstacles[source as usize] == found || workers.stopping.is_set() {
            return;
        }
        let (was_on, old) = (self.leaves_everything(), std::mem::replace(&mut obstacles[source as usize], found));
        let is_on = obstacles.iter().any(|found| !found.is_empty());
        for worker in (0..workers.len()).filter(|_| is_on != was_on) {
            let _ = workers.send(worker, is_on, |is_on, datapath| {
                datapath.engine.gateway().into_iter().for_each(|gateway| gateway.leave_all_to_linux(*is_on));
                true
            });
        }
        self.needs_hand_over.fetch_or(is_on && !was_on, Relaxed);
        let mut report = lock(&self.report);
        (report.everything, report.obstacles) = (is_on, obstacles.concat());
        drop(report);
        for obstacle in obstacles[source as usize].iter().filter(|obstacle| !old.contains(obstacle)) {
            warn!("Linux forwards everything: {obstacle}");
        }
        if !is_on {
            info!("flowcache forwards new connections again");
        }
    }

    /// Takes note of what came of reading Linux's ruleset.
    pub fn set_ruleset(&self, listed: anyhow::Result<Arc<Ruleset>>, workers: &Workers) {
        let left = listed.as_ref().map_or(&[][..], |ruleset| ruleset.left_to_linux());
        let mut rules: Vec<_> = left.iter().take(RULES_NAMED).map(ToString::to_string).collect();
        rules.extend((left.len() > RULES_NAMED).then(|| format!("{} more rules", left.len() - RULES_NAMED)));
        let old = std::mem::replace(&mut lock(&self.report).rules, rules.clone());
        news(&rules, &old).for_each(|rule| warn!("Linux forwards the connections that meet {rule}"));
        if let Ok(ruleset) = &listed {
            let warnings: Vec<_> = ruleset.warnings().iter().map(ToString::to_string).collect();
            let old = std::mem::replace(&mut *lock(&self.warnings), warnings.clone());
            news(&warnings, &old).for_each(|warning| warn!("{warning}"));
        }
        self.set_obstacles(Source::Ruleset, Vec::from_iter(listed.err().map(|error| format!("{error:#}"))), workers);
    }
}

/// The messages about rules that are not among the `old` ones. A rule that has only moved is not news.
fn news<'a>(messages: &'a [String], old: &[String]) -> impl Iterator<Item = &'a String> {
    fn cause(message: &str) -> &str {
        message.split_once(": ").map_or(message, |(_, cause)| cause)
    }
    messages.iter().filter(|message| !old.iter().any(|known| cause(known) == cause(message)))
}
