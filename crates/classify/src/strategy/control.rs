//! Error control: audits that measure a cache's error, and the feedback that holds it to a limit.
//!
//! An *audit* sends a flow that the cache would have served to the model instead. Flows are drawn with a
//! known chance, so one that proves wrong stands for (1 - chance) / chance wrong labels that were served,
//! and the sum of these is an unbiased estimate. The loop's output is a *tolerance*: the highest risk of a
//! wrong label that the cache may take. It rises while the limit has slack and falls when it has none.
//!
//! An audit has no answer until its flow has shown all its sizes, or has been silent long enough for an interim
//! check. Until then the flows that it stands for are *unverified*: they cost a deposit, and they slow the loop down.

use std::ops::AddAssign;

use bytemuck::{Pod, Zeroable};
use flowcache_packet::Nanos;
use serde::Serialize;

use crate::settings::Limit;

/// The loop aims this far below a limit on errors, as it knows them only from a sample.
const AIM: f64 = 0.8;

/// The change in the tolerance's logarithm for each error, or each inference, off target.
const GAIN_PER_ERROR: f64 = 0.01;
const GAIN_PER_INFERENCE: f64 = 0.002;

const FLOWS_PER_STEP: u64 = 16;

/// A key serves a flow that a longer key might match only at this share of the tolerance.
const EARLY_SHARE: f32 = 0.35;

/// The chance of an audit for a risk at the tolerance, for the least risk, and for an unknown risk.
const MOST_AUDITED: f32 = 0.18;
const LEAST_AUDITED: f32 = 0.01;
const BLINDLY_AUDITED: f32 = 0.08;

/// What the cache would have said about a flow that was drawn. The flow keeps it until it has shown all its
/// sizes, which may take until it expires. All zeros stand for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Audit {
    class: u16,
    /// The risk, in 65,536ths. Once an interim check has settled the audit, the class that it found.
    risk_or_finding: u16,
    /// Of being drawn, in 256ths.
    chance: u8,
    /// Tells it from the audits of caches that earlier models had.
    generation: u8,
    /// How many sizes the latest interim check saw, or 0.
    found_at: u8,
    is_watched: u8,
}

impl Audit {
    fn risk(self) -> f64 {
        f64::from(self.risk_or_finding) / 65_536.0
    }

    /// The class that an interim check has found for just so many sizes.
    pub(crate) fn finding_at(self, sizes: usize) -> Option<u16> {
        (self.found_at != 0 && usize::from(self.found_at) == sizes).then_some(self.risk_or_finding)
    }

    pub(crate) fn note_finding(&mut self, sizes: usize, class: u16) {
        (self.found_at, self.risk_or_finding) = (sizes as u8, class);
    }

    /// Whether it is queued for an interim check.
    pub(crate) fn is_watched(self) -> bool {
        self.is_watched != 0
    }

    pub(crate) fn set_watched(&mut self, is_watched: bool) {
        self.is_watched = is_watched.into();
    }

    /// How many served flows it stands for.
    fn weight(self) -> f64 {
        256.0 / f64::from(self.chance) - 1.0
    }
}

/// The highest risk of a wrong label that a cache may take.
pub struct Tolerance {
    pub risk: f32,
    pub log_odds: f32,
    /// For a flow that a longer key might still match.
    pub early_log_odds: f32,
}

impl Tolerance {
    fn new(risk: f32) -> Self {
        let log_odds = |risk: f32| (risk / (1.0 - risk)).ln();
        Self { risk, log_odds: log_odds(risk), early_log_odds: log_odds(risk * EARLY_SHARE) }
    }
}

pub struct Control {
    limit: Limit,
    log_tolerance: f64,
    /// The tolerance's logarithm stays in this range, so that a long spell of one kind is soon forgotten.
    bounds: (f64, f64),
    tolerance: Tolerance,
    /// Since the last step: the errors over the limit, or the inferences under it. Either lowers the tolerance.
    excess: f64,
    /// How many served flows the audits in progress stand for.
    unverified: f64,
    last_flow: Option<Nanos>,
    generation: u8,
    rng: fastrand::Rng,
    /// Of any flow's being drawn so far.
    least_chance: u8,
    estimate: ErrorEstimate,
}

impl Control {
    pub fn new(limit: Limit, seed: u64) -> Self {
        // Most risks lie well below the tolerance, so one of twice the limit is a safe start.
        let (least, first, most): (f64, f64, f64) = match limit {
            Limit::Error(share) => (share * 1e-4, (share * 2.0).min(0.6), (share * 30.0).min(0.6)),
            Limit::Rate(_) => (1e-3, 0.1, 0.99),
        };
        Self {
            limit,
            log_tolerance: first.ln(),
            bounds: (least.ln(), most.ln()),
            tolerance: Tolerance::new(first as f32),
            excess: 0.0,
            unverified: 0.0,
            last_flow: None,
            generation: 0,
            rng: fastrand::Rng::with_seed(seed),
            least_chance: u8::MAX,
            estimate: ErrorEstimate::default(),
        }
    }

    pub fn tolerance(&self) -> &Tolerance {
        &self.tolerance
    }

    pub fn estimate(&self) -> ErrorEstimate {
        self.estimate
    }

    /// Follows the control of an earlier model's cache.
    pub fn take_over(&mut self, earlier: &Self) {
        (self.estimate, self.generation) = (earlier.estimate, earlier.generation.wrapping_add(1));
    }

    /// Whether a flow's audit is one, and one of this cache.
    #[inline]
    pub fn owns(&self, audit: Audit) -> bool {
        audit.chance != 0 && audit.generation == self.generation
    }

