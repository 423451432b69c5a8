//! One worker's side of classification: the class cache, and the flows that wait for the model.

mod saved;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::AddAssign;

pub use saved::SavedLabel;

use super::strategy::control::{Audit, Control};
use super::strategy::{Advice, Cache, Start};
use super::waiting::{Serial, Waiting};
use super::{Answer, ErrorEstimate, Label, MAX_SIZES, Outline, Request, Settings, Source};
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
    /// There is no room to wait, or the model has failed, so the flow stays unlabelled.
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
    model: Outline,
    has_failed: bool,
    identity: u64,
    waiting: Waiting<Note>,
    /// Earlier inferences were asked for under another model, which may have read fewer sizes.
    first_serial: Serial,
    counts: Counts,
}

impl Labeler {
    /// `capacity` flows may wait at once.
    pub fn new(settings: &Settings, model_inputs: usize, capacity: usize, seed: u64) -> Self {
        let model = Outline { inputs: model_inputs, numbers: (0..u16::MAX).collect(), checksum: 0 };
        Self::for_model(settings, model, capacity, seed)
    }

    /// The cache holds the model's own classes, and labels go out under the run's numbers for them.
    pub fn for_model(settings: &Settings, model: Outline, capacity: usize, seed: u64) -> Self {
        let strategy = crc32fast::hash(format!("{} {}", settings.strategy(), settings.key()).as_bytes());
        Self {
            identity: u64::from(model.checksum) << 32 | u64::from(strategy),
            cache: Cache::new(settings, seed),
            control: settings.limit().map(|limit| Control::new(limit, seed)),
            drawn: vec![None; DRAWN_SLOTS].into(),
            cached_beyond: settings.strategy().compares_vectors(),
            model: Outline { inputs: model.inputs.clamp(1, MAX_SIZES), ..model },
            has_failed: false,
            first_serial: 0,
            waiting: Waiting::new(capacity),
            counts: Counts::default(),
        }
    }

    /// Takes over the model and empty cache of `next`, and leaves the old ones there. Waiting flows go on
    /// waiting, and their requests are made again.
    pub fn change_model(&mut self, next: &mut Self) {
        mem::swap(self, next);
        mem::swap(&mut self.waiting, &mut next.waiting);
        self.waiting.resend();
        (self.counts, self.first_serial) = (next.counts, self.waiting.next_serial());
        if let Some(control) = &mut self.control {
            control.carry_on(next.error_estimate());
        }
    }

    /// How many sizes the caller must keep for each flow.
    pub fn sizes_kept(&self) -> usize {
        self.model.inputs
    }

    /// How many sizes a flow collects before it first asks.
    pub fn first_ask(&self) -> usize {
        self.cache.least_sizes().min(self.model.inputs)
    }

    /// Asks for the label of the flow that the caller knows as `token`. Only `More` invites another ask.
    pub fn ask(&mut self, token: u32, sizes: &[i16], ended: bool, now: Nanos) -> Asked {
        if self.has_failed {
            self.counts += Counts { flows: 1, inferences: 0, shed: 1 };
            return Asked::Shed;
        }
        let sizes = &sizes[..sizes.len().min(self.model.inputs)];
        let start = Start { sizes, whole: ended || sizes.len() == self.model.inputs };
        let (advice, audit) = self.advise(token, start);
        let asked = match advice {
            Advice::Wait(count) => return Asked::More(count.min(self.model.inputs)),
            Advice::Infer if !start.whole => return Asked::More(self.model.inputs),
            Advice::Serve { class, .. } => {
                self.cache.served(start);
                Asked::Known(self.label(class, Source::Cache))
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

    fn label(&self, class: u16, source: Source) -> Label {
        Label { class: self.model.numbers[usize::from(class)], source }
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
        let label = self.label(answer.class, answer.source);
        let Some((serial, request, note)) = self.waiting.answer(Some(label)) else { return };
        self.counts.inferences += u64::from(self.cached_beyond && answer.source == Source::Model);
        if serial < self.first_serial {
            return;
        }
        self.cache.learn(request.sizes(), serial, note.tick, answer.class);
        if let (Some(control), Some(audit)) = (&mut self.control, note.audit) {
            control.settle(audit, answer.class);
        }
    }

    /// Gives up the oldest unanswered request, as the model has failed. With no model to check it, the cache
    /// serves no more flows either.
    pub fn forgo(&mut self) {
        self.has_failed = true;
        self.counts.inferences -= u64::from(self.waiting.answer(None).is_some() && !self.cached_beyond);
    }

    /// A flow that was told `Later`, now that its label has come or never will. Collecting it frees its room.
    pub fn next_ready(&mut self) -> Option<(u32, Option<Label>)> {
        self.waiting.next_ready().inspect(|(_, label)| self.counts.shed += u64::from(label.is_none()))
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// How often the cache's labels differ from what the model would have said.
    pub fn error_estimate(&self) -> ErrorEstimate {
        self.control.as_ref().map(Control::estimate).unwrap_or_default()
    }
}
