//! A worker's way to the model: when it sends its requests, and when it takes the answers.
//!
//! A live worker takes answers as they come and never waits. A replay takes them at points that depend only on the
//! traffic, waiting if it must, so that its labels repeat exactly.

use flowcache_classify::{Answer, Classifier, Labeler, Request};
use flowcache_engine::{Budget, Engine, MOST_ASKS};

use super::model_threads::{BATCH, Link};

/// About how many turns a busy worker lets an answer wait.
const BACKLOG_TURNS: usize = 128;
/// A round ends after this many packets, however few flows they had.
const PACKETS_PER_ROUND: u64 = 1 << 15;

/// When a worker takes the model's answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    AsTheyCome,
    AfterEachBurst,
    /// After so many flows it takes the answers of the round before, and sends this round's requests as one batch.
    /// So the model works while the packets flow.
    InRounds {
        flows: u64,
    },
}

/// What answers a worker's requests.
pub enum Server {
    Thread(Link),
    /// The worker itself, with buffers for a batch.
    Own(Box<Classifier>, Vec<Request>, Vec<Answer>),
}

pub struct ModelQueue {
    server: Server,
    timing: Timing,
    /// How many flows may wait.
    capacity: usize,
    /// The worker's counts of flows and of packets when the round began.
    round: (u64, u64),
}

impl ModelQueue {
    pub fn new(server: Server, timing: Timing, capacity: usize) -> Self {
        Self { server, timing, capacity, round: (0, 0) }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Sends the engine's requests and gives it answers, as far as either is due after `packets`.
    #[inline]
    pub fn exchange(&mut self, engine: &mut Engine, packets: u64, budget: Budget) {
        if engine.labeler().is_none_or(|labeler| labeler.is_idle()) {
            return;
        }
        match self.timing {
            Timing::AsTheyCome => self.take_ready(engine, budget),
            Timing::AfterEachBurst => self.await_all(engine),
            Timing::InRounds { flows: length } => {
                let Some(flows) = engine.labeler().map(|labeler| labeler.counts().flows) else { return };
                if flows - self.round.0 >= length || packets.saturating_sub(self.round.1) >= PACKETS_PER_ROUND {
                    self.round = (flows, packets);
                    self.await_sent(engine);
                    self.send(engine);
                }
                self.keep_room(engine);
            }
        }
    }

    /// The same while flows are ended at the shutdown, when even a live worker waits for room.
    pub fn make_room(&mut self, engine: &mut Engine) {
        self.exchange(engine, self.round.1, Budget::Ample);
        self.keep_room(engine);
    }

    /// Waits for every answer.
    #[inline]
    pub fn await_all(&mut self, engine: &mut Engine) {
        // The model must never have two rounds at once, or chance would decide where its batches end.
        self.await_sent(engine);
        self.send(engine);
        self.await_sent(engine);
    }

    /// Waits if the next turn might find no room.
    #[inline]
    fn keep_room(&mut self, engine: &mut Engine) {
        if engine.labeler().is_some_and(|labeler| labeler.room() < MOST_ASKS) {
            self.await_all(engine);
        }
    }

    /// Returns how many requests there were.
    #[inline]
    fn send(&mut self, engine: &mut Engine) -> usize {
        let Some(labeler) = engine.labeler() else { return 0 };
        let new = std::iter::from_fn(|| labeler.next_request());
        match &mut self.server {
            Server::Thread(link) => {
                let count = link.send(new);
                if count > 0 && self.timing != Timing::AsTheyCome {
                    link.wake();
                }
                count
            }
            Server::Own(model, requests, answers) => {
                requests.clear();
                requests.extend(new);
                if !requests.is_empty() {
                    model.infer(requests, answers).expect("a worker runs only models that cannot fail");
                    answers.drain(..).for_each(|answer| labeler.answer(answer));
                }
                requests.len()
            }
        }
    }

    /// Answers come in batches. While packets may be waiting, a turn takes as many as it has asked for, and a small
    /// share of the backlog.
    #[inline]
    fn take_ready(&mut self, engine: &mut Engine, budget: Budget) {
        let sent = self.send(engine);
        let (Server::Thread(link), Some(labeler)) = (&mut self.server, engine.labeler()) else { return };
        let share = |backlog: usize| if budget == Budget::Ample { BATCH } else { 2 + sent + backlog / BACKLOG_TURNS };
        for _ in 0..link.unanswered().min(share(link.unanswered())) {
            let Some(answer) = link.reply() else { break };
            give(labeler, answer);
        }
        let waiting = self.capacity.saturating_sub(labeler.room());
        engine.take_labels(share(waiting));
    }

    #[inline]
    fn await_sent(&mut self, engine: &mut Engine) {
        if let (Server::Thread(link), Some(labeler)) = (&mut self.server, engine.labeler()) {
            while link.unanswered() > 0 {
                give(labeler, link.reply().unwrap_or_else(|| link.wait()));
            }
        }
        while engine.take_labels(usize::MAX) {}
    }
}

fn give(labeler: &mut Labeler, answer: Option<Answer>) {
    match answer {
        Some(answer) => labeler.answer(answer),
        None => labeler.forgo(),
    }
}
