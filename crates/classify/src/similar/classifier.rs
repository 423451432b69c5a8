//! What the model's thread runs: the model, behind a cache if the strategy has one there.

use anyhow::{Context, Result};

use super::{SimilarFlows, saved};
use crate::{Answer, Model, Request, Settings};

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

    pub fn model_mut(&mut self) -> &mut Model {
        &mut self.model
    }

    /// Another for another thread, unless it has a cache, which all workers are to share.
    pub fn share(&self) -> Option<Self> {
        self.cache.is_none().then(|| Self { model: self.model.share(), cache: None })
    }

    /// Appends an answer for each request, in order. A cache's answers depend a little on how requests are batched.
    pub fn infer(&mut self, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
        match &mut self.cache {
            Some(cache) => cache.answer(&mut self.model, requests, answers),
            None => self.model.infer(requests, answers),
        }
    }

    /// ChatCache's index, to be kept for a warm start. `None` if there is nothing to keep.
    pub fn index(&self) -> Option<Vec<u8>> {
        self.cache.as_ref()?.save(self.model.class_names(), Some(self.model.checksum))
    }
}
