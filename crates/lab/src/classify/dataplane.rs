//! Predicts a class cache's figures in the dataplane, where flows overlap, answers come late, and the model reads only
//! so many sizes. Time is counted in flows, since a labelled file says nothing of when a flow's later packets came.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use ahash::{HashMap, HashMapExt};
use flowcache_classify::{Answer, Asked, Audit, Labeler, OpenFlows, Request, Settings, Source};
use flowcache_packet::Nanos;
use serde::Serialize;

use super::dataset::Dataset;
use super::workload::Workload;

/// As many flows may wait for the model as in a worker.
const MOST_WAITING: usize = 1 << 14;
/// The clock, unless a limit on the rate of inferences needs the file's own.
const NANOS_PER_FLOW: Nanos = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Conditions {
    /// How many sizes the model reads.
    pub sizes: usize,
    /// How many flows begin while one shows that many.
    pub overlap: u64,
    /// How many more begin before a flow with fewer sizes closes or expires.
    pub linger: u64,
    /// How many begin between a request and its answer.
    pub answer_delay: u64,
}

impl Default for Conditions {
    /// A replay of one flow after another, with a model that `train` made. Answers come after each burst.
    fn default() -> Self {
        Self { sizes: 16, overlap: 1, linger: 0, answer_delay: 2 }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Forecast {
    #[serde(flatten)]
    pub conditions: Conditions,
    pub inference_rate: f64,
    pub error_rate: f64,
}

/// What a worker keeps of each flow: its audit, and the sizes that it has shown.
struct Flows<'a>(Vec<(Audit, &'a [i16])>);

impl OpenFlows for Flows<'_> {
    fn audit(&mut self, flow: u32) -> &mut Audit {
        &mut self.0[flow as usize].0
    }

    fn sizes(&self, flow: u32) -> Request {
        Request::new(self.0[flow as usize].1)
    }
}

struct Simulation<'a> {
    dataset: &'a Dataset,
    conditions: Conditions,
    labeler: Labeler,
    uses_times: bool,
    /// For each open flow: the step at which it next asks, its number, and how many sizes it wants by then.
    asks: BinaryHeap<Reverse<(u64, usize, usize)>>,
    flows: Flows<'a>,
    /// What stands for the model: the label of the latest flow with these sizes that may be put to it.
    classes: HashMap<&'a [i16], u16>,
    /// Each with the step at which it comes.
    answers: VecDeque<(u64, u16)>,
    errors: usize,
}

/// `None` for the caches that compare vectors. They stand beside the model, so no answer reaches them late.
pub fn forecast(workload: &Workload, settings: &Settings, conditions: Conditions, seed: u64) -> Option<Forecast> {
    let (Workload::Flows(dataset), false) = (workload, settings.strategy().compares_vectors()) else { return None };
    let flows = dataset.flows.len();
    let mut simulation = Simulation {
        dataset,
        conditions,
        labeler: Labeler::new(settings, conditions.sizes, MOST_WAITING, seed),
        uses_times: settings.max_inferences_per_second.is_some(),
        asks: BinaryHeap::new(),
        flows: Flows(vec![Default::default(); flows]),
        classes: HashMap::new(),
        answers: VecDeque::new(),
        errors: 0,
    };
    for flow in 0..flows {
        simulation.run_until(simulation.steps(flow as u64));
        simulation.schedule(flow, simulation.labeler.first_ask());
    }
    simulation.run_until(u64::MAX);
    simulation.answer_until(u64::MAX);
    let [inference_rate, error_rate] =
        [simulation.labeler.counts().inferences as f64, simulation.errors as f64].map(|count| count / flows as f64);
    Some(Forecast { conditions, inference_rate, error_rate })
}

impl Simulation<'_> {
    /// Without overlap, each size takes one step.
    fn steps(&self, flows: u64) -> u64 {
        flows * self.conditions.sizes as u64
    }

    fn schedule(&mut self, flow: usize, wanted: usize) {
        let Conditions { overlap, linger, .. } = self.conditions;
        let all = self.dataset.flows[flow].request.sizes().len();
        let after = match wanted <= all {
            true => (wanted as u64 - 1) * overlap,
            false => all as u64 * overlap + self.steps(linger),
        };
        self.asks.push(Reverse((self.steps(flow as u64) + after, flow, wanted)));
    }

    fn run_until(&mut self, end: u64) {
        while let Some(&Reverse((step, flow, wanted))) = self.asks.peek().filter(|Reverse((step, ..))| *step < end) {
            self.asks.pop();
            self.answer_until(step);
            self.ask(step, flow, wanted);
        }
    }

    fn ask(&mut self, step: u64, flow: usize, wanted: usize) {
        let (example, now) = (&self.dataset.flows[flow], self.time(step));
        let all = example.request.sizes();
        let sizes = &all[..wanted.min(all.len())];
        self.flows.0[flow].1 = sizes;
        let asked = self.labeler.ask(flow as u32, sizes, self.flows.audit(flow as u32), wanted > all.len(), now);
        match asked {
            Asked::Known(label) => self.errors += usize::from(label.class != example.class),
            Asked::More(wanted) => self.schedule(flow, wanted),
            Asked::Later | Asked::Shed => {}
        }
        if asked == Asked::Later || self.flows.0[flow].0 != Audit::default() {
            self.classes.insert(sizes, example.class);
        }
        self.labeler.check_silent_flows(&mut self.flows, now);
        while let Some(request) = self.labeler.next_request() {
            self.answers.push_back((step + self.steps(self.conditions.answer_delay), self.classes[request.sizes()]));
        }
    }

    fn time(&self, step: u64) -> Nanos {
        let (flow, last) = ((step / self.steps(1)) as usize, self.dataset.flows.len() - 1);
        self.dataset.start_of(flow.min(last)).filter(|_| self.uses_times).unwrap_or(flow as Nanos * NANOS_PER_FLOW)
    }

    fn answer_until(&mut self, step: u64) {
        while let Some((_, class)) = self.answers.pop_front_if(|(due, _)| *due <= step) {
            self.labeler.answer(Answer { class, source: Source::Model });
        }
        while let Some((flow, label)) = self.labeler.next_ready() {
            let truth = self.dataset.flows[flow as usize].class;
            self.errors += usize::from(label.is_some_and(|label| label.class != truth));
        }
    }
}
