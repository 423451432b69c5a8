//! Work that another thread has a worker do between its bursts.
//!
//! The sender allocates whatever the errand needs and gets it back afterwards, so the poll loop
//! neither allocates, frees nor locks.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use flowcache_io::Port;

use super::worker::Worker;

/// How many errands a worker interleaves. Others wait their turn.
const AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_micros(100);

pub trait Errand: Any + Send {
    /// Does a few microseconds of the work, while packets wait. True when all is done.
    fn step(&mut self, worker: &mut Worker, port: &dyn Port) -> bool;
}

struct Job {
    errand: Box<dyn Errand>,
    done: Arc<ArrayQueue<Box<dyn Errand>>>,
}

/// The way to one worker.
pub struct Tray {
    jobs: ArrayQueue<Job>,
    is_closed: AtomicBool,
}

impl Tray {
    pub fn new() -> Self {
        Self { jobs: ArrayQueue::new(AT_ONCE), is_closed: false.into() }
    }

    /// Waits until the worker has done the errand. `None` if it stopped polling first.
    pub fn send<E: Errand>(&self, errand: E) -> Option<E> {
        let done = Arc::new(ArrayQueue::new(1));
        let mut unsent = Some(Job { errand: Box::new(errand), done: done.clone() });
        loop {
            let was_closed = self.is_closed();
            // Until the worker has let go of the queue, returning could leave it the freeing.
            if Arc::strong_count(&done) == 1
                && let Some(errand) = done.pop()
            {
                return (errand as Box<dyn Any>).downcast().ok().map(|errand| *errand);
            }
            if was_closed {
                // An errand may hold what another thread waits for, such as the way to a new model.
                while self.jobs.pop().is_some() {}
                return None;
            }
            unsent = unsent.and_then(|job| self.jobs.push(job).err());
            thread::sleep(PATIENCE);
        }
    }

    /// Leaves an errand for a replay's worker that has yet to start. The worker frees it.
    pub fn post(&self, errand: impl Errand) {
        let _ = self.jobs.push(Job { errand: Box::new(errand), done: Arc::new(ArrayQueue::new(1)) });
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }
}

/// The errands that a worker has begun.
#[derive(Default)]
pub struct InHand(ArrayVec<Job, AT_ONCE>);

impl InHand {
    #[inline]
    pub fn has_work(&self, tray: &Tray) -> bool {
        // Looking is free, while an empty `pop` costs a fence.
        !self.0.is_empty() || !tray.jobs.is_empty()
    }

    /// Gives one errand a step, if there are any.
    #[inline]
    pub fn take_turn(&mut self, tray: &Tray, worker: &mut Worker, port: &dyn Port) {
        if self.has_work(tray) {
            self.step(tray, worker, port);
        }
    }

    #[cold]
    fn step(&mut self, tray: &Tray, worker: &mut Worker, port: &dyn Port) {
        if !self.0.is_full() {
            self.0.extend(tray.jobs.pop());
        }
        let Some(mut job) = self.0.pop_at(0) else { return };
        if job.errand.step(worker, port) {
            let _ = job.done.push(job.errand);
        } else {
            self.0.push(job);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Errand for Arc<()> {
        fn step(&mut self, _: &mut Worker, _: &dyn Port) -> bool {
            true
        }
    }

    #[test]
    fn an_errand_that_its_worker_never_took_is_dropped() {
        let (tray, held) = (Tray::new(), Arc::new(()));
        thread::scope(|scope| {
            let sender = scope.spawn(|| tray.send(held.clone()));
            while tray.jobs.is_empty() {
                thread::yield_now();
            }
            tray.close();
            assert!(sender.join().unwrap().is_none());
        });
        assert_eq!(Arc::strong_count(&held), 1);
    }
}
