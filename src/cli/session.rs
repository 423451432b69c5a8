//! From a configuration to a run's plan, and from its end to the summary.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use flowcache_base::text::printable_json;
use flowcache_classify::{Classes, Classifier, Model};
use flowcache_conntrack::Tracker;
use flowcache_engine::{FLOWS, FirewallSettings, GatewaySettings, Router};
use flowcache_export::catalog::Catalog;
use flowcache_export::explain::{Explainer, Filter, Verdicts};
use flowcache_export::histograms::hgrm;
use flowcache_export::rankings::talkers::Talkers;
use flowcache_export::records::Names;
use flowcache_export::summary::{Summariser, Text, Totals};
use flowcache_io::live::kind::capture_files;
use flowcache_io::output::{self, Output, destination, name_of, protect_inputs, stall};
use flowcache_runtime::{Finished, Outputs, Plan, Policy, RulesetManager, SetJournal, read_model, rule_files};
use log::info;

use super::exports::{self, Exports};
use super::output::{bad_usage, print, save};
use super::services;
use crate::config::{Config, NonIp};

/// What a command asks for beyond its configuration.
#[derive(Default)]
pub struct Extras {
    pub json: bool,
    pub explain: Option<Filter>,
    pub verdicts: bool,
    pub catalog: Catalog,
    /// Rules to compare with, whose files no output may replace either.
    pub old_rules: Option<PathBuf>,
}

/// A run's settings, and the files that it writes once the packets have stopped.
pub struct Session {
    pub config: Config,
    pub seed: u64,
    pub catalog: Catalog,
    json: bool,
    policy: Policy,
    is_stdout_taken: bool,
    classes: Classes,
    histogram: Option<Output>,
}

impl Session {
    /// Loads the model and rules and opens the outputs, so that a mistake shows before any packet moves.
    pub fn open(config: Config, policy: Policy, extras: Extras) -> Result<(Self, Plan)> {
        let written = output_paths(&config, policy);
        check_apart(&written, extras.json)?;
        written.iter().try_for_each(|path| output::lock(path))?;
        let model = config.labels.unwrap_or(true).then(|| read_model(config.model.as_deref())).transpose()?;
        let mut session = Self {
            // Small enough to survive a JSON reader that holds numbers as doubles.
            seed: config.seed.unwrap_or_else(|| ahash::RandomState::new().hash_one(0) >> 11),
            catalog: extras.catalog.clone(),
            json: extras.json,
            policy,
            is_stdout_taken: written.iter().any(|path| destination::is_stdout(path)),
            classes: Classes::new(model.as_ref().map_or(&[], Model::class_names)),
            histogram: None,
            config,
        };
        let rules = match session.config.firewall.rules.clone() {
            _ if policy.reads_ports && session.config.live.route => {
                let context = session.config.rules_context(true, session.classes.names())?;
                let context = flowcache_rules::Context { seed: session.seed, ..context };
                Some(RulesetManager::following_linux(context, session.catalog.clone(), session.classes.clone())?)
            }
            path => path.map(|path| session.rules(&path)).transpose()?,
        };
        let inputs = session.inputs(rules.as_ref(), &extras)?;
        sent_captures(&session.config, policy).try_for_each(|path| protect_inputs(&path, &inputs))?;
        let outputs = session.outputs(extras, &inputs)?;
        session.histogram =
            session.config.output.histogram.as_ref().map(|path| Output::create(path, &inputs)).transpose()?;
        let Config { classifier, cores, .. } = session.config.clone();
        let model = model.map(|model| session.classifier(model)).transpose()?;
        let mut plan = Plan {
            policy,
            engine: session.engine(&outputs)?,
            classifier,
            model,
            rules,
            snapshots: services::open_snapshot(&session.config, policy, &session.classes)?,
            cores,
            summariser: session.summariser(&outputs),
            outputs,
            control: services::open_control(&session.config.control, policy)?,
            services: Vec::new(),
            warm_up: 0,
        };
        services::attach_snapshot(&session.config, &mut plan)?;
        exports::describe(&plan.outputs, &mut plan.summariser);
        services::open_monitoring(&session.config, &mut plan, &inputs)?;
        Ok((session, plan))
    }

    /// Warms the model thread's cache from its saved index, if there is one yet.
    fn classifier(&self, model: Model) -> Result<Classifier> {
        let settings = &self.config.classifier;
        match settings.chatcache.index.as_ref().filter(|path| path.exists()) {
            None => Classifier::new(model, settings, None, self.seed),
            Some(path) => std::fs::read(path)
                .map_err(Into::into)
                .and_then(|index| Classifier::new(model, settings, Some(&index), self.seed))
                .with_context(|| format!("cannot load {}", path.display())),
        }
    }

