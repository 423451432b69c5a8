//! `flowcache train`: makes a model from labelled flows.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::RangedU64ValueParser;
use indicatif::{ProgressBar, ProgressStyle};

use crate::classify::MAX_SIZES;
use crate::classify::train::Recipe;
use crate::lab::classify::dataset::Dataset;
use crate::lab::classify::output::Output;
use crate::lab::classify::score::percent;
use crate::lab::classify::training::Training;

#[derive(clap::Args)]
pub struct Args {
    /// Labelled flows: CSV with the columns label, sizes and group
    file: PathBuf,
    /// Where to write the model
    #[arg(long, value_name = "MODEL.onnx")]
    out: PathBuf,
    /// How many of a flow's first sizes the model reads
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_SIZES as u64))]
    sizes: usize,
    /// Answer "unknown" as often as it takes for this share of the other answers to be right
    #[arg(long, value_name = "FRACTION", default_value_t = 0.9, value_parser = fraction)]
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

pub fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number| (0.0..=1.0).contains(number)).ok_or("expected a number from 0 to 1")
}

pub fn run(args: Args) -> Result<()> {
    let output = Output::reserve(&args.out, [&args.file])?;
    let dataset = Dataset::read(&args.file)?;
    if dataset.groups.list.is_empty() {
        eprintln!("warning: without a `group` column flows are held out one by one, which overstates accuracy");
    }
    let mut recipe = Recipe::for_flows(dataset.flows.len(), args.sizes, args.seed);
    recipe.epochs = args.epochs.unwrap_or(recipe.epochs);
    let training =
        Training::new(&dataset, recipe).with_context(|| format!("cannot train on {}", args.file.display()))?;

    eprintln!("Training on {} flows of {} classes", dataset.flows.len(), dataset.classes.list.len());
    let style = ProgressStyle::with_template("{bar:40} epoch {pos} of {len}, {eta} left, {msg}")?;
    let bar = ProgressBar::new(training.epochs() as u64).with_style(style);
    let product = training.run(args.precision, |loss| {
        bar.set_message(format!("loss {loss:.3}"));
        bar.inc(1);
        if bar.is_hidden() && bar.position().is_multiple_of(recipe.epochs as u64) {
            eprintln!("Epoch {} of {}: loss {loss:.3}", bar.position(), training.epochs());
        }
    })?;
    bar.finish_and_clear();
    output.write(&product.onnx)?;
    eprintln!("Wrote {}", args.out.display());
    if product.score.precision.is_none_or(|reached| reached < args.precision) {
        eprintln!(
            "warning: no threshold reaches {} precision, so the model answers \"unknown\"",
            percent(args.precision)
        );
    }

    let score = &product.score;
    let text = if args.json { serde_json::to_string(score)? } else { format!("On held-out groups:\n\n{score}") };
    Ok(writeln!(io::stdout(), "{text}")?)
}
