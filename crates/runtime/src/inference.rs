//! The model thread, and each worker's two queues to it.
//!
//! A live worker takes answers as they come and never waits. A replay takes each answer a fixed
//! number of packets after it asked, waiting if it must, so that its labels repeat exactly.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::queue::ArrayQueue;
use flowcache_base::memory::touched;
use flowcache_classify::{Answer, Classifier, Heartbeat, Request};
use flowcache_engine::{Budget, Engine, MOST_ASKS};
use log::error;

const BATCH: usize = 256;
/// About how many turns a busy worker lets an answer wait.
const BACKLOG_TURNS: usize = 128;
const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// A model is given up when one batch has taken this many of the supervisor's rounds, or ten seconds.
const STUCK: u32 = 2000;

struct Queues {
    requests: ArrayQueue<Request>,
    answers: ArrayQueue<Answer>,
    /// The worker is waiting, so the model thread should not.
    is_awaited: AtomicBool,
    failure: Failure,
}

/// Why a model gives no more answers.
type Failure = Arc<OnceLock<String>>;

fn fail(failure: &Failure, cause: String) {
    if failure.set(cause.clone()).is_ok() {
        error!("{cause}\nflows get no labels until a model is loaded");
    }
}

/// One model's thread. Unlike the others of a run it may die or hang, so nothing waits for it without limit.
pub struct ModelThread {
    thread: JoinHandle<Option<Classifier>>,
    failure: Failure,
    heartbeat: Heartbeat,
    /// The batch that the supervisor last saw, and for how many rounds.
    seen: (Option<u64>, u32),
}

impl ModelThread {
    /// A labeler never has more than `capacity` requests open, so no queue can fill.
    pub fn start(
        model: Classifier,
        workers: usize,
        capacity: usize,
        delay: Option<u64>,
    ) -> Result<(Self, Vec<ModelQueue>)> {
        let (failure, heartbeat) = (Failure::default(), model.model().heartbeat.clone());
        let queues = |_| {
            let (requests, answers) = (ArrayQueue::new(capacity), ArrayQueue::new(capacity));
            Arc::new(Queues { requests, answers, is_awaited: false.into(), failure: failure.clone() })
        };
        let queues: Vec<_> = (0..workers).map(queues).collect();
        let (served, reported) = (queues.clone(), failure.clone());
        let work = move || {
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| serve(model, &served)));
            let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("the model crashed")));
            outcome.map_err(|error| fail(&reported, format!("{error:#}"))).ok()
        };
        let thread =
            thread::Builder::new().name("model".into()).spawn(work).context("cannot start the model thread")?;
        let end = |queues| ModelQueue {
            queues,
            model_thread: thread.thread().clone(),
            asked_at: touched(capacity).into(),
            delay,
        };
        let ends = queues.into_iter().map(end).collect();
        Ok((Self { thread, failure, heartbeat, seen: (None, 0) }, ends))
    }

    /// One of the supervisor's rounds.
    pub fn check_heartbeat(&mut self) {
        let (batch, (last, rounds)) = (self.heartbeat.batch(), self.seen);
        self.seen = (batch, if batch.is_some() && batch == last { rounds.saturating_add(1) } else { 0 });
        if self.seen.1 == STUCK {
            fail(&self.failure, "the model is stuck: it has worked on one batch for ten seconds".into());
        }
    }

    /// Gives the model back, once every queue has had its answers and been dropped.
    pub fn finish(self) -> Result<Classifier> {
        if let Some(cause) = self.failure.get() {
            bail!("flows were left without labels: {cause}");
        }
        self.thread.thread().unpark();
        self.thread.join().ok().flatten().context("the model failed")
    }
}

