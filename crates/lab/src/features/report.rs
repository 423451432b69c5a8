//! The findings as text, as a chart and as configuration.

use std::fmt::{self, Display, Formatter};

use flowcache_export::chart::Unit;
use flowcache_export::summary::derived_notice;

use super::votes::{Score, Scores};
use super::{FeatureScores, Findings, Step};
use crate::cache::report::percent;
use crate::plot::{Chart, Line};

/// How many steps of each sweep the text shows.
const SHOWN_STEPS: usize = 8;

impl Findings {
    pub fn configuration(&self) -> String {
        let (policy, entries) = (super::PAPER, self.entries);
        let numbers: Vec<_> = self.chosen.iter().map(|feature| feature.number()).collect();
        format!("[cache]\npolicy = \"{policy}\"\nentries = {entries}\nfeatures = {numbers:?}\n")
    }

    pub fn chart(&self, title: String) -> Chart {
        let line = |(name, steps): (String, &Vec<Step>)| Line {
            name,
            points: (1..).zip(steps).map(|(count, step)| (f64::from(count), 100.0 * step.hit_rate)).collect(),
        };
        let mut lines: Vec<_> = self.named_sweeps().map(line).collect();
        let longest = self.sweeps.first().map_or(1, Vec::len) as f64;
        lines.push(Line { name: "lru".into(), points: [1.0, longest].map(|x| (x, 100.0 * self.lru_hit_rate)).into() });
        Chart { title, x: ("Features", Unit::Linear), y: ("Hit rate (%)", Unit::Linear), lines }
    }

    fn named_sweeps(&self) -> impl Iterator<Item = (String, &Vec<Step>)> {
        let name = |round| if round == 0 { "by MCC".into() } else { format!("by gain, {round}") };
        let random = (1..).map(|number| format!("random, {number}")).zip(&self.random_sweeps);
        (0..).map(name).zip(&self.sweeps).chain([("by influence".into(), &self.influence_sweep)]).chain(random)
    }

    fn write_confusion(&self, out: &mut Formatter) -> fmt::Result {
        let columns = "right active  wrong active  right dormant  wrong dormant    MCC";
        writeln!(out, "\nPredictions with every feature   {columns}")?;
        for (role, score) in [("on a miss (bypass)", &self.system.bypass), ("on a hit (reuse)", &self.system.reuse)] {
            let Score { true_positives, false_positives, true_negatives, false_negatives, mcc, .. } = score;
            write!(out, "{role:<31}{true_positives:>14}{false_positives:>14}")?;
            writeln!(out, "{true_negatives:>15}{false_negatives:>15}{mcc:>7.2}")?;
        }
        Ok(())
    }

    fn write_features(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "\n{:<31}    MCC  bypass   reuse   influence: right   wrong    bias", "Feature")?;
        for FeatureScores { feature, name, scores: Scores { all, bypass, reuse } } in &self.features {
            write!(out, "{:>2} {name:<28}{:>7.2}{:>8.2}{:>8.2}", feature.number(), all.mcc, bypass.mcc, reuse.mcc)?;
            writeln!(out, "{:>19.1}{:>8.1}{:>8.1}", all.correct_influence, all.incorrect_influence, all.bias)?;
        }
        Ok(())
    }

    fn write_sweeps(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "\nSweeps: each feature added, and the points of hit rate that it gains, starting from LRU's")?;
        for (name, steps) in self.named_sweeps() {
            let step = |step: &Step| format!("{:>4} {:+.2}", step.feature.number(), 100.0 * step.gain);
            let shown: String = steps.iter().take(SHOWN_STEPS).map(step).collect();
            writeln!(out, "{name:<13}{shown}")?;
        }
        Ok(())
    }

    fn write_results(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "\nHit rate  first half  second half  gap closed   means: lifetime   dead time  efficiency")?;
        for result in &self.results {
            let [first, second] = [result.training_hit_rate, result.hit_rate].map(|rate| percent(rate, 2));
            write!(out, "{:<8}{first:>12}{second:>13}{:>12}", result.name, percent(result.gap_closed, 1))?;
            if let Some(entries) = &result.entries {
                let (life, dead) = (entries.lifetime_seconds.mean, entries.dead_seconds.mean);
                write!(out, "{life:>16.4} s{dead:>10.4} s{:>12}", percent(entries.efficiency.mean, 1))?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

impl Display for Findings {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { entries, requests, training_requests, .. } = self;
        out.write_str(derived_notice(self.derived))?;
        writeln!(out, "{requests} requests, {entries} entries. Features are chosen on the first {training_requests}.")?;
        self.write_confusion(out)?;
        self.write_features(out)?;
        self.write_sweeps(out)?;
        self.write_results(out)?;
        write!(out, "\n{}", self.configuration())
    }
}
