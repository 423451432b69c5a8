//! Starting and ending the threads of a run.

use std::io;
use std::sync::{Condvar, Mutex, PoisonError};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use flowcache_base::locks::lock;
use flowcache_io::output::messages;
use log::error;

/// Threads that are already running would wait for a missing or dead one for ever, and a dead
/// worker would silently drop its share of the traffic. So either ends the process.
pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    try_spawn(scope, name, work).unwrap_or_else(|error| exit(&format!("cannot start the {name} thread: {error}")))
}

/// For a thread that the run can do without, though not once it has died.
pub fn try_spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> io::Result<ScopedJoinHandle<'scope, T>> {
    thread::Builder::new().name(name.into()).spawn_scoped(scope, || guarded(work))
}

/// Ends the process if `work` panics.
pub fn guarded<T>(work: impl FnOnce() -> T) -> T {
    let _guard = ExitOnPanic;
    work()
}

pub fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub fn exit(cause: &str) -> ! {
    error!("{cause}");
    messages::finish();
    std::process::exit(1)
}

/// A flag that is set once, and that threads can wait for.
#[derive(Default)]
pub struct Latch(Mutex<bool>, Condvar);

impl Latch {
    pub fn set(&self) {
        *lock(&self.0) = true;
        self.1.notify_all();
    }

    pub fn is_set(&self) -> bool {
        *lock(&self.0)
    }

    /// False if it is still not set after `time`.
    pub fn wait(&self, time: Duration) -> bool {
        *self.1.wait_timeout_while(lock(&self.0), time, |is_set| !*is_set).unwrap_or_else(PoisonError::into_inner).0
    }
}

struct ExitOnPanic;

impl Drop for ExitOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            exit(&format!("the {} thread died", thread::current().name().unwrap_or_default()));
        }
    }
}