/// Answers until every worker has dropped its queue.
fn serve(mut model: Classifier, workers: &[Arc<Queues>]) -> Result<Classifier> {
    let (mut requests, mut answers, mut nap) = (Vec::with_capacity(BATCH), Vec::with_capacity(BATCH), SHORTEST_NAP);
    while workers.iter().any(|queues| Arc::strong_count(queues) > 1) {
        let mut is_busy = false;
        for queues in workers {
            requests.clear();
            requests.extend(std::iter::from_fn(|| queues.requests.pop()).take(BATCH));
            if !requests.is_empty() {
                model.infer(&requests, &mut answers)?;
                nap = SHORTEST_NAP;
            }
            for answer in answers.drain(..) {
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
    Ok(model)
}

/// A worker's end of its queues.
pub struct ModelQueue {
    queues: Arc<Queues>,
    model_thread: thread::Thread,
    /// For each unanswered request, the worker's packet count when it was made.
    asked_at: VecDeque<u64>,
    /// How many packets pass before a replay takes an answer. `None` takes them as they come.
    delay: Option<u64>,
}

impl ModelQueue {
    pub fn capacity(&self) -> usize {
        self.queues.requests.capacity()
    }

    /// Sends the engine's requests, and gives it the answers that are due after `packets`.
    #[inline]
    pub fn exchange(&mut self, engine: &mut Engine, packets: u64, budget: Budget) {
        self.send(engine, packets);
        match self.delay {
            Some(delay) => self.take_until(engine, packets.checked_sub(delay)),
            None => self.take_ready(engine, budget),
        }
    }

    /// Sends the engine's requests, and waits only for the room that its next turn may need.
    pub fn make_room(&mut self, engine: &mut Engine) {
        self.send(engine, 0);
        self.take_until(engine, None);
    }

    /// Waits for every answer.
    pub fn await_all(&mut self, engine: &mut Engine) {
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

    /// Answers come in batches. While packets may be waiting, a turn takes only a small share of the backlog.
    #[inline]
    fn take_ready(&mut self, engine: &mut Engine, budget: Budget) {
        let share = |backlog: usize| if budget == Budget::Ample { BATCH } else { 2 + backlog / BACKLOG_TURNS };
        for _ in 0..self.asked_at.len().min(share(self.asked_at.len())) {
            let Some(answer) = self.reply() else { break };
            self.give(engine, answer);
        }
        let waiting = engine.labeler().map_or(0, |labeler| self.capacity().saturating_sub(labeler.room()));
        engine.take_labels(share(waiting));
    }

    /// Takes the answers asked for by packet `until`, and as many more as make room for a turn.
    #[inline]
    fn take_until(&mut self, engine: &mut Engine, until: Option<u64>) {
        while engine.take_labels(usize::MAX) {}
        while let Some(&asked_at) = self.asked_at.front()
            && (Some(asked_at) <= until || engine.labeler().is_some_and(|labeler| labeler.room() < MOST_ASKS))
        {
            let answer = self.reply().unwrap_or_else(|| self.wait());
            self.give(engine, answer);
            while engine.take_labels(usize::MAX) {}
        }
    }

    /// The reply to the oldest request, if there is one yet. That of a failed model is `None`, and what it may
    /// still answer stays unread, as it would be taken for the answer to a later request.
    #[inline]
    fn reply(&self) -> Option<Option<Answer>> {
        if self.queues.failure.get().is_some() { Some(None) } else { self.queues.answers.pop().map(Some) }
    }

    fn give(&mut self, engine: &mut Engine, answer: Option<Answer>) {
        self.asked_at.pop_front();
        let Some(labeler) = engine.labeler() else { return };
        match answer {
            Some(answer) => labeler.answer(answer),
            None => labeler.forgo(),
        }
    }

    #[cold]
    fn wait(&self) -> Option<Answer> {
        self.queues.is_awaited.store(true, Ordering::Relaxed);
        self.model_thread.unpark();
        loop {
            if let Some(answer) = self.reply() {
                self.queues.is_awaited.store(false, Ordering::Relaxed);
                return answer;
            }
            thread::yield_now();
        }
    }
}
