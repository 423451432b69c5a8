//! One worker's part of classification: the class cache, and the flows that wait for the model.

mod checks;
mod interim;
mod saved;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::AddAssign;

pub use checks::OpenFlows;
pub use saved::SavedLabel;

use checks::Checks;
use flowcache_packet::Nanos;

use super::settings::Limit;
use super::strategy::control::{Audit, Control};
use super::strategy::{Cache, Decision, FlowStart};
use super::waiting::{Serial, Waiting};
use super::{Answer, ErrorEstimate, Label, MAX_SIZES, ModelInfo, Request, Settings, Source};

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

/// What an inference needs remembered until its answer comes.
struct Pending {
    tick: u32,
    purpose: Purpose,
}

enum Purpose {
    Label(Audit),
    /// Of the flow with this token.
    InterimCheck(u32),
}

/// Labels flows without I/O, and without allocating after `new`.
pub struct Labeler {
    cache: Cache,
    control: Option<Control>,
    checks: Checks,
    /// Another cache stands in front of the model, so only an answer tells whether it took an inference.
    cached_beyond: bool,
    model: ModelInfo,
    has_failed: bool,
    identity: u64,
    waiting: Waiting<Pending>,
    /// Earlier inferences were asked for under another model, which may have read fewer sizes.
    first_serial: Serial,
    counts: Counts,
}

impl Labeler {
    /// `capacity` flows may wait at once.
    pub fn new(settings: &Settings, model_inputs: usize, capacity: usize, seed: u64) -> Self {
        let model = ModelInfo { inputs: model_inputs, numbers: (0..u16::MAX).collect(), checksum: 0 };
        Self::for_model(settings, model, capacity, seed)
    }