    /// A replay with sides becomes a gateway if its rules need one.
    fn rules(&mut self, path: &Path) -> Result<RulesetManager> {
        let mut rules = self.compile(path);
        if self.policy.reads_ports {
            return rules;
        }
        if rules.is_err() && !self.config.is_gateway(false) && !self.config.replay.sides.is_empty() {
            self.config.replay.routes = true;
            rules = self.compile(path).ok().filter(|rules| rules.ruleset().needs_gateway()).map_or(rules, Ok);
        }
        let rules = rules?;
        let Config { firewall, decap, .. } = &self.config;
        if self.config.is_gateway(false) && (firewall.dry_run || !firewall.host.is_empty() || decap.is_on()) {
            return Err(bad_usage("a gateway's replay cannot go with --dry-run, --host or --decap"));
        }
        // Which worker has a reply's connection is known only once that worker has got as far.
        let nat = rules.ruleset().translates().then_some("NAT");
        // Only a pace keeps the workers at one time, and so a ban after its cause.
        let is_shared = rules.ruleset().shares_state() && self.policy.pace.is_none();
        let cause = nat.or(is_shared.then_some("sets that packets change, quotas or `ct count`"));
        if let (Some(cause), workers @ 2..) = (cause, self.config.workers()) {
            info!("a replay with {cause} runs on one worker, with the room for flows of all {workers}");
            self.config.table.max_flows.0 = (self.config.table.max_flows.0 * workers as u64).min(*FLOWS.end());
            self.config.workers = Some(1);
            self.config.cores.truncate(1);
        }
        Ok(rules)
    }

    fn compile(&self, path: &Path) -> Result<RulesetManager> {
        let context = self.config.rules_context(self.policy.reads_ports, self.classes.names())?;
        let context = flowcache_rules::Context { seed: self.seed, ..context };
        RulesetManager::open(path, context, self.catalog.clone(), self.classes.clone())
    }

    fn inputs(&self, rules: Option<&RulesetManager>, extras: &Extras) -> Result<Vec<PathBuf>> {
        let Config { replay, model, path, .. } = &self.config;
        let ruleset = rules.map(RulesetManager::ruleset);
        let rules = ruleset.iter().flat_map(|ruleset| ruleset.files());
        let mut inputs: Vec<_> =
            [model, path].into_iter().flatten().chain(&replay.files).chain(rules).cloned().collect();
        inputs.extend(self.config.output.inputs().cloned());
        inputs.extend(capture_files(&self.config.live.ports, "rx_pcap"));
        if let Some(old) = &extras.old_rules {
            inputs.extend(rule_files(old, &self.config.rules_context(self.policy.reads_ports, self.classes.names())?)?);
        }
        Ok(inputs)
    }

    fn outputs(&self, extras: Extras, inputs: &[PathBuf]) -> Result<Outputs> {
        let firewall = &self.config.firewall;
        let names = Names::new(self.classes.clone(), self.catalog.clone(), firewall.dry_run);
        let exports = Exports { settings: &self.config.output, policy: self.policy, inputs };
        let mut outputs = exports.open(&names, self.config.has_rules(self.policy.reads_ports))?;
        if let Some(filter) = extras.explain {
            let output: Box<dyn Write + Send> = match self.json || self.is_stdout_taken {
                true => Box::new(BufWriter::new(stall::stderr())),
                false => Box::new(Output::create(Path::new("-"), inputs)?),
            };
            let ports = self.config.sides()?.names().to_vec();
            outputs.explainer = Some(Explainer { filter, catalog: self.catalog.clone(), ports, output });
        }
        let is_recorded = self.config.monitoring.record.is_some();
        outputs.inspects = self.config.inspect.unwrap_or(true);
        outputs.talkers = (outputs.inspects || is_recorded).then(|| Arc::new(Talkers::new(is_recorded).into()));
        outputs.verdicts = extras.verdicts.then(Verdicts::default);
        Ok(outputs)
    }

