//! `flowcache sim classify`: tries class caches on labelled flows.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::builder::RangedU64ValueParser;
use flowcache_base::units::Count;
use flowcache_classify::key::Approximation;
use flowcache_classify::similar::SimilarFlows;
use flowcache_classify::{Beta, ChatSettings, Distance, MAX_SIZES, Settings, Source, Strategy};
use flowcache_io::output::Output;
use flowcache_lab::analytic::refresh::{self, Replacement};
use flowcache_lab::classify::compare;
use flowcache_lab::classify::dataplane::{self, Conditions};
use flowcache_lab::classify::dataset::Dataset;
use flowcache_lab::classify::simulate::{self, Run};
use flowcache_lab::classify::workload::Workload;
use flowcache_runtime::read_model;
use log::warn;

use crate::cli::output::{bad_usage, print_result, reserve, save};

/// The bound on each condition that is counted in flows.
const MOST_FLOWS: u64 = 1_000_000_000;

#[derive(clap::Args)]
pub struct Args {
    /// CSV of labelled flows (label, sizes), or of labelled vectors (label, and columns of numbers)
    file: PathBuf,
    /// [default: adaptive, or auto-refresh if there is a --key or --beta]
    #[arg(long, value_name = "S")]
    strategy: Option<Strategy>,
    /// The size of the cache
    #[arg(long, value_name = "N", default_value = "10000")]
    entries: Count,
    /// The share of all flows that may get a wrong label [default for adaptive: 0.02]
    #[arg(long, value_name = "FRACTION")]
    max_error: Option<f64>,
    /// Hold inferences to this rate instead, by the file's `time` column
    #[arg(long, value_name = "N")]
    max_inferences_per_second: Option<f64>,
    /// identity, or steps joined by +: prefix:N, suffix:N, every:N, maxpool:N, quantize:N
    /// [default: prefix:6 for auto-refresh, else prefix:10]
    #[arg(long)]
    key: Option<Approximation>,
    /// Auto-refresh's back-off: a number above 1, or off [default: 1.5, unless a limit steers it]
    #[arg(long)]
    beta: Option<Beta>,
    /// Give auto-refresh an ideal cache, which holds the most popular keys for good
    #[arg(long, conflicts_with_all = ["max_error", "max_inferences_per_second"])]
    ideal: bool,
    /// Have this model answer, in place of the file's labels
    #[arg(long, value_name = "MODEL.onnx", conflicts_with_all = ["sizes", "index", "compare"])]
    model: Option<PathBuf>,
    /// How many of a flow's sizes the model reads
    #[arg(long, value_name = "N", default_value_t = Conditions::default().sizes, help_heading = "The dataplane")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_SIZES as u64))]
    sizes: usize,
    /// How many flows begin while one shows those sizes
    #[arg(long, value_name = "FLOWS", default_value_t = Conditions::default().overlap, help_heading = "The dataplane")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MOST_FLOWS))]
    overlap: u64,
    /// How many more begin before a flow with fewer sizes closes or expires
    #[arg(long, value_name = "FLOWS", default_value_t = Conditions::default().linger, help_heading = "The dataplane")]
    #[arg(value_parser = clap::value_parser!(u64).range(..=MOST_FLOWS))]
    linger: u64,
    /// How many begin between a request to the model and its answer
    #[arg(long, value_name = "FLOWS", default_value_t = Conditions::default().answer_delay, help_heading = "The dataplane")]
    #[arg(value_parser = clap::value_parser!(u64).range(..=MOST_FLOWS))]
    answer_delay: u64,
    /// How far a cached vector may be [default: 10; for chatcache 0.15, and it takes `dynamic` too]
    #[arg(long, value_name = "D", help_heading = "Similarity caches")]
    distance: Option<Distance>,
    /// How many neighbours vote in chatcache, ball-tree and lsh [default: 10]
    #[arg(long, value_name = "K", help_heading = "Similarity caches")]
    neighbours: Option<usize>,
    /// The cosine that the winner of ChatCache's vote must reach
    #[arg(long, value_name = "COSINE", default_value_t = ChatSettings::default().dominance, help_heading = "ChatCache")]
    dominance: f32,
    /// How many classes H2 holds
    #[arg(long, value_name = "N", default_value_t = ChatSettings::default().classes, help_heading = "ChatCache")]
    classes: usize,
    /// Check an answer again after this many flows
    #[arg(long, value_name = "N", default_value_t = ChatSettings::default().expiry, value_parser = flowcache_base::units::at_least::<0, u64>, help_heading = "ChatCache")]
    expiry: u64,
    /// Distil the embedding from this many inferences
    #[arg(long, value_name = "N", default_value_t = ChatSettings::default().warm_up, value_parser = flowcache_base::units::at_least::<0, usize>, help_heading = "ChatCache")]
    warm_up: usize,
    /// Flatten the model's probabilities by this much for that
    #[arg(long, value_name = "T", default_value_t = ChatSettings::default().temperature, requires = "model", help_heading = "ChatCache")]
    temperature: f32,
    /// Start from this index if it exists, and save the index there at the end
    #[arg(long, value_name = "FILE", help_heading = "ChatCache")]
    index: Option<PathBuf>,
    /// Write a row for each flow: its answer, and 1 if that took an inference
    #[arg(long, value_name = "OUT.csv")]
    answers: Option<PathBuf>,
    /// Compare all strategies, each at several settings
    #[arg(long, conflicts_with_all = [
        "strategy", "max_error", "max_inferences_per_second", "key", "beta", "ideal", "neighbours", "dominance",
        "classes", "expiry", "warm_up", "index", "answers",
    ])]
    compare: bool,
    /// Draw the comparison
    #[arg(long, value_name = "OUT.svg", requires = "compare")]
    plot: Option<PathBuf>,
    /// Seeds the hashes and the sampling
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    fn settings(&self) -> Result<Settings> {
        let Self { dominance, classes, expiry, warm_up, temperature, .. } = *self;
        let implied = if self.compare { Some(Strategy::SimLru) } else { self.ideal.then_some(Strategy::AutoRefresh) };
        let settings = Settings {
            entries: self.entries.0 as usize,
            strategy: self.strategy.or(implied),
            key: self.key.clone(),
            beta: self.beta,
            max_error: self.max_error,
            max_inferences_per_second: self.max_inferences_per_second,
            distance: self.distance,
            neighbours: self.neighbours,
            chatcache: ChatSettings { dominance, classes, expiry, warm_up, temperature, index: self.index.clone() },
        };
        ensure!(!self.ideal || settings.strategy() == Strategy::AutoRefresh, "--ideal applies only to auto-refresh");
        ensure!(self.index.is_none() || self.index != self.answers, "--index and --answers name the same file");
        settings.validate().map(|()| settings)
    }

    fn conditions(&self) -> Conditions {
        let Self { sizes, overlap, linger, answer_delay, .. } = *self;
        Conditions { sizes, overlap, linger, answer_delay }
    }
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.settings().map_err(bad_usage)?;
    if args.compare { compare_all(&args, &settings) } else { simulate_one(&args, &settings) }
}

