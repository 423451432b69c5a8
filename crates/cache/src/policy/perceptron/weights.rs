//! The perceptron itself: three tables of weights, and the rule that trains them.

use crate::Access;
use crate::policy::WeightTables;

const STEP: i8 = 4;
const THRESHOLDS: std::ops::RangeInclusive<i32> = 24..=96;

/// A packet's row in each table.
pub type Rows = [u16; 3];

/// The flow's rhythm, where it is in its life, and the packet's size. None needs hashing.
#[inline(always)]
pub fn rows(access: &Access, previous_gap: u8) -> Rows {
    let pair = u16::from_le_bytes;
    [pair([access.gap, previous_gap]), pair([access.tcp_flags, access.state]), access.length]
}

pub struct Weights {
    pub tables: WeightTables,
    /// A correct prediction whose score is no further than this from 0 still trains.
    threshold: i32,
    /// Corrections minus reinforcements.
    balance: i8,
}

impl Weights {
    pub fn new() -> Self {
        Self { tables: [[0; _]; _], threshold: 32, balance: 0 }
    }

    /// Above 0 if the flow should send again soon.
    #[inline(always)]
    pub fn score(&self, rows: Rows) -> i32 {
        self.tables.iter().zip(rows).map(|(table, row)| i32::from(table[usize::from(row)])).sum()
    }

    #[inline(always)]
    pub fn train(&mut self, rows: Rows, is_reused: bool) {
        let sign: i8 = if is_reused { 1 } else { -1 };
        let margin = self.score(rows) * i32::from(sign);
        if margin > self.threshold {
            return;
        }
        for (table, row) in self.tables.iter_mut().zip(rows) {
            table[usize::from(row)] = table[usize::from(row)].saturating_add(sign * STEP);
        }
        let shift = if margin < 0 { 1 } else { -1 };
        self.balance = self.balance.checked_add(shift).unwrap_or_else(|| {
            self.threshold = (self.threshold + i32::from(shift)).clamp(*THRESHOLDS.start(), *THRESHOLDS.end());
            0
        });
    }
}
