//! The hashed perceptron that is tuned for hit rate: it predicts when a flow's next packet will come, not just whether.
//!
//! Time is counted in packets and cut into spans that double in length. Each feature's row holds a weight for each
//! span, and their sum gives the chance that the packet comes in that span if it has not come before. From those
//! chances and an entry's age follows its worth: the most hits that it can be expected to earn for the time that it
//! holds its way. A miss replaces the entry of least worth, or bypasses the cache if it is worth less still.
//!
//! A flow that drops out of the history teaches only the spans that it is known to have sat out.

use std::array::from_fn;

use super::history::{History, Reuse};
use super::set_dueling::SetDueling;
use super::{Access, Clock, Place, Policy, Setup, lowest, per_entry, row_of};

const SPANS: usize = 16;
const FEATURES: usize = 7;
const ROW_BITS: u32 = 12;
/// Flows remembered for each entry.
const HISTORY: usize = 3;
/// The sum before any training: a chance of about one in eight.
const BIAS: f32 = -2.0;
const LEARNING_RATE: f32 = 0.5;

type PerSpan = [f32; SPANS];

#[derive(Clone, Copy, Default)]
struct Row {
    weights: PerSpan,
    /// Recent squared errors. A weight that has seen few of them takes long steps.
    errors: PerSpan,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    used: u64,
    /// All 0 while the way is empty.
    chances: PerSpan,
}

/// What the history keeps of a flow's last packet.
#[derive(Clone, Copy, Default)]
struct Sample {
    made: u64,
    rows: [u16; FEATURES],
    flags: u8,
    is_reply: bool,
}

pub struct PerceptronMax {
    entries: Box<[Entry]>,
    history: History<Sample, HISTORY>,
    dueling: SetDueling,
    model: Model,
    clock: Clock,
    /// The first span's length is a packet for every eight entries.
    spans_per_packet: f32,
}

impl PerceptronMax {
    /// Learns from the sample that this packet displaces, then predicts.
    fn predict(&mut self, at: Place, access: &Access, is_hit: bool) -> Entry {
        let now = self.clock.tick();
        let (reuse, sample) = self.history.visit(at, access.hash);
        if at.set < self.dueling.sampled_sets {
            self.dueling.count(at, reuse, is_hit);
        }
        let is_reused = matches!(reuse, Reuse::After { .. });
        if reuse != Reuse::Unknown {
            self.model.train(sample.rows, span_of((now - sample.made) as f32 * self.spans_per_packet), is_reused);
        }
        let rows = rows(access, if is_reused { *sample } else { Sample::default() });
        *sample = Sample { made: now, rows, flags: access.tcp_flags, is_reply: access.is_reply };
        Entry { used: now, chances: self.model.chances(rows) }
    }
}

impl Policy for PerceptronMax {
    fn new(setup: &Setup) -> Self {
        Self {
            entries: per_entry(setup),
            history: History::new(setup.shape.entries()),
            dueling: SetDueling::new(setup),
            model: Model(vec![Row::default(); FEATURES << ROW_BITS].into()),
            clock: Clock::default(),
            spans_per_packet: 8.0 / setup.shape.entries() as f32,
        }
    }

    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        self.entries[at.index(way)] = self.predict(at, access, true);
    }

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let newcomer = self.predict(at, access, false);
        let worth = |entry: &Entry| worth(&entry.chances, (newcomer.used - entry.used) as f32 * self.spans_per_packet);
        let set = at.of(&mut self.entries);
        let way = if at.set < self.dueling.sampled_sets || self.dueling.predictor_wins() {
            let (way, least) = set.iter().map(worth).enumerate().min_by(|one, other| one.1.total_cmp(&other.1))?;
            (worth(&newcomer) >= least).then_some(way)?
        } else {
            lowest(set, |entry| entry.used)
        };
        set[way] = newcomer;
        Some(way)
    }
}

fn rows(access: &Access, last: Sample) -> [u16; FEATURES] {
    let [source, destination] = access.addresses.map(u64::from);
    let (service, length, flags) = (u64::from(access.service()), u64::from(access.length), u64::from(access.tcp_flags));
    let gap = u64::from(access.gap);
    let values = [
        gap << 16 | u64::from(access.previous_gap) << 8 | u64::from(access.is_reply),
        length << 16 | flags << 8 | u64::from(access.state),
        service << 24 | flags << 16 | u64::from(last.flags) << 8 | u64::from(last.is_reply),
        service << 8 | u64::from(access.packets.min(31)),
        source ^ destination,
        (source ^ destination) << 8 | (gap / 2),
        source << 16 | length,
    ];
    from_fn(|feature| (feature << ROW_BITS | row_of(values[feature], ROW_BITS)) as u16)
}

struct Model(Box<[Row]>);

impl Model {
    fn chances(&self, rows: [u16; FEATURES]) -> PerSpan {
        let add = |sums: PerSpan, row: u16| from_fn(|span| sums[span] + self.0[usize::from(row)].weights[span]);
        rows.into_iter().fold([BIAS; SPANS], add).map(logistic)
    }

    /// The flow was silent in every span before `reached`.
    fn train(&mut self, rows: [u16; FEATURES], reached: usize, is_reused: bool) {
        let chances = self.chances(rows);
        let mut errors: PerSpan = from_fn(|span| if span < reached { -chances[span] } else { 0.0 });
        if is_reused && reached < SPANS {
            errors[reached] = 1.0 - chances[reached];
        }
        for row in rows {
            let row = &mut self.0[usize::from(row)];
            // The small constant keeps the sums clear of subnormal numbers, which are slow.
            row.errors = from_fn(|span| row.errors[span] * 0.999 + errors[span] * errors[span] + 1e-20);
            row.weights =
                from_fn(|span| row.weights[span] + LEARNING_RATE * errors[span] / (row.errors[span] + 0.3).sqrt());
        }
    }
}

/// Close to 1 / (1 + e^-x), in arithmetic that vectorises and gives the same bits on every processor.
fn logistic(x: f32) -> f32 {
    let exponential = (0..4).fold(1.0 - x.clamp(-12.0, 8.0) / 16.0, |power: f32, _| power * power);
    1.0 / (1.0 + exponential)
}

/// Span 0 ends at age 1, span 1 at 2, span 2 at 4, and so on.
fn span_of(age: f32) -> usize {
    (u64::BITS - (age as u64).leading_zeros()) as usize
}

/// Expected hits for each unit of time in the cache, if the entry is given up at the best moment.
fn worth(chances: &PerSpan, age: f32) -> f32 {
    let (mut still_silent, mut hits, mut time, mut best) = (1.0, 0.0, 0.0, 0.0_f32);
    for (span, &chance) in chances.iter().enumerate().skip(span_of(age)) {
        let (end, length) = ((1_u32 << span) as f32, (1_u32 << span.saturating_sub(1)) as f32);
        let ahead = ((end - age) / length).clamp(0.05, 1.0);
        let chance = chance * ahead / (1.0 - chance * (1.0 - ahead));
        hits += still_silent * chance;
        time += still_silent * length * ahead * (1.0 - chance / 2.0);
        still_silent *= 1.0 - chance;
        best = best.max(hits / time);
    }
    best
}
