//! A population of two-way flows. Each holds a rank in Zipf's law until it ends and a new flow takes its place.

use std::collections::VecDeque;

use fastrand::Rng;

use super::conversation::Conversation;
use super::framer::Segment;
use super::zipf::Zipf;
use super::{Blend, Pattern};

/// Packets of other flows that pass before an opening or a closing is answered.
const ROUND_TRIP: u64 = 32;

#[derive(Clone, Copy)]
pub struct Population {
    pub flows: usize,
    pub exponent: f64,
    /// The chance, at each packet, that some flow ends. All ranks are equally at risk.
    pub churn: f64,
}

pub struct Flows {
    by_rank: Vec<Conversation>,
    zipf: Zipf,
    churn: f64,
    blend: Blend,
    random: Rng,
    created: u64,
    sent: u64,
    /// When each awaited answer is due, and from which rank.
    answers: VecDeque<(u64, usize)>,
    /// What is left of this round of opening every flow.
    round: Vec<u32>,
    is_opening: bool,
}

impl Flows {
    /// Each flow opens when its rank is first drawn.
    pub fn new(population: Population, blend: Blend, mut random: Rng) -> Self {
        let created = population.flows as u64;
        Self {
            by_rank: (0..created).map(|number| Conversation::new(number, &blend, &mut random)).collect(),
            zipf: Zipf::new(population.flows, population.exponent),
            churn: population.churn,
            blend,
            random,
            created,
            sent: 0,
            answers: VecDeque::new(),
            round: Vec::new(),
            is_opening: false,
        }
    }

    /// Starts with every request, then every answer. Each round is shuffled, so that it favours no cache.
    pub fn opened_first(self) -> Self {
        Self { is_opening: true, ..self }
    }

    fn next_to_open(&mut self) -> Option<usize> {
        if self.is_opening && self.round.is_empty() {
            self.round = (0..).zip(&self.by_rank).filter(|(_, flow)| !flow.is_open()).map(|(rank, _)| rank).collect();
            self.random.shuffle(&mut self.round);
            self.is_opening = !self.round.is_empty();
        }
        self.round.pop().map(|rank| rank as usize)
    }

    /// A popular flow may have been drawn, and so have answered, before its time.
    fn next_to_answer(&mut self) -> Option<usize> {
        let (_, rank) = self.answers.pop_front_if(|(due, _)| *due <= self.sent)?;
        self.by_rank[rank].owes_answer().then_some(rank)
    }

    /// Ends a flow, by chance. Returns its rank if it has a packet to send about that.
    fn next_to_close(&mut self) -> Option<usize> {
        let rank = (self.random.f64() < self.churn).then(|| self.random.usize(..self.by_rank.len()))?;
        let flow = Some(&mut self.by_rank[rank]).filter(|flow| flow.is_open())?;
        flow.end();
        (!flow.is_over()).then_some(rank)
    }

    fn send_from(&mut self, rank: usize) -> Segment {
        let flow = &mut self.by_rank[rank];
        if flow.is_over() {
            *flow = Conversation::new(self.created, &self.blend, &mut self.random);
            self.created += 1;
        }
        self.sent += 1;
        flow.next_segment(&self.blend, &mut self.random)
    }
}

impl Pattern for Flows {
    fn next_segment(&mut self) -> Segment {
        if let Some(rank) = self.next_to_open() {
            return self.send_from(rank);
        }
        let rank = self.next_to_answer().or_else(|| self.next_to_close());
        let rank = rank.unwrap_or_else(|| self.zipf.draw(&mut self.random));
        let segment = self.send_from(rank);
        if self.by_rank[rank].owes_answer() {
            self.answers.push_back((self.sent + ROUND_TRIP, rank));
        }
        segment
    }
}
