//! The model thread, and each worker's two queues to it.
//!
//! A live worker takes answers as they come and never waits. A replay takes each answer a fixed
//! number of packets after it asked, waiting if it must, so that its labels repeat exactly.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use crossbeam::queue::ArrayQueue;

use crate::classify::{Answer, Classifier, Request, Source, UNKNOWN};
use crate::engine::{Engine, MOST_ASKS};

const BATCH: usize = 256;
const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(4);

pub struct Queues {
    requests: ArrayQueue<Request>,
    answers: ArrayQueue<Answer>,
    /// The worker is waiting, so the model thread should not.
    is_awaited: AtomicBool,
}

impl Queues {
    /// The labeler never has more than `capacity` requests open, so neither queue can fill.
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            requests: ArrayQueue::new(capacity),
            answers: ArrayQueue::new(capacity),
            is_awaited: false.into(),
        })
    }
}

/// Answers until every worker has dropped its link. After a failure it answers "unknown", so that
/// no flow waits for ever, and reports the failure at the end.
pub fn serve(mut model: Classifier, workers: Vec<Arc<Queues>>) -> Result<Classifier> {
    let unknown = model.model().class_names().iter().position(|name| name == UNKNOWN).unwrap_or(0) as u16;
    let (mut requests, mut answers) = (Vec::with_capacity(BATCH), Vec::with_capacity(BATCH));
    let (mut outcome, mut nap) = (Ok(()), SHORTEST_NAP);
    while workers.iter().any(|queues| Arc::strong_count(queues) > 1) {
        let mut is_busy = false;
        for queues in &workers {
            requests.clear();
            requests.extend(std::iter::from_fn(|| queues.requests.pop()).take(BATCH));
            answers.clear();
            if !requests.is_empty() {
                outcome = outcome.and_then(|()| infer(&mut model, &requests, &mut answers));
                nap = SHORTEST_NAP;
            }
            answers.resize(requests.len(), Answer { class: unknown, source: Source::Model });
            for &answer in &answers {
                let _ = queues.answers.push(answer);
            }
            is_busy |= requests.len() == BATCH || queues.is_awaited.load(Ordering::Relaxed);
        }
        if is_busy {
            thread::yield_now();
        } else {
            // Napping after a short batch makes the next one fuller, which is cheaper per flow.
            thread::park_timeout(nap);
            nap = (nap * 2).min(LONGEST_NAP);
        }
    }
    outcome.map(|()| model)
}

/// A user's model runs code that we did not write, which must not take the firewall down.
fn infer(model: &mut Classifier, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
    let attempt = std::panic::AssertUnwindSafe(|| model.infer(requests, answers));
    std::panic::catch_unwind(attempt).unwrap_or_else(|_| Err(anyhow::anyhow!("the model crashed")))
}

/// A worker's end of its queues.
pub struct Link {
    queues: Arc<Queues>,
    model_thread: thread::Thread,
    /// For each unanswered request, the worker's packet count when it was made.
    asked_at: VecDeque<u64>,
    /// How many packets pass before a replay takes an answer. `None` takes them as they come.
    delay: Option<u64>,
}

impl Link {
    pub fn new(queues: Arc<Queues>, model_thread: thread::Thread, delay: Option<u64>) -> Self {
        Self { asked_at: VecDeque::with_capacity(queues.requests.capacity()), queues, model_thread, delay }
    }

    /// Sends the engine's requests, and gives it the answers that are due after `packets`.
    #[inline]
    pub fn exchange(&mut self, engine: &mut Engine, packets: u64) {
        self.send(engine, packets);
        match self.delay {
            Some(delay) => self.take_until(engine, packets.checked_sub(delay)),
            None => self.take_ready(engine),
        }
    }

    /// Sends the engine's requests, and waits only for the room that its next turn may need.
    pub fn make_room(&mut self, engine: &mut Engine) {
        self.send(engine, 0);
        self.take_until(engine, None);
    }

    /// Waits for every answer.
    pub fn settle(&mut self, engine: &mut Engine) {
        self.send(engine, 0);
        self.take_until(engine, Some(u64::MAX));
    }

    #[inline]
    fn send(&mut self, engine: &mut Engine, packets: u64) {
        while let Some(request) = engine.labeler().and_then(|labeler| labeler.next_request()) {
            let _ = self.queues.requests.push(request);
            self.asked_at.push_back(packets);
        }
    }

    #[inline]
    fn take_ready(&mut self, engine: &mut Engine) {
        for _ in 0..self.asked_at.len().min(BATCH) {
            let Some(answer) = self.queues.answers.pop() else { break };
            self.give(engine, answer);
        }
        engine.take_labels();
    }

    /// Takes the answers asked for by packet `until`, and as many more as make room for a turn.
    #[inline]
    fn take_until(&mut self, engine: &mut Engine, until: Option<u64>) {
        while engine.take_labels() {}
        while let Some(&asked_at) = self.asked_at.front()
            && (Some(asked_at) <= until || engine.labeler().is_some_and(|labeler| labeler.room() < MOST_ASKS))
        {
            let answer = self.queues.answers.pop().unwrap_or_else(|| self.wait());
            self.give(engine, answer);
            while engine.take_labels() {}
        }
    }

    fn give(&mut self, engine: &mut Engine, answer: Answer) {
        self.asked_at.pop_front();
        if let Some(labeler) = engine.labeler() {
            labeler.answer(answer);
        }
    }

    #[cold]
    fn wait(&self) -> Answer {
        self.queues.is_awaited.store(true, Ordering::Relaxed);
        self.model_thread.unpark();
        loop {
            if let Some(answer) = self.queues.answers.pop() {
                self.queues.is_awaited.store(false, Ordering::Relaxed);
                return answer;
            }
            thread::yield_now();
        }
    }
}
