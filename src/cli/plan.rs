//! `flowcache plan`: predicts hit rates and recommends settings.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flowcache_base::units::Count;
use flowcache_classify::key::Approximation;
use flowcache_classify::similar::Points;
use flowcache_classify::{DEFAULT_MAX_ERROR, Request};
use flowcache_lab::analytic::lru::Gaps;
use flowcache_lab::classify::capture;
use flowcache_lab::classify::dataset::Dataset;
use flowcache_lab::classify::score::percent;
use flowcache_lab::classify::workload::Workload;
use flowcache_lab::plan::recommend::{self, ClassCachePlan, FlowCachePlan, Point, Trial};
use flowcache_lab::plan::similarity::{Catalogue, Estimates, Simulator};
use flowcache_runtime::read_model;
use serde::Serialize;

use super::flags::within;
use super::output::print_result;

#[derive(clap::Args)]
pub struct Args {
    /// A capture, or CSV of labelled flows or vectors
    #[arg(required_unless_present = "grid")]
    file: Option<PathBuf>,
    /// The sizes to consider [default: powers of two]
    #[arg(long, value_name = "N,M", value_delimiter = ',', value_parser = entries)]
    entries: Vec<usize>,
    /// The hit rate to size for; for the flow cache, as a share of what an endless cache would reach
    #[arg(long, value_name = "FRACTION", default_value_t = 0.99, value_parser = within(0.0, 1.0))]
    hits: f64,
    /// The share of all flows that may get a wrong label from the class cache
    #[arg(long, value_name = "FRACTION", default_value_t = DEFAULT_MAX_ERROR, value_parser = within(0.0001, 0.5))]
    max_error: f64,
    /// The model that labels a capture's flows [default: the starter model]
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Plan a similarity cache that serves within this distance
    #[arg(long, value_name = "D", value_parser = within(0.0, 1e15), help_heading = "Similarity caches")]
    distance: Option<f64>,
    /// In place of a file, a 100 by 100 grid whose popularity falls with distance to this power
    #[arg(long, value_name = "ALPHA", conflicts_with = "file", requires = "distance", value_parser = within(0.0, 10.0))]
    #[arg(help_heading = "Similarity caches")]
    grid: Option<f64>,
    /// Run the real caches too, beside the predictions
    #[arg(long, requires = "distance", help_heading = "Similarity caches")]
    simulate: bool,
    /// Seeds the hashes and the sampling
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print the plan as JSON
    #[arg(long)]
    json: bool,
}

fn entries(text: &str) -> Result<usize, String> {
    let Count(count) = text.parse()?;
    (1..=1 << 24).contains(&count).then_some(count as usize).ok_or("expected 1 to 16Mi entries".into())
}

#[derive(Default, Serialize)]
struct Plan {
    flow_cache: Option<FlowCachePlan>,
    class_cache: Option<ClassCachePlan>,
    similarity: Option<Vec<Estimates>>,
    /// TOML.
    configuration: String,
}

pub fn run(mut args: Args) -> Result<()> {
    args.entries.sort_unstable();
    let mut plan = Plan::default();
    match (&args.file, args.grid.zip(args.distance)) {
        (Some(file), _) => {
            let workload =
                if capture::is_capture(file) { plan.add_capture(&args, file)? } else { Workload::read(file)? };
            plan.add_classifier(&args, workload).with_context(|| format!("cannot plan for {}", file.display()))?;
        }
        (None, grid) => {
            let (alpha, reach) = grid.context("--grid needs --distance")?;
            let (catalogue, requests) = Catalogue::grid(alpha, reach as f32, args.seed);
            plan.add_similarity(&args, &catalogue, requests, reach as f32);
        }
    }
    print_result(args.json, &plan, &plan)
}

impl Args {
    fn sizes(&self) -> Option<&[usize]> {
        (!self.entries.is_empty()).then_some(&self.entries)
    }
}

impl Plan {
    /// Plans the flow cache, and returns the capture's flows as the model labels them.
    fn add_capture(&mut self, args: &Args, file: &Path) -> Result<Workload> {
        let (mut model, mut gaps) = (read_model(args.model.as_deref())?, Gaps::default());
        let flows = capture::flows(file, |flow| gaps.add(flow))?;
        ensure!(gaps.requests() > 0, "{} has no IP packets", file.display());
        let plan = self.flow_cache.insert(recommend::flow_cache(&gaps, args.sizes(), args.hits));
        self.configuration += &format!("[cache]\nentries = {}\n\n", plan.entries.next_power_of_two().max(8));

        let requests: Vec<_> =
            flows.iter().map(|flow| Request::new(&flow.sizes[..flow.sizes.len().min(model.inputs())])).collect();
        let (mut answers, mut dataset) = (Vec::new(), Dataset::default());
        model.infer(&requests, &mut answers)?;
        for (request, answer) in requests.iter().zip(answers) {
            dataset.push(request.sizes(), &model.class_names()[usize::from(answer.class)], None)?;
        }
        Ok(Workload::Flows(dataset))
    }

