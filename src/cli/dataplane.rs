//! What `replay` and `run` share: their flags, the plan that those make, and the summary.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::config::Config;
use super::eval::load_model;
use super::usage_error;
use crate::engine;
use crate::export::output::Output;
use crate::export::summary::Summary;
use crate::export::terminal::Text;
use crate::export::{eve, hgrm};
use crate::flow::Tracker;
use crate::packet::Keying;
use crate::port::capture;
use crate::port::dpdk::Closing;
use crate::runtime::{Mode, Outputs, Plan, Totals};
use crate::units::Count;

#[derive(clap::Args)]
pub struct Flags {
    /// Read settings from a TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Write flow records as EVE JSON lines (- for standard output)
    #[arg(long, value_name = "OUT", help_heading = "Output")]
    flows: Option<PathBuf>,
    /// Write the latency histogram in HdrHistogram's text format
    #[arg(long, value_name = "OUT.hgrm", help_heading = "Output")]
    histogram: Option<PathBuf>,
    /// Print the summary as JSON
    #[arg(long, help_heading = "Output")]
    json: bool,

    /// How many poll loops to run [default: 1]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    workers: Option<usize>,
    /// Pin the workers to these cores, such as 2,3
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = "Tuning")]
    cores: Vec<usize>,
    /// The size of each worker's flow table [default: 1M]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    max_flows: Option<Count>,
    /// The flow cache's policy: none, lru, perceptron, perceptron-paper and more [default: perceptron]
    #[arg(long, value_name = "NAME", help_heading = "Tuning")]
    policy: Option<String>,
    /// The size of each worker's flow cache [default: 4096]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    cache_entries: Option<Count>,
    /// Label flows with this ONNX model [default: the starter model]
    #[arg(long, value_name = "FILE", help_heading = "Tuning")]
    model: Option<PathBuf>,
    /// Do not label flows
    #[arg(long, conflicts_with = "model", help_heading = "Tuning")]
    no_labels: bool,
    /// Key the hashes with this, so that a replay repeats exactly [default: random]
    #[arg(long, value_name = "N", help_heading = "Tuning")]
    seed: Option<u64>,
}

/// Replaces a setting if its flag was given.
pub fn set<T>(setting: &mut T, flag: Option<impl Into<T>>) {
    if let Some(value) = flag {
        *setting = value.into();
    }
}

/// The same for a flag that can be repeated.
pub fn set_list<T: Clone>(setting: &mut Vec<T>, flags: &[T]) {
    set(setting, (!flags.is_empty()).then_some(flags));
}

impl Flags {
    /// The configuration file, or else `fallback`, with the flags laid over it.
    pub fn config(&self, fallback: Option<&Path>) -> Result<Config> {
        let mut config = self.config.as_deref().or(fallback).map(Config::load).transpose()?.unwrap_or_default();
        set(&mut config.output.flows, self.flows.clone());
        set(&mut config.output.histogram, self.histogram.clone());
        set(&mut config.workers, self.workers);
        set_list(&mut config.cores, &self.cores);
        set(&mut config.table.max_flows, self.max_flows);
        set(&mut config.cache.policy, self.policy.clone());
        set(&mut config.cache.entries, self.cache_entries.map(|count| count.0 as usize));
        set(&mut config.model, self.model.clone());
        set(&mut config.labels, self.no_labels.then_some(false));
        set(&mut config.seed, self.seed);
        config.validate().map_err(|error| usage_error(format!("{error:#}")))?;
        Ok(config)
    }
}

/// A run's settings, and the files that it writes once the packets have stopped.
pub struct Session {
    pub config: Config,
    pub seed: u64,
    json: bool,
    classes: Vec<String>,
    histogram: Option<Output>,
}