fn compare_all(args: &Args, settings: &Settings) -> Result<()> {
    let plot = reserve(&args.plot, &args.file)?;
    let workload = Workload::read(&args.file)?;
    let candidates = compare::candidates(&workload, settings);
    let bar = indicatif::ProgressBar::new(candidates.len() as u64);
    let rows =
        bar.wrap_iter(candidates.into_iter()).map(|candidate| candidate.run(&workload, args.conditions(), args.seed));
    let rows = rows.collect::<Result<Vec<_>>>()?;
    bar.finish_and_clear();
    save(plot, compare::chart(&rows).to_svg())?;
    print_result(args.json, &rows, compare::table(&rows) + "\n")
}

fn simulate_one(args: &Args, settings: &Settings) -> Result<()> {
    if let Some(model) = &args.model {
        // Only to refuse an output that would overwrite the model.
        reserve(&args.answers, model)?;
    }
    let (answers, index) = (reserve(&args.answers, &args.file)?, reserve(&args.index, &args.file)?);
    let mut workload = Workload::read(&args.file)?;
    let (mut model, mut conditions) = (None, args.conditions());
    if let Some(path) = &args.model {
        let Workload::Flows(dataset) = &mut workload else {
            bail!("--model needs flows, but {} holds vectors", args.file.display())
        };
        let model = model.insert(read_model(Some(path))?);
        dataset.relabel(model)?;
        conditions.sizes = model.inputs();
    }
    let mut run = match (&mut workload, args.index.as_deref().zip(index)) {
        (Workload::Flows(dataset), None)
            if let Some(model) = model.as_mut().filter(|_| settings.strategy() == Strategy::Chatcache) =>
        {
            simulate::through_model(dataset, settings, model, args.seed)?
        }
        (Workload::Flows(dataset), Some((path, output))) => with_index(dataset, settings, path, output, args.seed)?,
        (Workload::Vectors(_), Some(_)) => bail!("--index needs flows, but {} holds vectors", args.file.display()),
        (Workload::Flows(dataset), None)
            if settings.strategy() == Strategy::AutoRefresh && settings.limit().is_none() =>
        {
            let replacement = if args.ideal { Replacement::Ideal } else { Replacement::Lru };
            let keys = refresh::count_keys(&dataset.flows, &settings.key());
            let predicted = Some(refresh::predict(&keys, settings.entries, replacement, settings.beta()));
            Run { predicted, ..simulate::through_labeler(dataset, settings, replacement, args.seed)? }
        }
        (workload, None) => simulate::run(workload, settings, args.seed)
            .with_context(|| format!("cannot simulate {}", args.file.display()))?,
    };
    run.dataplane = dataplane::forecast(&workload, settings, conditions, args.seed).filter(|_| !args.ideal);
    if let Some(output) = answers {
        write_answers(&run, workload.class_names(), output)?;
    }
    print_result(args.json, &run, describe(&run) + "\n")
}

