//! One worker's side of classification: the class cache, and the flows that wait for the model.

use std::ops::AddAssign;

use super::key::{self, Approximation};
use super::strategy::Advice;
use super::strategy::refresh::AutoRefresh;
use super::waiting::Waiting;
use super::{Answer, Label, MAX_SIZES, Request, Settings, Source, StrategyName};
use crate::packet::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asked {
    Known(Label),
    /// Ask again when the flow has this many sizes, or has ended.
    More(usize),
    /// The label will come from [`Labeler::next_ready`].
    Later,
    /// There is no room to wait, so the flow stays unlabelled.
    Shed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Flows that were labelled, are waiting or were shed.
    pub flows: u64,
    pub inferences: u64,
    pub shed: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.flows += other.flows;
        self.inferences += other.inferences;
        self.shed += other.shed;
    }
}

/// Labels flows without I/O, and without allocating after `new`.
pub struct Labeler {
    cache: Option<AutoRefresh>,
    key: Approximation,
    seed: u64,
    model_inputs: usize,
    waiting: Waiting<u64>,
    counts: Counts,
}

impl Labeler {
    /// `capacity` flows may wait at once.
    pub fn new(settings: &Settings, model_inputs: usize, capacity: usize, seed: u64) -> Self {
        let cached = settings.strategy == StrategyName::AutoRefresh;
        Self {
            cache: cached.then(|| AutoRefresh::new(settings.entries, settings.beta)),
            key: settings.key.clone(),
            seed,
            model_inputs: model_inputs.clamp(1, MAX_SIZES),
            waiting: Waiting::new(capacity),
            counts: Counts::default(),
        }
    }

    /// How many sizes the caller must keep for each flow.
    pub fn sizes_kept(&self) -> usize {
        self.model_inputs
    }

    /// How many sizes a flow collects before it first asks.
    pub fn first_ask(&self) -> usize {
        self.cache.as_ref().map_or(MAX_SIZES, |_| self.key.sizes_needed()).min(self.model_inputs)
    }

    /// Asks for the label of the flow that the caller knows as `token`. Only `More` invites another ask.
    pub fn ask(&mut self, token: u32, sizes: &[i16], ended: bool, _now: Nanos) -> Asked {
        let sizes = &sizes[..sizes.len().min(self.model_inputs)];
        if !ended && sizes.len() < self.first_ask() {
            return Asked::More(self.first_ask());
        }
        let key = key::hash(self.seed, &self.key.apply(sizes));
        let advice = self.cache.as_ref().map_or(Advice::Infer, |cache| cache.advise(key));
        if advice == Advice::Infer && !ended && sizes.len() < self.model_inputs {
            return Asked::More(self.model_inputs);
        }
        self.counts.flows += 1;
        if !matches!(advice, Advice::Serve(_)) && self.room() == 0 {
            self.counts.shed += 1;
            return Asked::Shed;
        }
        match (&mut self.cache, advice) {
            (Some(cache), Advice::Infer) => cache.asked(key, self.waiting.next_serial()),
            (Some(cache), _) => cache.served(key),
            (None, _) => {}
        }
        match advice {
            Advice::Serve(class) => return Asked::Known(Label { class, source: Source::Cache }),
            Advice::Follow(serial) => self.waiting.follow(token, serial),
            Advice::Infer => {
                self.counts.inferences += 1;
                self.waiting.lead(token, Request::new(sizes), key);
            }
        }
        Asked::Later
    }

    /// How many more flows may wait.
    pub fn room(&self) -> usize {
        self.waiting.room()
    }

    /// The next request for the model. At most `capacity` are ever unanswered.
    pub fn next_request(&mut self) -> Option<Request> {
        self.waiting.next_request()
    }

    /// Takes the answer to the oldest unanswered request.
    pub fn answer(&mut self, answer: Answer) {
        if let (Some((serial, _, key)), Some(cache)) = (self.waiting.answer(answer.class), &mut self.cache) {
            cache.learn(key, serial, answer.class);
        }
    }

    /// A flow that was told `Later`, now that its label has come. Collecting it frees its room.
    pub fn next_ready(&mut self) -> Option<(u32, Label)> {
        self.waiting.next_ready()
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }
}