impl Session {
    /// Loads the model and opens the outputs, so that a mistake shows before any packet moves.
    pub fn open(flags: &Flags, config: Config, mode: Mode) -> Result<(Self, Plan)> {
        check_outputs(&config, flags.json)?;
        let is_live = matches!(mode, Mode::Live { .. });
        let model = config.labels.unwrap_or(true).then(|| load_model(config.model.as_deref())).transpose()?;
        let classes = model.as_ref().map_or(Vec::new(), |model| model.class_names().to_vec());
        let inputs: Vec<_> = config.replay.files.iter().chain(&config.model).chain(&config.path).cloned().collect();
        let create = |path: &PathBuf| Output::create(path, &inputs);
        let mut outputs = Outputs::default();
        if let Some(path) = &config.output.flows {
            let file = if is_live { Output::append(path, &inputs) } else { create(path) }?;
            outputs.flows = Some(eve::Writer::new(file, classes.clone()));
        }
        if let Some(path) = config.output.write.as_ref().filter(|_| !is_live) {
            outputs.packets = Some(capture::Writer::with_format(create(path)?, capture::Format::for_path(path)));
        }
        let histogram = config.output.histogram.as_ref().map(create).transpose()?;
        // Small enough to survive a JSON reader that holds numbers as doubles.
        let seed = config.seed.unwrap_or_else(|| ahash::RandomState::new().hash_one(0) >> 11);
        let engine = engine::Settings {
            max_flows: config.table.max_flows.0 as u32,
            keying: Keying { vlan: config.table.vlan_in_key },
            tracker: Tracker { timeouts: config.timeouts.clone(), pickup: true, checksums: is_live },
            cache: config.cache.clone(),
            seed,
            wants_records: outputs.flows.is_some(),
            is_lossless: !is_live,
        };
        let plan =
            Plan { mode, engine, classifier: config.classifier.clone(), model, cores: config.cores.clone(), outputs };
        Ok((Self { config, seed, json: flags.json, classes, histogram }, plan))
    }

    /// `closing` is `None` for the built-in NIC.
    pub fn summarise(&self, totals: &Totals, closing: Option<Closing>) -> Summary {
        let mut summary = Summary::new(&totals.counts, totals.losses, totals.seconds, &totals.latency, &self.classes);
        summary.nic = if closing.is_some() { "dpdk" } else { "builtin" };
        summary.workers = self.config.workers();
        summary.seed = self.seed;
        summary.table.max_flows = self.config.table.max_flows.0 as u32;
        summary.table.flows_at_end = totals.flows_at_end;
        summary.cache.policy = self.config.cache.policy.clone();
        summary.cache.entries = self.config.cache.entries;
        summary.mbufs_missing = closing.map(|closing| closing.mbufs_missing);
        summary.nic_dropped = closing.map(|closing| closing.nic_dropped);
        summary
    }

    /// Writes the histogram and prints the summary.
    pub fn report(self, summary: &Summary, totals: &Totals) -> Result<()> {
        if let Some(mut file) = self.histogram {
            hgrm::write(&totals.latency, &mut file)?;
            file.commit()?;
        }
        let text = match self.json {
            true => serde_json::to_string(summary)? + "\n",
            false => Text { summary, latency: &totals.latency }.to_string(),
        };
        let is_stdout_taken = output_paths(&self.config).any(|path| path == Path::new("-"));
        let written = if is_stdout_taken {
            io::stderr().write_all(text.as_bytes())
        } else {
            io::stdout().write_all(text.as_bytes())
        };
        match written {
            // Whoever was reading has seen enough.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }
}

fn output_paths(config: &Config) -> impl Iterator<Item = &PathBuf> {
    [&config.output.flows, &config.output.write, &config.output.histogram].into_iter().flatten()
}

/// Two outputs in one place would garble or replace each other.
fn check_outputs(config: &Config, json: bool) -> Result<()> {
    let place = |path: &Path| {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        path.canonicalize()
            .or_else(|_| folder.canonicalize().map(|folder| folder.join(path.file_name().unwrap_or_default())))
    };
    let mut taken: Vec<PathBuf> = json.then(|| place(Path::new("-")).ok()).flatten().into_iter().collect();
    for path in output_paths(config).filter(|path| *path != Path::new("/dev/null")) {
        let Ok(place) = place(path) else { continue };
        if taken.contains(&place) {
            let name = if path == Path::new("-") { "standard output".into() } else { path.display().to_string() };
            return Err(usage_error(format!("two outputs would both go to {name}")));
        }
        taken.push(place);
    }
    Ok(())
}