fn with_index(dataset: &mut Dataset, settings: &Settings, path: &Path, output: Output, seed: u64) -> Result<Run> {
    let mut cache = SimilarFlows::new(settings, seed);
    if path.exists() {
        let bytes = std::fs::read(path).map_err(anyhow::Error::from);
        let restored = bytes.and_then(|bytes| cache.restore(&bytes, |label| dataset.classes.class(label)));
        restored.with_context(|| format!("cannot read {}", path.display()))?;
    }
    let run = simulate::through_similar(dataset, settings, &mut cache);
    match cache.save(&dataset.classes.list, None) {
        Some(bytes) => save(output, bytes)?,
        None => warn!("the flows ended before the warm-up did, so there is no index to save"),
    }
    Ok(run)
}

fn write_answers(run: &Run, class_names: &[String], output: Output) -> Result<()> {
    let mut rows = csv::Writer::from_writer(Vec::new());
    rows.write_record(["answer", "inferred"])?;
    for label in &run.answers {
        let inferred = if label.source == Source::Model { "1" } else { "0" };
        rows.write_record([&class_names[usize::from(label.class)], inferred])?;
    }
    save(output, rows.into_inner()?)
}

fn describe(run: &Run) -> String {
    let percent = |share: f64| format!("{:.2}%", 100.0 * share);
    let mut lines = vec![
        format!("Strategy    {}, with {} entries", run.strategy, run.entries),
        format!("Inputs      {}", run.inputs),
        format!("Inferences  {}", percent(run.inference_rate)),
        format!("Errors      {}", percent(run.error_rate)),
    ];
    lines.extend(run.dataplane.map(|late| {
        let ([inferences, errors], Conditions { overlap, answer_delay, .. }) =
            ([late.inference_rate, late.error_rate].map(percent), late.conditions);
        format!(
            "Dataplane   {inferences} inferences and {errors} errors (overlap {overlap}, answer delay {answer_delay})"
        )
    }));
    lines.extend(run.estimated_error.map(|estimate| {
        let [rate, low, high] = [estimate.rate, estimate.low, estimate.high].map(percent);
        format!("Estimated   {rate} errors ({low} to {high} at 95%), from {} audits", estimate.audits)
    }));
    lines.extend(run.predicted.map(|model| {
        let rates = [model.inference_rate, model.error_rate, model.hit_rate, model.refresh_rate];
        let [inferences, errors, hits, refreshes] = rates.map(percent);
        format!("Predicted   {inferences} inferences and {errors} errors ({hits} hits, {refreshes} refreshes)")
    }));
    lines
        .extend(run.mean_sizes.map(|mean| format!("Sizes used  {mean:.2} on average, by flows that the cache served")));
    lines.push(format!("Lookup      {:.0} ns", run.ns_per_lookup));
    lines.join("\n")
}
