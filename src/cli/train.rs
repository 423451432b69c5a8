//! `flowcache train`: makes a model from labelled flows.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::RangedU64ValueParser;
use flowcache_classify::MAX_SIZES;
use flowcache_classify::train::Hyperparameters;
use flowcache_io::output::Output;
use flowcache_lab::classify::capture::{self, Log};
use flowcache_lab::classify::dataset::Dataset;
use flowcache_lab::classify::score::percent;
use flowcache_lab::classify::training::{ScoredModel, Training};
use indicatif::{ProgressBar, ProgressStyle};
use log::{info, warn};

use super::flags::within;
use super::output::{bad_usage, print_result, save};

#[derive(clap::Args)]
pub struct Args {
    /// One CSV of labelled flows (columns label, sizes and group), or captures
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Where to write the model
    #[arg(long, value_name = "MODEL.onnx")]
    out: PathBuf,
    /// Label the captures' flows from a Suricata EVE log or a Zeek conn.log [default: by the server names in TLS and QUIC]
    #[arg(long, value_name = "LOG")]
    labels: Option<PathBuf>,
    /// The log's field that holds the label, such as tls.sni [default: app_proto or service]
    #[arg(long, value_name = "NAME", requires = "labels")]
    label_field: Option<String>,
    /// Also write the labelled flows, for `eval`, `sim classify` and `plan`
    #[arg(long, value_name = "OUT.csv")]
    csv: Option<PathBuf>,
    /// How many of a flow's first sizes the model reads
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_SIZES as u64))]
    sizes: usize,
    /// Answer "unknown" as often as it takes for this share of the other answers to be right
    #[arg(long, value_name = "FRACTION", default_value_t = 0.9, value_parser = within(0.0, 1.0))]
    precision: f64,
    /// Passes over the flows [default: by their number]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000))]
    epochs: Option<usize>,
    /// The same flows and seed give the same model
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print the results on held-out groups as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.csv.as_ref() == Some(&args.out) || args.csv.iter().chain([&args.out]).any(|path| path.as_os_str() == "-") {
        return Err(bad_usage("--out and --csv must each name a file of their own"));
    }
    let inputs: Vec<PathBuf> = args.files.iter().chain(&args.labels).cloned().collect();
    let output = Output::create(&args.out, &inputs)?;
    let csv = args.csv.as_ref().map(|path| Output::create(path, &inputs)).transpose()?;
    let dataset = read(&args)?;
    let ScoredModel { onnx, score } = train(&args, &dataset)?;
    if let Some(csv) = csv {
        save(csv, dataset.to_csv()?)?;
    }
    save(output, onnx)?;
    info!("Wrote {}", args.out.display());
    if score.precision.is_none_or(|reached| reached < args.precision) {
        warn!("no threshold reaches {} precision, so the model answers \"unknown\"", percent(args.precision));
    }
    print_result(args.json, &score, format_args!("On held-out groups:\n\n{score}\n"))
}

fn read(args: &Args) -> Result<Dataset> {
    if let ([file], None) = (&args.files[..], &args.labels)
        && !capture::is_capture(file)
    {
        let dataset = Dataset::read(file)?;
        if dataset.groups.list.is_empty() {
            warn!("without a `group` column flows are held out one by one, which overstates accuracy");
        }
        return Ok(dataset);
    }
    let log = args.labels.as_ref().map(|path| Log::read(path, args.label_field.as_deref())).transpose()?;
    let (dataset, unlabelled) = capture::dataset(&args.files, log.as_ref())?;
    info!("Left out {unlabelled} flows that have no label");
    Ok(dataset)
}

fn train(args: &Args, dataset: &Dataset) -> Result<ScoredModel> {
    let mut hyperparameters = Hyperparameters::for_flows(dataset.flows.len(), args.sizes, args.seed);
    hyperparameters.epochs = args.epochs.unwrap_or(hyperparameters.epochs);
    let training = Training::new(dataset, hyperparameters)
        .with_context(|| format!("cannot train on {}", args.files[0].display()))?;

    info!("Training on {} flows of {} classes", dataset.flows.len(), dataset.classes.list.len());
    let style = ProgressStyle::with_template("{bar:40} epoch {pos} of {len}, {eta} left, {msg}")?;
    let bar = ProgressBar::new(training.epochs() as u64).with_style(style);
    let product = training.run(args.precision, |loss| {
        bar.set_message(format!("loss {loss:.3}"));
        bar.inc(1);
        if bar.is_hidden() && bar.position().is_multiple_of(hyperparameters.epochs as u64) {
            info!("Epoch {} of {}: loss {loss:.3}", bar.position(), training.epochs());
        }
    })?;
    bar.finish_and_clear();
    Ok(product)
}
