//! Error control: audits that measure a cache's error, and the feedback that holds it to a limit.
//!
//! An *audit* sends a flow that the cache would have served to the model instead. Flows are drawn with a
//! known chance, so one that proves wrong stands for (1 - chance) / chance wrong labels that were served,
//! and the sum of these is an unbiased estimate. The loop's output is a *tolerance*: the highest risk of a
//! wrong label that the cache may take. It rises while the limit has slack and falls when it has none.

use std::ops::AddAssign;

use serde::Serialize;

use crate::packet::Nanos;

/// The loop aims this far below a limit on errors, as it knows them only from a sample.
const AIM: f64 = 0.85;

/// The change in the tolerance's logarithm for each error, or each inference, off target.
const GAIN_PER_ERROR: f64 = 0.01;
const GAIN_PER_INFERENCE: f64 = 0.002;

/// The chance of an audit for a risk at the tolerance, for the least risk, and for an unknown risk.
const MOST_AUDITED: f32 = 0.18;
const LEAST_AUDITED: f32 = 0.01;
const BLINDLY_AUDITED: f32 = 0.08;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    /// Wrong labels from the cache, as a share of all flows.
    Error(f64),
    /// Inferences a second, on average.
    Rate(f64),
}

/// What the cache would have said about a flow that was drawn.
#[derive(Clone, Copy, Debug)]
pub struct Audit {
    class: u16,
    risk: f32,
    chance: f32,
}

pub struct Control {
    limit: Limit,
    log_tolerance: f64,
    /// The tolerance's logarithm stays in this range, so that a long spell of one kind is soon forgotten.
    bounds: (f64, f64),
    tolerance: f32,
    last_flow: Option<Nanos>,
    rng: fastrand::Rng,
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
            tolerance: first as f32,
            last_flow: None,
            rng: fastrand::Rng::with_seed(seed),
            estimate: ErrorEstimate::default(),
        }
    }

    pub fn tolerance(&self) -> f32 {
        self.tolerance
    }

    pub fn estimate(&self) -> ErrorEstimate {
        self.estimate
    }

    /// Adds what was estimated under an earlier model.
    pub fn carry_on(&mut self, earlier: ErrorEstimate) {
        self.estimate += earlier;
    }

    /// Draws lots for a flow that the cache would serve. Riskier flows tell more, and are drawn more often.
    pub fn draw(&mut self, class: u16, risk: Option<f32>) -> Option<Audit> {
        let by_risk = |risk: f32| (MOST_AUDITED * (risk / self.tolerance).sqrt()).max(LEAST_AUDITED);
        let (chance, risk) = (risk.map_or(BLINDLY_AUDITED, by_risk), risk.unwrap_or(0.0));
        self.estimate.heaviest = self.estimate.heaviest.max(f64::from((1.0 - chance) / chance));
        if self.rng.f32() < chance {
            return Some(Audit { class, risk, chance });
        }
        // Audits may take as long as their flows, so the risk is charged now and they correct it later.
        self.charge(risk.into());
        None
    }

    /// Counts a flow whose fate is settled.
    pub fn count(&mut self, inferred: bool, now: Nanos) {
        self.estimate.flows += 1;
        let before = self.last_flow.unwrap_or(now);
        self.last_flow = Some(before.max(now));
        self.log_tolerance += match self.limit {
            Limit::Error(share) => GAIN_PER_ERROR * AIM * share,
            Limit::Rate(per_second) => {
                let allowed = per_second * now.saturating_sub(before) as f64 / 1e9;
                GAIN_PER_INFERENCE * (f64::from(u8::from(inferred)) - allowed)
            }
        };
        self.log_tolerance = self.log_tolerance.clamp(self.bounds.0, self.bounds.1);
        self.tolerance = (self.log_tolerance as f32).exp();
    }

    /// Takes the model's answer for an audited flow.
    pub fn settle(&mut self, audit: Audit, class: u16) {
        let (wrong, weight) =
            (f64::from(u8::from(audit.class != class)), f64::from((1.0 - audit.chance) / audit.chance));
        self.charge((wrong - f64::from(audit.risk)) * weight);
        self.estimate.audits += 1;
        self.estimate.errors += wrong * weight;
        self.estimate.variance += wrong * weight * (weight + 1.0);
    }

    fn charge(&mut self, errors: f64) {
        if let Limit::Error(_) = self.limit {
            self.log_tolerance -= GAIN_PER_ERROR * errors;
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
