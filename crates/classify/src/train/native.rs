//! The forward pass of the networks that `train` writes, without rten.
//!
//! rten copies each flow's embeddings twice and widens them to floats. Here they are summed as the integers that they
//! are. Every flow is computed alone and in one order, so no answer depends on the batch or on the processor.

use flowcache_base::cpu::{self, Vectors};
use flowcache_base::memory::Mapped;

use super::features::Features;
use super::quantised::Quantised;
use crate::Request;

/// How many hidden units, or classes, are summed at once, in registers.
const BLOCK: usize = 32;
/// So many eight-bit embeddings add up within sixteen bits.
const MOST_ROWS: usize = 256;
const MOST_BLOCKS: usize = 4;

pub struct Native {
    features: Features,
    /// Each row is as many blocks as `hidden_bias`. Rows are read at random, so huge pages matter.
    table: Mapped<[i8; BLOCK]>,
    unit: f32,
    hidden_bias: Vec<[f32; BLOCK]>,
    /// By block of classes, then by hidden unit.
    weights: Vec<[f32; BLOCK]>,
    class_bias: Vec<[f32; BLOCK]>,
    classes: usize,
}

impl Native {
    /// `None` for any other file, which is left to rten.
    pub fn read(file: &[u8]) -> Option<Self> {
        let (features, Quantised { table, unit, hidden_bias, weights, class_bias }) = Quantised::from_onnx(file)?;
        let (width, classes) = (hidden_bias.len(), class_bias.len());
        if !width.is_multiple_of(BLOCK) || width > MOST_BLOCKS * BLOCK || features.rows_per_flow() > MOST_ROWS {
            return None;
        }
        let of_block = |values: &[f32], first: usize, stride: usize| {
            std::array::from_fn(|lane| values.get(first + lane * stride).copied().unwrap_or(0.0))
        };
        let firsts = (0..classes).step_by(BLOCK);
        let starts = firsts.clone().flat_map(|class| class * width..(class + 1) * width);
        let mut blocks = Mapped::zeroed(table.len() / BLOCK).ok()?;
        blocks.copy_from_slice(table.as_chunks().0);
        Some(Self {
            features,
            table: blocks,
            unit,
            hidden_bias: hidden_bias.as_chunks().0.into(),
            weights: starts.map(|start| of_block(&weights, start, width)).collect(),
            class_bias: firsts.map(|class| of_block(&class_bias, class, 1)).collect(),
            classes,
        })
    }

    /// Replaces `logits` with a row for each request.
    pub fn logits(&self, requests: &[Request], logits: &mut Vec<f32>) {
        logits.clear();
        Vectors::with_best(
            logits,
            #[inline(always)]
            |logits, _| {
                let ([rows, ahead], count) = (&mut [[0; MOST_ROWS]; 2], self.features.rows_per_flow());
                let (mut rows, mut ahead) = (&mut rows[..count], &mut ahead[..count]);
                // Each turn finds the rows of one flow, and computes the flow before it.
                for turn in 0..=requests.len() {
                    if let Some(request) = requests.get(turn) {
                        self.features.pick(request, ahead);
                    }
                    if turn > 0 {
                        let sums = match self.hidden_bias.len() {
                            1 => self.sum::<1>(rows, ahead),
                            2 => self.sum::<2>(rows, ahead),
                            3 => self.sum::<3>(rows, ahead),
                            _ => self.sum::<MOST_BLOCKS>(rows, ahead),
                        };
                        self.dense(&sums, logits);
                    }
                    std::mem::swap(&mut rows, &mut ahead);
                }
            },
        );
    }

    /// Adds up a flow's embeddings. Most of the time would go on waiting for them, so it prefetches those `ahead`.
    #[inline(always)]
    fn sum<const BLOCKS: usize>(&self, rows: &[u32], ahead: &[u32]) -> [[i16; BLOCK]; MOST_BLOCKS] {
        let (table, mut sums) = (self.table.as_chunks::<BLOCKS>().0, [[0; BLOCK]; MOST_BLOCKS]);
        for (&row, &later) in rows.iter().zip(ahead) {
            let later: *const [i8; BLOCK] = table.as_ptr().wrapping_add(later as usize).cast();
            // Two blocks share a cache line.
            (0..BLOCKS).step_by(2).for_each(|block| cpu::prefetch_address(later.wrapping_add(block).cast()));
            for (sums, embedding) in sums.iter_mut().zip(&table[row as usize]) {
                for lane in 0..BLOCK {
                    sums[lane] += i16::from(embedding[lane]);
                }
            }
        }
        // Otherwise the compiler sums in vectors of half the width, to suit the floats.
        std::hint::black_box(sums)
    }

    /// Appends the logits that follow from those sums.
    #[inline(always)]
    fn dense(&self, sums: &[[i16; BLOCK]; MOST_BLOCKS], logits: &mut Vec<f32>) {
        let (mut hidden, mut active) = ([[0.0; BLOCK]; MOST_BLOCKS], [0; MOST_BLOCKS]);
        for (block, bias) in self.hidden_bias.iter().enumerate() {
            hidden[block] = std::array::from_fn(|lane| f32::from(sums[block][lane]) * self.unit + bias[lane]);
            active[block] = (0..BLOCK).fold(0, |mask, lane| mask | u32::from(hidden[block][lane] > 0.0) << lane);
        }
        // The ReLU leaves about half of the units, and only those are visited.
        let active = [0, 2].map(|block| u64::from(active[block]) | u64::from(active[block + 1]) << BLOCK);
        let (hidden, end) = (hidden.as_flattened(), logits.len() + self.classes);
        for (weights, &bias) in self.weights.chunks_exact(self.hidden_bias.len() * BLOCK).zip(&self.class_bias) {
            let mut sums = bias;
            for (word, &mask) in active.iter().enumerate() {
                for unit in cpu::bits(mask).map(|bit| 64 * word + bit) {
                    let (value, weights) = (hidden[unit], &weights[unit]);
                    for lane in 0..BLOCK {
                        sums[lane] += value * weights[lane];
                    }
                }
            }
            logits.extend_from_slice(&sums);
        }
        logits.truncate(end);
    }
}
