//! The rules in force, and their reloading.
//!
//! The supervising thread compiles a new ruleset and posts a judge to each worker, which swaps it
//! in between two bursts and posts the old one back to be counted and freed. So no packet waits,
//! and none sees a mixture of two rulesets.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, mem};

use anyhow::{Result, ensure};
use crossbeam::queue::ArrayQueue;

use crate::engine::{Engine, Rules};
use crate::export::catalog::{Catalog, RuleName};
use crate::export::summary::{CounterHits, Firewall, RuleHits};
use crate::rules::{self, Context, Files, Generation, Hits, Judge, Ruleset};

/// Stops a device such as /dev/zero from filling memory. The compiler has its own, lower limit.
const MAX_FILE: u64 = 1 << 30;

struct Disk;

impl Files for Disk {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        fs::File::open(path)?.take(MAX_FILE).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        let paths: io::Result<Vec<_>> = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect();
        Ok(paths?.into_iter().filter(|path| !path.is_dir()).collect())
    }
}

/// Compiles a file and prints its warnings.
pub fn load_rules(path: &Path, context: &Context) -> Result<Ruleset> {
    let ruleset = rules::compile(path, context, &Disk)?;
    ruleset.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(ruleset)
}

/// Every file that a ruleset reads.
pub fn rule_files(path: &Path, context: &Context) -> Result<Vec<PathBuf>> {
    Ok(rules::compile(path, context, &Disk)?.files().to_vec())
}

/// Refuses rules that would open the firewall for want of a chain, as a half-written file does.
fn load_filtering_rules(path: &Path, context: &Context) -> Result<Ruleset> {
    let ruleset = load_rules(path, context)?;
    ensure!(
        ruleset.filters(),
        "{}: no base chain applies, so every packet would pass; to mean that, add a forward chain with `policy accept`",
        path.display()
    );
    Ok(ruleset)
}

/// Between the supervisor and one worker.
pub struct Mailbox {
    new: ArrayQueue<Box<Rules>>,
    old: ArrayQueue<Box<Rules>>,
}

impl Mailbox {
    #[inline]
    pub fn deliver_to(&self, engine: &mut Engine) {
        // Looking is free, while an empty `pop` costs a fence.
        if !self.new.is_empty()
            && let Some(mut rules) = self.new.pop()
        {
            engine.swap_rules(&mut rules);
            let _ = self.old.push(rules);
        }
    }
}

pub struct Rulebook {
    path: PathBuf,
    context: Context,
    catalog: Catalog,
    ruleset: Arc<Ruleset>,
    numbers: Arc<[u32]>,
    /// Each worker's mailbox, and the generation of its newest judge.
    workers: Vec<(Arc<Mailbox>, Generation)>,
    /// How many workers have yet to return their old rules.
    awaited: usize,
    /// By catalog number, from the judges that have retired.
    hits: HashMap<u32, Hits>,
    counters: HashMap<(Option<String>, u32), Hits>,
    report: Firewall,
    reload_asked: Arc<AtomicBool>,
}

fn add(sum: &mut Hits, hits: Hits) {
    *sum = Hits { packets: sum.packets + hits.packets, bytes: sum.bytes + hits.bytes };
}

impl Rulebook {
    pub fn open(path: &Path, context: Context, catalog: Catalog) -> Result<Self> {
        let ruleset =
            Arc::new(if context.replay { load_rules(path, &context) } else { load_filtering_rules(path, &context) }?);
        Ok(Self {
            path: path.into(),
            context,
            numbers: catalog.enter(&ruleset),
            catalog,
            ruleset,
            workers: Vec::new(),
            awaited: 0,
            hits: HashMap::new(),
            counters: HashMap::new(),
            report: Firewall::default(),
            reload_asked: super::signals::reload_flag()?,
        })
    }

    pub fn ruleset(&self) -> &Ruleset {
        &self.ruleset
    }

