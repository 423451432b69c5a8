//! Puts an engine's weights and class cache into a snapshot's sections, a few microseconds at a time.

use flowcache_classify::SavedLabel;
use flowcache_engine::Engine;

use crate::entries::{Cached, Weight};
use crate::framing::{CLASS_CACHE, WEIGHTS};
use crate::writer::Section;

/// The most entries that one step adds.
const STEP: usize = 32;
/// Nearly all weights are 0, so a step passes over this many.
const WEIGHTS_PER_STEP: usize = 4096;

#[derive(Clone, Copy)]
enum Part {
    Weights,
    ClassCache,
    Done,
}

/// How far a snapshot has got through what one engine has learnt. Packets may pass between its steps.
pub struct Saving {
    /// To be written out whenever a step says so.
    pub section: Section,
    part: Part,
    next: usize,
    labels: Vec<SavedLabel>,
}

impl Saving {
    pub fn new() -> Self {
        Self { section: Section::new(), part: Part::Weights, next: 0, labels: Vec::with_capacity(STEP) }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.part, Part::Done)
    }

    /// True if the section must be written before the next step.
    pub fn step(&mut self, engine: &mut Engine) -> bool {
        let (next, following) = match self.part {
            Part::Weights => (self.add_weights(engine), Part::ClassCache),
            Part::ClassCache => (self.add_class_cache(engine), Part::Done),
            Part::Done => (None, Part::Done),
        };
        (self.part, self.next) = next.map_or((following, 0), |next| (self.part, next));
        next.is_none() || self.section.room() < STEP
    }

    /// Like the next, it returns where to go on, or `None` after the last.
    fn add_weights(&mut self, engine: &mut Engine) -> Option<usize> {
        let weights = engine.cache.weights()?.as_flattened();
        let (mut end, mut added) = (self.next, 0);
        for &weight in weights.get(self.next..)?.iter().take(WEIGHTS_PER_STEP) {
            if weight != 0 {
                self.section.push(WEIGHTS, &Weight { feature: (end >> 16) as u8, value: end as u16, weight });
                added += 1;
            }
            end += 1;
            if added == STEP {
                break;
            }
        }
        (end < weights.len()).then_some(end)
    }

    fn add_class_cache(&mut self, engine: &mut Engine) -> Option<usize> {
        let labeler = engine.labeler()?;
        let next = labeler.saved_labels(self.next, &mut self.labels);
        let identity = labeler.identity();
        self.labels.drain(..).for_each(|label| self.section.push(CLASS_CACHE, &Cached { identity, label }));
        next
    }
}
