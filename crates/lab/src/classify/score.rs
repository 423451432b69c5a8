//! How well a model's guesses match known labels.

use std::fmt;

use anyhow::Result;
use flowcache_base::text::printable;
use flowcache_classify::train::Example;
use flowcache_classify::{Model, UNKNOWN};
use serde::Serialize;

/// One flow's result. Classes are those of the data.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub truth: u16,
    /// `None` for a class that the data does not have.
    pub guess: Option<u16>,
    pub probability: f32,
    /// The guess is the class "unknown" itself.
    pub abstains: bool,
}

impl Outcome {
    fn is_right(&self) -> bool {
        self.guess == Some(self.truth)
    }
}

/// Runs the model on flows whose classes index `class_names`. Classes are matched by name.
pub fn outcomes(model: &mut Model, flows: &[Example], class_names: &[String]) -> Result<Vec<Outcome>> {
    let translate = |name: &String| (class_names.iter().position(|own| own == name), name == UNKNOWN);
    let classes: Vec<_> = model.class_names().iter().map(translate).collect();
    let mut guesses = Vec::with_capacity(flows.len());
    model.guess(&flows.iter().map(|flow| flow.request).collect::<Vec<_>>(), |guess| guesses.push(guess))?;
    let outcomes = flows.iter().zip(guesses).map(|(flow, guess)| {
        let (class, abstains) = classes[usize::from(guess.class)];
        Outcome { truth: flow.class, guess: class.map(|class| class as u16), probability: guess.probability, abstains }
    });
    Ok(outcomes.collect())
}

/// The lowest threshold at which the guesses that pass it are right at least `precision` of the time.
pub fn threshold_for(outcomes: &[Outcome], precision: f64) -> Option<f32> {
    let mut sorted: Vec<&Outcome> = outcomes.iter().filter(|outcome| !outcome.abstains).collect();
    sorted.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    let (mut right, mut passed, mut lowest) = (0, 0, None);
    for tied in sorted.chunk_by(|a, b| a.probability == b.probability) {
        right += tied.iter().filter(|outcome| outcome.is_right()).count();
        passed += tied.len();
        if right as f64 >= precision * passed as f64 {
            lowest = Some(tied[0].probability);
        }
    }
    lowest
}

#[derive(Debug, Serialize)]
pub struct Score {
    /// The number of flows scored.
    pub inputs: usize,
    /// How often the best class is right, with no abstention.
    pub accuracy: f64,
    pub unknown_below: f32,
    /// The share of flows that get a label other than "unknown", and how often that label is right.
    pub coverage: f64,
    pub precision: Option<f64>,
    pub classes: Vec<ClassScore>,
}

/// Like the accuracy, these take the best class of every flow.
#[derive(Debug, Serialize)]
pub struct ClassScore {
    pub label: String,
    pub inputs: usize,
    pub precision: Option<f64>,
    pub recall: Option<f64>,
}

fn share_right<'a>(outcomes: impl Iterator<Item = &'a Outcome>) -> Option<f64> {
    let (right, all) = outcomes.fold((0, 0), |(right, all), outcome| (right + u32::from(outcome.is_right()), all + 1));
    (all > 0).then(|| f64::from(right) / f64::from(all))
}

impl Score {
    pub fn new(outcomes: &[Outcome], class_names: &[String], unknown_below: f32) -> Self {
        let class_score = |(class, label): (u16, &String)| ClassScore {
            label: label.clone(),
            inputs: outcomes.iter().filter(|outcome| outcome.truth == class).count(),
            precision: share_right(outcomes.iter().filter(|outcome| outcome.guess == Some(class))),
            recall: share_right(outcomes.iter().filter(|outcome| outcome.truth == class)),
        };
        let mut classes: Vec<ClassScore> = (0..).zip(class_names).map(class_score).collect();
        classes.sort_by_key(|class| std::cmp::Reverse(class.inputs));
        let labelled = outcomes.iter().filter(|outcome| !outcome.abstains && outcome.probability >= unknown_below);
        Self {
            inputs: outcomes.len(),
            accuracy: share_right(outcomes.iter()).unwrap_or(0.0),
            unknown_below,
            coverage: labelled.clone().count() as f64 / outcomes.len().max(1) as f64,
            precision: share_right(labelled),
            classes,
        }
    }
}

pub fn percent(share: impl Into<Option<f64>>) -> String {
    share.into().map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

impl fmt::Display for Score {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width = self.classes.iter().map(|class| class.label.chars().count()).fold(5, usize::max);
        writeln!(out, "{:width$}  {:>8}  {:>9}  {:>7}", "Class", "Flows", "Precision", "Recall")?;
        for ClassScore { label, inputs, precision, recall } in &self.classes {
            let label = printable(label);
            writeln!(out, "{label:width$}  {inputs:>8}  {:>9}  {:>7}", percent(*precision), percent(*recall))?;
        }
        writeln!(out, "\nThe best class is right on {} of {} flows.", percent(self.accuracy), self.inputs)?;
        write!(out, "With \"unknown\" below {:.3}, {} get a label", self.unknown_below, percent(self.coverage))?;
        self.precision.map_or(Ok(()), |precision| write!(out, ", and {} of those are right", percent(precision)))?;
        write!(out, ".")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_is_the_lowest_that_keeps_the_precision() {
        let outcomes = [(0.9, 0), (0.8, 0), (0.7, 1), (0.6, 0), (0.5, 0), (0.5, 1), (0.5, 1)]
            .map(|(probability, guess)| Outcome { truth: 0, guess: Some(guess), probability, abstains: false });
        assert_eq!([1.0, 0.75, 0.5].map(|wanted| threshold_for(&outcomes, wanted)), [0.8, 0.6, 0.5].map(Some));
        assert_eq!(threshold_for(&outcomes[4..], 0.9), None);

        let score = Score::new(&outcomes, &["a".into(), "b".into()], 0.6);
        assert_eq!((score.accuracy, score.coverage, score.precision), (4.0 / 7.0, 4.0 / 7.0, Some(0.75)));
        let per_class: Vec<_> = score.classes.iter().map(|class| (class.precision, class.recall)).collect();
        assert_eq!(per_class, [(Some(1.0), Some(4.0 / 7.0)), (Some(0.0), None)]);
    }
}
