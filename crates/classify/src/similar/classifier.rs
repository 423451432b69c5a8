//! What the model's thread runs: the model, behind a cache if the strategy has one there.

use anyhow::{Context, Result};

use super::{SimilarFlows, saved};
use crate::{Answer, Model, Request, Settings, Source};

pub struct Classifier {
    model: Model,
    cache: Option<SimilarFlows>,
}

impl Classifier {
    /// `index` is what [`Self::index`] gave in an earlier run. That of another model is not used.
    pub fn new(model: Model, settings: &Settings, index: Option<&[u8]>, seed: u64) -> Result<Self> {
        let mut cache = settings.strategy().compares_vectors().then(|| SimilarFlows::new(settings, seed));
        if let (Some(cache), Some(index)) = (&mut cache, index.filter(|index| !saved::is_stale(index, model.checksum)))
        {
            cache.restore(index, |label| {
                let class = (0..).zip(model.class_names()).find_map(|(class, name)| (name == label).then_some(class));
                class.with_context(|| format!("the index has the label `{label}`, which the model lacks"))
            })?;
        }
        Ok(Self { model, cache })
    }

    pub fn model(&self) -> &Model {
        &self.model
    }

    /// Appends an answer for each request, in order. The answers do not depend on how requests are batched.
    pub fn infer(&mut self, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
        let Some(cache) = &mut self.cache else { return self.model.infer(requests, answers) };
        for request in requests {
            if let Some(class) = cache.lookup(request) {
                answers.push(Answer { class, source: Source::Cache });
            } else {
                self.model.infer(&[*request], answers)?;
                cache.learn(request, answers.last().context("the model gave no answer")?.class);
            }
        }
        Ok(())
    }

    /// ChatCache's index, to be kept for a warm start. `None` if there is nothing to keep.
    pub fn index(&self) -> Option<Vec<u8>> {
        self.cache.as_ref()?.save(self.model.class_names(), Some(self.model.checksum))
    }
}
