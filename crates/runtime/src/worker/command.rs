//! Work that another thread has a worker do between its bursts.
//!
//! The sender allocates whatever the command needs and gets it back afterwards, so the poll loop
//! neither allocates, frees nor locks.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use flowcache_io::Port;

use super::datapath::Datapath;

/// How many commands a worker interleaves. Others wait their turn.
const AT_ONCE: usize = 8;
const NAP: Duration = Duration::from_micros(100);

/// Does a few microseconds of a command's work on its state, while packets wait. True when all is done.
pub type Step<T> = fn(&mut T, &mut Datapath) -> bool;

trait Command: Any + Send {
    fn step(&mut self, datapath: &mut Datapath) -> bool;
}

impl<T: Send + 'static> Command for (T, Step<T>) {
    fn step(&mut self, datapath: &mut Datapath) -> bool {
        self.1(&mut self.0, datapath)
    }
}

struct Job {
    command: Box<dyn Command>,
    done: Arc<ArrayQueue<Box<dyn Command>>>,
}

/// Commands on their way to one worker.
pub struct Mailbox {
    jobs: ArrayQueue<Job>,
    is_closed: AtomicBool,
}

impl Default for Mailbox {
    fn default() -> Self {
        Self { jobs: ArrayQueue::new(AT_ONCE), is_closed: false.into() }
    }
}

impl Mailbox {
    /// Waits until the worker has done the command. Fails if the mailbox is closed first.
    pub fn send<T: Send + 'static>(&self, state: T, step: Step<T>) -> Result<T> {
        let done = Arc::new(ArrayQueue::new(1));
        let mut unsent = Some(Job { command: Box::new((state, step)), done: done.clone() });
        loop {
            let was_closed = self.is_closed();
            // Until the worker has let go of the queue, returning could leave it the freeing.
            if Arc::strong_count(&done) == 1
                && let Some(command) = done.pop()
            {
                return Ok((command as Box<dyn Any>).downcast::<(T, Step<T>)>().expect("a job keeps its command").0);
            }
            if was_closed {
                // A command may hold what another thread waits for, such as the way to a new model.
                while self.jobs.pop().is_some() {}
                bail!("flowcache is shutting down");
            }
            unsent = unsent.and_then(|job| self.jobs.push(job).err());
            thread::sleep(NAP);
        }
    }

    /// Leaves a command for a replay's worker that has yet to start. The worker frees it.
    pub fn post<T: Send + 'static>(&self, state: T, step: Step<T>) {
        let _ = self.jobs.push(Job { command: Box::new((state, step)), done: Arc::new(ArrayQueue::new(1)) });
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }
}

/// The worker's end of a mailbox, with the commands that it has begun.
pub struct Executor<'a> {
    mailbox: &'a Mailbox,
    begun: ArrayVec<Job, AT_ONCE>,
}

impl<'a> Executor<'a> {
    pub fn new(mailbox: &'a Mailbox) -> Self {
        Self { mailbox, begun: ArrayVec::new() }
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        // Looking is free, while an empty `pop` costs a fence.
        !self.begun.is_empty() || !self.mailbox.jobs.is_empty()
    }

    /// Gives one command a step, if there are any.
    #[inline]
    pub fn step(&mut self, datapath: &mut Datapath, port: &dyn Port) {
        if self.has_work() {
            self.step_next(datapath, port);
        }
    }

    /// For a worker that has nothing else to do.
    pub fn run_until_closed(mut self, datapath: &mut Datapath, port: &dyn Port) {
        while !self.mailbox.is_closed() {
            if self.has_work() { self.step_next(datapath, port) } else { thread::sleep(NAP) }
        }
    }

    #[cold]
    fn step_next(&mut self, datapath: &mut Datapath, port: &dyn Port) {
        if !self.begun.is_full() {
            self.begun.extend(self.mailbox.jobs.pop());
        }
        let Some(mut job) = self.begun.pop_at(0) else { return };
        datapath.stats.losses = port.losses();
        if job.command.step(datapath) {
            let _ = job.done.push(job.command);
        } else {
            self.begun.push(job);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_its_worker_never_took_is_dropped() {
        let (mailbox, held) = (Mailbox::default(), Arc::new(()));
        thread::scope(|scope| {
            let sender = scope.spawn(|| mailbox.send(held.clone(), |_, _| true));
            while mailbox.jobs.is_empty() {
                thread::yield_now();
            }
            mailbox.close();
            assert!(sender.join().unwrap().is_err());
        });
        assert_eq!(Arc::strong_count(&held), 1);
    }
}
