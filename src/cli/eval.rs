//! `flowcache eval`: scores a model on labelled flows.

use std::path::PathBuf;

use anyhow::Result;
use flowcache_lab::classify::dataset::Dataset;
use flowcache_lab::classify::score::{self, Score};
use flowcache_runtime::read_model;
use log::warn;

use super::output::print_result;

#[derive(clap::Args)]
pub struct Args {
    /// Labelled flows: CSV with the columns label and sizes
    file: PathBuf,
    /// An ONNX model [default: the starter model]
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut model = read_model(args.model.as_deref())?;
    let Dataset { flows, classes, .. } = Dataset::read(&args.file)?;
    let foreign = classes.list.iter().filter(|label| !model.class_names().contains(label));
    if let Some(first) = foreign.clone().next() {
        let (count, all) = (foreign.count(), classes.list.len());
        warn!("the model lacks {count} of the file's {all} labels, such as `{first}`");
    }
    let score = Score::new(&score::outcomes(&mut model, &flows, &classes.list)?, &classes.list, model.unknown_below);
    print_result(args.json, &score, format_args!("{score}\n"))
}