    fn copy(&self, previous: Option<Generation>, workers: usize) -> Box<Rules> {
        Box::new(Rules { judge: Judge::new(self.ruleset.clone(), previous, workers), numbers: self.numbers.clone() })
    }

    /// The first rules of one of `workers`, and the way that later ones will come.
    pub(super) fn enrol(&mut self, workers: usize) -> (Box<Rules>, Arc<Mailbox>) {
        let (rules, mailbox) =
            (self.copy(None, workers), Arc::new(Mailbox { new: ArrayQueue::new(1), old: ArrayQueue::new(1) }));
        self.workers.push((mailbox.clone(), rules.judge.generation()));
        (rules, mailbox)
    }

    /// Starts a reload if SIGHUP has asked for one, and the last is complete.
    pub(super) fn tend(&mut self) {
        if self.is_settled() && self.reload_asked.swap(false, Ordering::Relaxed) {
            self.reload();
        }
    }

    /// Collects old rules, and says whether every worker now runs the newest.
    fn is_settled(&mut self) -> bool {
        for rules in self.workers.iter().filter_map(|(mailbox, _)| mailbox.old.pop()).collect::<Vec<_>>() {
            self.retire(&rules);
            self.awaited -= 1;
            if self.awaited == 0 {
                self.report.reloads += 1;
                eprintln!("reloaded {}", self.path.display());
            }
        }
        self.awaited == 0
    }

    /// A bad file leaves the old rules running.
    fn reload(&mut self) {
        match load_filtering_rules(&self.path, &self.context) {
            Ok(ruleset) => (self.numbers, self.ruleset) = (self.catalog.enter(&ruleset), Arc::new(ruleset)),
            Err(error) => {
                self.report.reloads_failed += 1;
                return eprintln!("error: {error:#}\nthe old rules stay in force");
            }
        }
        // All are built first, so that the workers change over together.
        let copies: Vec<_> = self.workers.iter().map(|&(_, last)| self.copy(Some(last), self.workers.len())).collect();
        for ((mailbox, generation), rules) in self.workers.iter_mut().zip(copies) {
            *generation = rules.judge.generation();
            self.awaited += usize::from(mailbox.new.push(rules).is_ok());
        }
    }

    /// Adds up what a judge has counted.
    pub(super) fn retire(&mut self, Rules { judge, numbers }: &Rules) {
        for (&number, hits) in numbers.iter().zip(judge.hits()).filter(|(_, hits)| hits.packets > 0) {
            add(self.hits.entry(number).or_default(), hits);
        }
        for (counter, hits) in judge.ruleset().counters().iter().zip(judge.counters()) {
            add(self.counters.entry((counter.name.clone(), numbers[counter.rule.0 as usize])).or_default(), hits);
        }
        self.report.logs_suppressed += judge.logs_suppressed();
    }

    /// The rules now in force, with the hits of the whole run.
    pub(super) fn final_report(&mut self) -> Firewall {
        self.is_settled();
        let rules = self.ruleset.rules();
        let rule_hits = |(rule, number): (&rules::RuleInfo, _)| {
            let Hits { packets, bytes } = self.hits.remove(number).unwrap_or_default();
            RuleHits { name: RuleName::of(rule), policy: rule.is_policy, packets, bytes }
        };
        let counter_hits = |counter: &rules::CounterInfo| {
            let (rule, name) = (counter.rule.0 as usize, counter.name.clone());
            let Hits { packets, bytes } = self.counters.remove(&(name.clone(), self.numbers[rule])).unwrap_or_default();
            CounterHits { name, file: rules[rule].file.clone(), line: rules[rule].line, packets, bytes }
        };
        Firewall {
            rules: rules.iter().zip(self.numbers.iter()).map(rule_hits).collect(),
            counters: self.ruleset.counters().iter().map(counter_hits).collect(),
            ..mem::take(&mut self.report)
        }
    }
}