    fn engine(&self, outputs: &Outputs) -> Result<flowcache_engine::Settings> {
        let Config { table, timeouts, firewall, cache, .. } = &self.config;
        let sides = self.config.sides()?;
        let needs_router = !self.policy.reads_ports && sides.names().len() > 1;
        let routes = (!self.policy.reads_ports && self.config.is_gateway(false)).then(|| self.config.replay_routes());
        let replayed = |routes| GatewaySettings { routes, owners: None, worker: 0, leaves_all_to_linux: false };
        Ok(flowcache_engine::Settings {
            max_flows: table.max_flows.0 as u32,
            keying: self.config.keying(self.policy.reads_ports),
            tracker: Tracker {
                timeouts: timeouts.clone(),
                pickup: firewall.pickup,
                liberal: false,
                checksums: firewall.checksums.unwrap_or(self.policy.reads_ports),
            },
            firewall: FirewallSettings {
                dry_run: firewall.dry_run,
                drops_non_ip: firewall.non_ip == NonIp::Drop,
                fragment_memory: firewall.fragment_memory.0 as usize,
                wants_traces: outputs.wants_traces(),
                gateway: routes.transpose()?.map(replayed),
                router: needs_router.then(|| -> Router { Arc::new(move |frame| sides.out_port(frame)) }),
            },
            cache: cache.clone(),
            seed: self.seed,
            wants_records: outputs.wants_records(),
            inspects: outputs.inspects,
            is_lossless: self.policy.is_lossless,
        })
    }

    fn summariser(&self, outputs: &Outputs) -> Summariser {
        let (config, seed) = (self.config.clone(), self.seed);
        let mut summariser = Summariser {
            classes: self.classes.clone(),
            is_dry_run: config.firewall.dry_run,
            is_gateway: config.is_gateway(self.policy.reads_ports),
            starter_classes: config.model.is_none().then(|| self.classes.names().len()),
            talkers: outputs.talkers.clone(),
            ..Summariser::default()
        };
        summariser.add(move |summary| {
            (summary.nic, summary.workers, summary.seed) = ("builtin", config.workers(), seed);
            summary.table.max_flows = config.table.max_flows.0 as u32;
            (summary.cache.policy, summary.cache.entries) = (config.cache.policy.clone(), config.cache.entries);
        });
        summariser
    }

    /// Writes the last files, prints the summary, and finishes the services. A replay stops at the first
    /// failure. A live run cannot be repeated, so it saves whatever it can.
    pub fn report(mut self, finished: &mut Finished) -> Result<()> {
        let written = self.write_files(finished);
        let done = match self.policy.is_all_or_nothing {
            false => written.and(self.print_summary(finished)),
            true => Ok(written.and_then(|()| self.print_summary(finished))?),
        };
        let done = done.and(finished.snapshots.commit());
        let Finished { services, summary, workers, .. } = finished;
        services.drain(..).map(|service| service.finish(summary, workers)).fold(done, Result::and)
    }

    /// The class cache's index and the histogram.
    fn write_files(&mut self, finished: &mut Finished) -> Result<()> {
        let index = finished.model.take().and_then(|model| model.index());
        if let Some((path, index)) = self.config.classifier.chatcache.index.as_ref().zip(index) {
            save(Output::create(path, &[])?, index)?;
        }
        let Some(mut file) = self.histogram.take() else { return Ok(()) };
        hgrm::write(&Totals::sum(&finished.workers).latencies.packets(), &mut file)?;
        file.commit()
    }

    pub fn print_summary(&self, Finished { summary, workers, .. }: &Finished) -> Result<()> {
        let text = match self.json {
            true => printable_json(summary)? + "\n",
            false => Text { summary, latency: &Totals::sum(workers).latencies.packets() }.to_string(),
        };
        if self.is_stdout_taken {
            info!("{}", text.trim_end());
            return Ok(());
        }
        print(text)
    }
}

/// Every file that the run may write.
pub fn output_paths(config: &Config, policy: Policy) -> Vec<PathBuf> {
    let kept = [&config.snapshot.file, &config.classifier.chatcache.index].into_iter().flatten();
    let mut paths: Vec<_> = config.output.files().chain(kept).cloned().collect();
    paths.extend(config.snapshot.file.as_deref().map(SetJournal::path_beside));
    paths.extend(config.output.old_files());
    paths.extend(services::monitoring_files(config, policy));
    paths.extend(sent_captures(config, policy));
    paths
}

/// The files that DPDK's pcap driver writes.
fn sent_captures(config: &Config, policy: Policy) -> impl Iterator<Item = PathBuf> {
    capture_files(&config.live.ports, "tx_pcap").filter(move |_| policy.reads_ports)
}

/// `--json` takes standard output.
pub fn check_apart(written: &[PathBuf], json: bool) -> Result<()> {
    let paths: Vec<_> = json.then(|| "-".into()).into_iter().chain(written.iter().cloned()).collect();
    let shared = destination::first_shared(&paths);
    shared.map_or(Ok(()), |path| Err(bad_usage(format!("two outputs would both go to {}", name_of(path)))))
}
