//! The threads that run a model, and each worker's two queues to one of them.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::queue::ArrayQueue;
use crossbeam::sync::{Parker, Unparker};
use flowcache_classify::{Answer, Classifier, Heartbeat, Request};
use log::error;

pub const BATCH: usize = 256;
const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// A model is given up when one batch has taken this many of the supervisor's rounds, or ten seconds.
const STUCK: u32 = 2000;

struct Queues {
    requests: ArrayQueue<Request>,
    /// How many of them the thread may take. Those that are sent together are released together.
    released: AtomicUsize,
    answers: ArrayQueue<Answer>,
}

/// Why a model gives no more answers, on any of its threads.
type Failure = Arc<OnceLock<String>>;

fn fail(failure: &Failure, cause: String) {
    if failure.set(cause.clone()).is_ok() {
        error!("{cause}\nflows get no labels until a model is loaded");
    }
}

struct ModelThread {
    thread: JoinHandle<Option<Classifier>>,
    unparker: Unparker,
    heartbeat: Heartbeat,
    /// The batch that the supervisor last saw, and for how many rounds.
    seen: (Option<u64>, u32),
}

/// One model's threads. Unlike the others of a run they may die or hang, so nothing waits for them without limit.
#[derive(Default)]
pub struct ModelThreads {
    threads: Vec<ModelThread>,
    failure: Failure,
}

impl ModelThreads {
    /// Starts a thread for so many workers. A labeler never has more than `capacity` requests open, so no queue can fill.
    pub fn start(&mut self, mut model: Classifier, workers: usize, capacity: usize) -> Result<Vec<Link>> {
        let queues = |_| {
            let (requests, answers) = (ArrayQueue::new(capacity), ArrayQueue::new(capacity));
            Arc::new(Queues { requests, released: 0.into(), answers })
        };
        let (queues, parker): (Vec<_>, _) = ((0..workers).map(queues).collect(), Parker::new());
        let (unparker, heartbeat) = (parker.unparker().clone(), model.model().heartbeat.clone());
        let link = |queues| Link { queues, failure: self.failure.clone(), unparker: unparker.clone(), unanswered: 0 };
        let (links, failure) = (queues.iter().cloned().map(link).collect(), self.failure.clone());
        let work = move || {
            let run = model.model_mut().runner();
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| run(move || serve(model, &queues, &parker))));
            let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("the model crashed")));
            outcome.map_err(|error| fail(&failure, format!("{error:#}"))).ok()
        };
        let thread = thread::Builder::new().name("model".into()).spawn(work).context("cannot start a model thread")?;
        self.threads.push(ModelThread { thread, unparker, heartbeat, seen: (None, 0) });
        Ok(links)
    }

    /// One of the supervisor's rounds.
    pub fn check_heartbeats(&mut self) {
        for ModelThread { heartbeat, seen, .. } in &mut self.threads {
            let (batch, (last, rounds)) = (heartbeat.batch(), *seen);
            *seen = (batch, if batch.is_some() && batch == last { rounds.saturating_add(1) } else { 0 });
            if seen.1 == STUCK {
                fail(&self.failure, "the model is stuck: it has worked on one batch for ten seconds".into());
            }
        }
    }

    /// Gives the model back, if a thread had it, once every link has had its answers and been dropped.
    pub fn finish(self) -> Result<Option<Classifier>> {
        if let Some(cause) = self.failure.get() {
            bail!("flows were left without labels: {cause}");
        }
        self.threads.into_iter().try_fold(None, |_, ModelThread { thread, unparker, .. }| {
            unparker.unpark();
            thread.join().ok().flatten().context("the model failed").map(Some)
        })
    }
}

/// Answers until every worker has dropped its link.
fn serve(mut model: Classifier, workers: &[Arc<Queues>], parker: &Parker) -> Result<Classifier> {
    let (mut requests, mut answers, mut nap) = (Vec::with_capacity(BATCH), Vec::with_capacity(BATCH), SHORTEST_NAP);
    while workers.iter().any(|queues| Arc::strong_count(queues) > 1) {
        let mut is_behind = false;
        for queues in workers {
            let count = queues.released.load(Ordering::Acquire).min(BATCH);
            if count == 0 {
                continue;
            }
            requests.clear();
            requests.extend((0..count).filter_map(|_| queues.requests.pop()));
            queues.released.fetch_sub(count, Ordering::Relaxed);
            model.infer(&requests, &mut answers)?;
            for answer in answers.drain(..) {
                let _ = queues.answers.push(answer);
            }
            (is_behind, nap) = (is_behind || count == BATCH, SHORTEST_NAP);
        }
        if is_behind {
            thread::yield_now();
        } else {
            // Napping after a short batch makes the next one fuller, which is cheaper per flow.
            parker.park_timeout(nap);
            nap = (nap * 2).min(LONGEST_NAP);
        }
    }
    Ok(model)
}

/// A worker's end of its queues.
pub struct Link {
    queues: Arc<Queues>,
    failure: Failure,
    unparker: Unparker,
    unanswered: usize,
}

impl Link {
    /// Returns how many there were.
    #[inline]
    pub fn send(&mut self, requests: impl Iterator<Item = Request>) -> usize {
        // Only a model that has failed leaves its queue full, and then no answer is read.
        let count = requests.map(|request| self.queues.requests.push(request)).fold(0, |count, _| count + 1);
        if count > 0 {
            self.queues.released.fetch_add(count, Ordering::Release);
            self.unanswered += count;
        }
        count
    }

    #[inline]
    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    /// Ends the thread's nap. It may lock, so a live worker calls it only at the shutdown.
    pub fn wake(&self) {
        self.unparker.unpark();
    }

    /// The reply to the oldest request, if there is one yet. That of a failed model is `None`, and what it may
    /// still answer stays unread, as it would be taken for the answer to a later request.
    #[inline]
    pub fn reply(&mut self) -> Option<Option<Answer>> {
        let reply = if self.failure.get().is_some() { None } else { Some(self.queues.answers.pop()?) };
        self.unanswered -= 1;
        Some(reply)
    }

    #[cold]
    pub fn wait(&mut self) -> Option<Answer> {
        self.wake();
        let started = Instant::now();
        loop {
            if let Some(answer) = self.reply() {
                return answer;
            }
            // A short round is over sooner than a nap.
            if started.elapsed() < 4 * SHORTEST_NAP { thread::yield_now() } else { thread::sleep(SHORTEST_NAP) }
        }
    }
}
