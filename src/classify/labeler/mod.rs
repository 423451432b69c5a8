//! One worker's side of classification: the class cache, and the flows that wait for the model.

#[cfg(test)]
mod tests;

use std::ops::AddAssign;

use super::strategy::control::{Audit, Control};
use super::strategy::{Advice, Cache, Start};
use super::waiting::Waiting;
use super::{Answer, ErrorEstimate, Label, MAX_SIZES, Request, Settings, Source};
use crate::packet::Nanos;

/// How many drawn flows can be collecting sizes at once. One more displaces another, whose audit lapses.
const DRAWN_SLOTS: usize = 1 << 13;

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

/// A flow that was drawn for an audit before it had all the sizes that the model reads.
#[derive(Clone, Copy)]
struct Drawn {
    /// The flow's token and first size, as the token of a flow that never asks again may be reused.
    flow: (u32, Option<i16>),
    audit: Audit,
}

/// What an inference needs remembered until its answer comes.
struct Note {
    tick: u64,
    audit: Option<Audit>,
}

/// Labels flows without I/O, and without allocating after `new`.
pub struct Labeler {
    cache: Cache,
    control: Option<Control>,
    drawn: Box<[Option<Drawn>]>,
    /// Another cache stands in front of the model, so only an answer tells whether it took an inference.
    cached_beyond: bool,
    model_inputs: usize,
    waiting: Waiting<Note>,
    counts: Counts,
}

impl Labeler {
    /// `capacity` flows may wait at once.
    pub fn new(settings: &Settings, model_inputs: usize, capacity: usize, seed: u64) -> Self {
        Self {
            cache: Cache::new(settings, seed),
            control: settings.limit().map(|limit| Control::new(limit, seed)),
            drawn: vec![None; DRAWN_SLOTS].into(),
            cached_beyond: settings.strategy().compares_vectors(),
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
        self.cache.least_sizes().min(self.model_inputs)
    }

    /// Asks for the label of the flow that the caller knows as `token`. Only `More` invites another ask.
    pub fn ask(&mut self, token: u32, sizes: &[i16], ended: bool, now: Nanos) -> Asked {
        let sizes = &sizes[..sizes.len().min(self.model_inputs)];
        let start = Start { sizes, whole: ended || sizes.len() == self.model_inputs };
        let (advice, audit) = self.advise(token, start);
        let asked = match advice {
            Advice::Wait(count) => return Asked::More(count.min(self.model_inputs)),
            Advice::Infer if !start.whole => return Asked::More(self.model_inputs),
            Advice::Serve { class, .. } => {
                self.cache.served(start);
                Asked::Known(Label { class, source: Source::Cache })
            }
            _ if self.room() == 0 => {
                self.counts.shed += 1;
                Asked::Shed
            }
            Advice::Follow(serial) => {
                self.cache.served(start);
                self.waiting.follow(token, serial);
                Asked::Later
            }
            Advice::Infer => {
                self.counts.inferences += u64::from(!self.cached_beyond);
                self.cache.asked(sizes, self.waiting.next_serial());
                self.waiting.lead(token, Request::new(sizes), Note { tick: self.counts.flows, audit });
                Asked::Later
            }
        };
        self.counts.flows += 1;
        if let Some(control) = &mut self.control {
            control.count(advice == Advice::Infer, now);
        }
        asked
    }

    /// The cache's advice, unless the flow is drawn for an audit, now or at an earlier ask.
    fn advise(&mut self, token: u32, start: Start) -> (Advice, Option<Audit>) {
        let Some(control) = &mut self.control else { return (self.cache.advise(start, None, self.counts.flows), None) };
        let (flow, slot) = ((token, start.sizes.first().copied()), &mut self.drawn[token as usize % DRAWN_SLOTS]);
        let has_room = self.waiting.room() > 0;
        if start.whole
            && let Some(drawn) = slot.take_if(|drawn| drawn.flow == flow)
            && has_room
        {
            return (Advice::Infer, Some(drawn.audit));
        }
        let advice = self.cache.advise(start, Some(control.tolerance()), self.counts.flows);
        let Advice::Serve { class, risk } = advice else { return (advice, None) };
        let Some(audit) = control.draw(class, risk).filter(|_| has_room) else { return (advice, None) };
        if !start.whole {
            *slot = Some(Drawn { flow, audit });
        }
        (Advice::Infer, Some(audit))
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
        let Some((serial, request, note)) = self.waiting.answer(answer) else { return };
        self.counts.inferences += u64::from(self.cached_beyond && answer.source == Source::Model);
        self.cache.learn(request.sizes(), serial, note.tick, answer.class);
        if let (Some(control), Some(audit)) = (&mut self.control, note.audit) {
            control.settle(audit, answer.class);
        }
    }

    /// A flow that was told `Later`, now that its label has come. Collecting it frees its room.
    pub fn next_ready(&mut self) -> Option<(u32, Label)> {
        self.waiting.next_ready()
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// How often the cache's labels differ from what the model would have said.
    pub fn error_estimate(&self) -> ErrorEstimate {
        self.control.as_ref().map(Control::estimate).unwrap_or_default()
    }
}