    /// The cache holds the model's own classes, and labels go out under the run's numbers for them.
    pub fn for_model(settings: &Settings, model: ModelInfo, capacity: usize, seed: u64) -> Self {
        let strategy = crc32fast::hash(format!("{} {}", settings.strategy(), settings.key()).as_bytes());
        Self {
            identity: u64::from(model.checksum) << 32 | u64::from(strategy),
            cache: Cache::new(settings, seed),
            control: settings.limit().map(|limit| Control::new(limit, seed)),
            checks: Checks::new(if matches!(settings.limit(), Some(Limit::Error(_))) { capacity } else { 0 }),
            cached_beyond: settings.strategy().compares_vectors(),
            model: ModelInfo { inputs: model.inputs.clamp(1, MAX_SIZES), ..model },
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
        if let (Some(control), Some(earlier)) = (&mut self.control, &next.control) {
            control.take_over(earlier);
        }
    }

    /// How many sizes the caller must keep for each flow.
    #[inline]
    pub fn sizes_kept(&self) -> usize {
        self.model.inputs
    }

    /// How many sizes a flow collects before it first asks.
    #[inline]
    pub fn first_ask(&self) -> usize {
        self.cache.least_sizes().min(self.model.inputs)
    }

    /// Asks for the label of the flow that the caller knows as `token`. Only `More` invites another ask.
    /// The caller keeps `audit` for the flow, from its default on.
    #[inline(always)]
    pub fn ask(&mut self, token: u32, sizes: &[i16], audit: &mut Audit, ended: bool, now: Nanos) -> Asked {
        let sizes = &sizes[..sizes.len().min(self.model.inputs)];
        let start = FlowStart { sizes, whole: ended || sizes.len() == self.model.inputs };
        if self.has_failed {
            self.counts += Counts { flows: 1, inferences: 0, shed: 1 };
            return Asked::Shed;
        }
        match self.decide(start, audit) {
            Decision::Wait(count) => Asked::More(count.min(self.model.inputs)),
            Decision::Infer if !start.whole && !self.owns(*audit) => Asked::More(self.model.inputs),
            decision => self.carry_out(decision, token, start, audit, now),
        }
    }

    #[inline(never)]
    fn carry_out(&mut self, decision: Decision, token: u32, start: FlowStart, audit: &mut Audit, now: Nanos) -> Asked {
        let (sizes, mut is_inferred) = (start.sizes, false);
        let asked = match decision {
            Decision::Wait(count) => return Asked::More(count.min(self.model.inputs)),
            Decision::Infer if !start.whole => {
                self.checks.watch(token, audit, sizes.len(), now);
                return Asked::More(sizes.len() + 1);
            }
            Decision::Serve { class, .. } => {
                self.cache.served(start);
                Asked::Known(self.label(class, Source::Cache))
            }
            _ if self.room() == 0 => {
                self.counts.shed += 1;
                self.abandon(audit);
                Asked::Shed
            }
            Decision::Follow(serial) => {
                self.cache.served(start);
                self.waiting.follow(token, serial);
                Asked::Later
            }
            Decision::Infer => {
                let audit = mem::take(audit);
                if let Some(class) = audit.finding_at(sizes.len()).filter(|_| self.owns(audit)) {
                    Asked::Known(self.label(class, Source::Model))
                } else {
                    is_inferred = true;
                    self.infer(Some(token), Request::new(sizes), Purpose::Label(audit));
                    Asked::Later
                }
            }
        };
        self.counts.flows += 1;
        if let Some(control) = &mut self.control {
            control.count(is_inferred, now);
        }
        asked
    }

    fn infer(&mut self, token: Option<u32>, request: Request, purpose: Purpose) {
        self.counts.inferences += u64::from(!self.cached_beyond);
        self.cache.asked(request.sizes(), self.waiting.next_serial());
        self.waiting.lead(token, request, Pending { tick: self.tick(), purpose });
    }

    /// The cache's decision, unless the flow is drawn for an audit, now or at an earlier ask.
    #[inline(always)]
    fn decide(&mut self, start: FlowStart, audit: &mut Audit) -> Decision {
        let tick = self.tick();
        let Some(control) = &mut self.control else { return self.cache.decide(start, None, tick) };
        if !control.owns(*audit) {
            let decision = self.cache.decide(start, Some(control.tolerance()), tick);
            let Decision::Serve { class, risk } = decision else { return decision };
            let Some(drawn) = control.draw(class, risk) else { return decision };
            *audit = drawn;
        }
        Decision::Infer
    }

    /// Ends the audit, if it is one, of a flow that will never reach the model.
    #[inline]
    pub fn abandon(&mut self, audit: &mut Audit) {
        self.settle(mem::take(audit), None);
    }

    #[inline]
    fn owns(&self, audit: Audit) -> bool {
        self.control.as_ref().is_some_and(|control| control.owns(audit))
    }

    #[inline]
    fn settle(&mut self, audit: Audit, class: Option<u16>) {
        if let Some(control) = self.control.as_mut().filter(|control| control.owns(audit)) {
            control.settle(audit, class);
        }
    }

    /// The caches count time in flows.
    fn tick(&self) -> u32 {
        self.counts.flows as u32
    }

    fn label(&self, class: u16, source: Source) -> Label {
        Label { class: self.model.numbers[usize::from(class)], source }
    }

    /// Whether no flow waits, and no request is unanswered.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// How many more flows may wait.
    #[inline]
    pub fn room(&self) -> usize {
        self.waiting.room()
    }

    /// The next request for the model. At most `capacity` are ever unanswered.
    #[inline]
    pub fn next_request(&mut self) -> Option<Request> {
        self.waiting.next_request()
    }

    /// Takes the answer to the oldest unanswered request.
    pub fn answer(&mut self, answer: Answer) {
        let label = self.label(answer.class, answer.source);
        let Some((serial, request, pending)) = self.waiting.answer(Some(label)) else { return };
        self.counts.inferences += u64::from(self.cached_beyond && answer.source == Source::Model);
        if serial < self.first_serial {
            return;
        }
        self.cache.learn(request.sizes(), serial, pending.tick, answer.class);
        match pending.purpose {
            Purpose::Label(audit) => self.settle(audit, Some(answer.class)),
            Purpose::InterimCheck(token) => self.checks.found(token, request, answer.class),
        }
    }

    /// Gives up the oldest unanswered request, as the model has failed. With no model to check it, the cache
    /// serves no more flows either.
    pub fn forgo(&mut self) {
        self.has_failed = true;
        self.counts.inferences -= u64::from(self.waiting.answer(None).is_some() && !self.cached_beyond);
    }

    /// A flow that was told `Later`, now that its label has come or never will. Collecting it frees its room.
    #[inline]
    pub fn next_ready(&mut self) -> Option<(u32, Option<Label>)> {
        self.waiting.next_ready().inspect(|(_, label)| self.counts.shed += u64::from(label.is_none()))
    }

    #[inline]
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// How often the cache's labels differ from what the model would have said.
    pub fn error_estimate(&self) -> ErrorEstimate {
        self.control.as_ref().map(Control::estimate).unwrap_or_default()
    }
}