    /// Draws lots for a flow that the cache would serve. Riskier flows tell more, and are drawn more often.
    #[inline]
    pub fn draw(&mut self, class: u16, risk: Option<f32>) -> Option<Audit> {
        let by_risk =
            |risk: f32| (MOST_AUDITED * (risk / self.tolerance.risk).sqrt()).clamp(LEAST_AUDITED, MOST_AUDITED);
        let chance = (risk.map_or(BLINDLY_AUDITED, by_risk) * 256.0) as u8 + 1;
        let risk_or_finding = (risk.unwrap_or(0.0) * 65_536.0) as u16;
        let audit = Audit { class, risk_or_finding, chance, generation: self.generation, ..Audit::default() };
        if chance < self.least_chance {
            (self.least_chance, self.estimate.heaviest) = (chance, self.estimate.heaviest.max(audit.weight()));
        }
        if self.rng.u64(..) as u8 >= chance {
            // Audits may take as long as their flows, so the risk is charged now and they correct it later.
            self.charge(audit.risk());
            return None;
        }
        self.unverified += audit.weight();
        self.charge(self.deposit() * audit.weight());
        Some(audit)
    }

    /// Counts a flow that is decided.
    #[inline]
    pub fn count(&mut self, inferred: bool, now: Nanos) {
        self.estimate.flows += 1;
        self.excess += match self.limit {
            Limit::Error(share) => -AIM * share,
            Limit::Rate(per_second) => {
                let before = self.last_flow.unwrap_or(now);
                self.last_flow = Some(before.max(now));
                per_second * now.saturating_sub(before) as f64 / 1e9 - f64::from(u8::from(inferred))
            }
        };
        if self.estimate.flows.is_multiple_of(FLOWS_PER_STEP) {
            self.step();
        }
    }

    /// Feedback that comes late must be gentle, or the tolerance would swing from one bound to the other.
    #[inline(never)]
    fn step(&mut self) {
        let gain = match self.limit {
            Limit::Error(share) => 1.0 / (1.0 / GAIN_PER_ERROR + share * self.unverified / 2.0),
            Limit::Rate(_) => GAIN_PER_INFERENCE,
        };
        let wanted = self.log_tolerance - gain * std::mem::take(&mut self.excess);
        self.log_tolerance = wanted.clamp(self.bounds.0, self.bounds.1);
        self.tolerance = Tolerance::new((self.log_tolerance as f32).exp());
    }

    /// Takes the model's answer for an audited flow. If there will be none, the risk stands in for it.
    pub fn settle(&mut self, audit: Audit, class: Option<u16>) {
        if audit.found_at != 0 {
            return self.revise(audit, class.unwrap_or(audit.risk_or_finding));
        }
        let (wrong, weight) =
            (class.map_or(audit.risk(), |class| u8::from(audit.class != class).into()), audit.weight());
        self.unverified = (self.unverified - weight).max(0.0);
        self.charge((wrong - audit.risk() - self.deposit()) * weight);
        self.estimate.audits += u64::from(class.is_some());
        self.estimate.errors += wrong * weight;
        self.estimate.variance += wrong * weight * (weight + 1.0);
    }

    /// Takes a later answer for a flow whose audit was settled by an interim check.
    fn revise(&mut self, audit: Audit, class: u16) {
        let earlier = audit.risk_or_finding;
        let errors = f64::from(i8::from(audit.class != class) - i8::from(audit.class != earlier)) * audit.weight();
        self.charge(errors);
        // Rounding could take a sum below zero.
        self.estimate.errors = (self.estimate.errors + errors).max(0.0);
        self.estimate.variance = (self.estimate.variance + errors * (audit.weight() + 1.0)).max(0.0);
    }

    /// What each unverified flow is charged on top of its risk, until its audit ends.
    fn deposit(&self) -> f64 {
        if let Limit::Error(share) = self.limit { share } else { 0.0 }
    }

    fn charge(&mut self, errors: f64) {
        if let Limit::Error(_) = self.limit {
            self.excess += errors;
        }
    }
}

/// What audits say about the labels that a cache served. Those of several workers add up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ErrorEstimate {
    flows: u64,
    audits: u64,
    errors: f64,
    variance: f64,
    /// The most errors that one audit could have stood for.
    heaviest: f64,
}

/// The share of all flows that got a wrong label from the cache, with its 95% interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct ErrorRate {
    pub rate: f64,
    pub low: f64,
    pub high: f64,
    pub audits: u64,
}

impl ErrorEstimate {
    /// `None` before the first audit, and for a cache without a limit.
    pub fn rate(&self) -> Option<ErrorRate> {
        const HALF_Z: f64 = 1.96 / 2.0;
        // The score interval of a Poisson count, in units of the typical weight. One unseen error of the
        // heaviest kind counts towards that weight, so that a sample without errors proves only so much.
        let unit = (self.variance + self.heaviest.powi(2)) / (self.errors + self.heaviest);
        let root = (self.errors / unit + HALF_Z.powi(2)).sqrt();
        let share = |errors: f64| (errors / self.flows as f64).min(1.0);
        let [low, high] = [root - HALF_Z, root + HALF_Z].map(|root| share(unit * root.powi(2)));
        (self.audits > 0).then(|| ErrorRate { rate: share(self.errors), low, high, audits: self.audits })
    }
}

impl AddAssign for ErrorEstimate {
    fn add_assign(&mut self, other: Self) {
        self.flows += other.flows;
        self.audits += other.audits;
        self.errors += other.errors;
        self.variance += other.variance;
        self.heaviest = self.heaviest.max(other.heaviest);
    }
}