    fn add_classifier(&mut self, args: &Args, workload: Workload) -> Result<()> {
        let requests = match workload {
            Workload::Flows(dataset) if dataset.flows.is_empty() => return Ok(()),
            Workload::Flows(dataset) if args.distance.is_none() => {
                let plan = recommend::class_cache(&dataset, args.sizes(), args.max_error, args.seed)?;
                self.configuration += &format!("[classifier]\n{}\n", plan.best().configuration);
                self.class_cache = Some(plan);
                return Ok(());
            }
            Workload::Flows(dataset) => {
                let key = Approximation::prefix(10);
                let mut points = Points::new(key.longest());
                dataset.flows.iter().for_each(|flow| points.set(points.count(), &key.vector(flow.request.sizes())));
                points
            }
            Workload::Vectors(vectors) => vectors.points,
        };
        let reach = args.distance.context("it holds vectors, which need a --distance")? as f32;
        self.add_similarity(args, &Catalogue::of_requests(&requests, reach), requests, reach);
        Ok(())
    }

    fn add_similarity(&mut self, args: &Args, catalogue: &Catalogue, requests: Points, reach: f32) {
        let simulator = Simulator::new(requests);
        let estimate = |&entries: &usize| Estimates {
            simulated: args.simulate.then(|| simulator.run(entries, reach, args.seed)),
            ..catalogue.estimates(entries)
        };
        let curve: Vec<_> =
            args.sizes().unwrap_or(&recommend::sizes_for(catalogue.items(), 64)).iter().map(estimate).collect();
        if let Some(Estimates { entries, .. }) = curve.iter().find(|point| point.sim_lru >= args.hits).or(curve.last())
        {
            self.configuration +=
                &format!("[classifier]\nstrategy = \"sim-lru\"\nentries = {entries}\ndistance = {reach}\n");
        }
        self.similarity = Some(curve);
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if let Some(plan) = &self.flow_cache {
            writeln!(out, "Flow cache under LRU, for {} packets:\n", plan.packets)?;
            write_curve(out, &plan.curve)?;
        }
        if let Some(plan) = &self.class_cache {
            write_class_cache(out, plan)?;
        }
        if let Some(curve) = &self.similarity {
            write_similarity(out, curve)?;
        }
        write!(out, "Recommended configuration:\n\n{}", self.configuration)
    }
}

fn write_curve(out: &mut fmt::Formatter, curve: &[Point]) -> fmt::Result {
    writeln!(out, "  Entries  Hit rate  If requests were independent")?;
    for &Point { entries, hit_rate, independent_hit_rate, .. } in curve {
        writeln!(out, "{entries:9}  {:>8}  {:>6}", percent(hit_rate), percent(independent_hit_rate))?;
    }
    writeln!(out)
}

fn write_class_cache(out: &mut fmt::Formatter, plan: &ClassCachePlan) -> fmt::Result {
    let result = |trial: &Trial| {
        let (inferences, errors) = (percent(trial.inference_rate), 100.0 * trial.error_rate);
        format!("{} entries give {inferences} inferences and {errors:.2}% errors", trial.entries)
    };
    if let Some(fixed) = &plan.auto_refresh {
        writeln!(out, "Class cache with the best fixed key, {}, for {} flows:\n", fixed.key, plan.flows)?;
        write_curve(out, &fixed.curve)?;
        writeln!(out, "auto-refresh, beta {}: {}", fixed.beta, result(&fixed.trial))?;
    }
    writeln!(out, "adaptive: {}\n", result(&plan.adaptive))
}

fn write_similarity(out: &mut fmt::Formatter, curve: &[Estimates]) -> fmt::Result {
    writeln!(out, "Hit rates of similarity caches, for independent requests:\n")?;
    writeln!(out, "  Entries  SIM-LRU  RND-LRU      LRU  LRU-agg   Greedy")?;
    for Estimates { entries, sim_lru, rnd_lru, lru, lru_agg, greedy, simulated } in curve {
        writeln!(out, "{entries:9} {sim_lru:8.3} {rnd_lru:8.3} {lru:8.3} {lru_agg:8.3} {greedy:8.3}")?;
        if let Some(real) = simulated {
            writeln!(out, "simulated {:8.3} {:8.3} {:8.3}", real.sim_lru, real.rnd_lru, real.lru)?;
        }
    }
    writeln!(out)
}
