//! ChatCache's index as JSON, for a warm start: the embedding, and the vectors with their labels.
//!
//! The HNSW graph is built again on loading, so a file can be used with any number of entries.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::embedding::DIMENSIONS;
use super::{SimilarFlows, VectorCache};
use crate::train::{Network, Trained};

const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Header {
    version: u32,
    model: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    /// The checksum of the model that gave the labels. The simulator has no model.
    model: Option<u32>,
    key: String,
    embedding: Network,
    /// From the least recent to the most.
    items: Vec<(String, [f32; DIMENSIONS])>,
}

/// Whether an index holds the labels of another model than the one with this checksum.
pub fn is_stale(index: &[u8], checksum: u32) -> bool {
    serde_json::from_slice(index).is_ok_and(|header: Header| header.model.is_some_and(|model| model != checksum))
}

impl SimilarFlows {
    /// `None` unless this is ChatCache and its warm-up is over.
    pub fn save(&self, class_names: &[String], model: Option<u32>) -> Option<Vec<u8>> {
        let VectorCache::Chat(cache) = &self.vectors else { return None };
        let embedding = self.embedder.as_ref()?.student.as_ref()?.network.clone();
        let item =
            |(vector, class): (&[f32], u16)| Some((class_names[usize::from(class)].clone(), vector.try_into().ok()?));
        let items = cache.contents().filter_map(item).collect();
        serde_json::to_vec(&Saved { version: VERSION, model, key: self.key.to_string(), embedding, items }).ok()
    }

    /// Fills a new cache from what `save` gave. `class_of` numbers a label.
    pub fn restore(&mut self, bytes: &[u8], mut class_of: impl FnMut(&str) -> Result<u16>) -> Result<()> {
        let Some(embedder) = &mut self.embedder else { bail!("only ChatCache has an index") };
        let Header { version, .. } = serde_json::from_slice(bytes).context("not a ChatCache index")?;
        ensure!(version == VERSION, "the index is of version {version}, but this flowcache reads version {VERSION}");
        let saved: Saved = serde_json::from_slice(bytes).context("the index is damaged")?;
        ensure!(saved.key == self.key.to_string(), "the index was made with the key {}, not {}", saved.key, self.key);
        let student = Trained::from_network(saved.embedding, embedder.hyperparameters);
        embedder.student = Some(student.context("the index is damaged: its embedding has the wrong size")?);
        for (label, vector) in saved.items {
            self.vectors.learn(&vector, class_of(&label)?);
        }
        Ok(())
    }
}
