//! The rings that lead to a worker, which wake a worker that is waiting for frames.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::time::Duration;

use arrayvec::ArrayVec;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use super::bulk_queue::BulkQueue;
use crate::device::sizing::RING_LEN;
use crate::port::MAX_PORTS;

/// From any worker to the one whose [`Waker`] it has.
pub struct Ring<T> {
    queue: BulkQueue<T, RING_LEN>,
    reader: Arc<Waker>,
}

impl<T> Ring<T> {
    pub fn new(reader: &Arc<Waker>) -> Arc<Self> {
        Arc::new(Self { queue: BulkQueue::new(), reader: reader.clone() })
    }

    /// Those that find no room stay.
    #[inline]
    pub fn push<const N: usize>(&self, items: &mut ArrayVec<T, N>) {
        self.queue.push(items);
        self.reader.wake();
    }

    pub fn push_one(&self, item: T) -> Result<(), T> {
        let mut items = ArrayVec::from([item]);
        self.push(&mut items);
        items.pop().map_or(Ok(()), Err)
    }

    /// Fills `items` up.
    #[inline]
    pub fn pop<const N: usize>(&self, items: &mut ArrayVec<T, N>) {
        self.queue.pop(items);
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }
}

/// One thread's. Aligned so that a busy worker's flag stays in the others' caches.
#[repr(align(128))]
pub struct Waker {
    is_waiting: AtomicBool,
    event: OwnedFd,
}

impl Waker {
    pub fn new() -> io::Result<Arc<Self>> {
        let event = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
        Ok(Arc::new(Self { is_waiting: false.into(), event }))
    }

    /// It costs a system call only if the thread does wait.
    #[inline]
    pub fn wake(&self) {
        if self.is_waiting.load(SeqCst) {
            self.signal();
        }
    }

    #[cold]
    fn signal(&self) {
        if self.is_waiting.swap(false, SeqCst) {
            // It fails only if the event is set already.
            let _ = rustix::io::write(&self.event, &1_u64.to_ne_bytes());
        }
    }

    /// Sleeps until a device is readable or a ring is pushed to, unless `has_work` finds that one was before.
    pub fn wait<'a>(
        &'a self,
        devices: impl Iterator<Item = BorrowedFd<'a>>,
        has_work: impl FnOnce() -> bool,
        longest: Duration,
    ) {
        let mut watched = ArrayVec::<_, { 4 * MAX_PORTS }>::new();
        watched.push(PollFd::new(&self.event, PollFlags::IN));
        watched.extend(devices.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).take(watched.capacity() - 1));
        self.is_waiting.store(true, SeqCst);
        // Either this sees a push, or that push sees the flag.
        fence(SeqCst);
        if !has_work() {
            // A signal only ends the wait early.
            let _ = poll(&mut watched, Timespec::try_from(longest).ok().as_ref());
        }
        self.is_waiting.store(false, SeqCst);
        if !watched[0].revents().is_empty() {
            let _ = rustix::io::read(&self.event, &mut [0; 8]);
        }
        // A socket whose interface has been down says so until it is asked. Any other failure must not make a worker spin.
        let mut failed = watched.iter().filter(|fd| !(fd.revents() - PollFlags::IN).is_empty());
        if failed.any(|fd| rustix::net::sockopt::socket_error(fd).is_err()) {
            std::thread::sleep(longest);
        }
    }
}
