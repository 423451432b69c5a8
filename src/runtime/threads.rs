//! Starting and ending the threads of a run.

use std::thread::{self, Scope, ScopedJoinHandle};

/// Threads that are already running would wait for a missing or dead one for ever, and a dead
/// worker would silently drop its share of the traffic. So either ends the process.
pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let guarded = || {
        let _guard = ExitOnPanic;
        work()
    };
    let thread = thread::Builder::new().name(name.into()).spawn_scoped(scope, guarded);
    thread.unwrap_or_else(|error| exit(&format!("cannot start the {name} thread: {error}")))
}

pub fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub fn exit(cause: &str) -> ! {
    eprintln!("error: {cause}");
    std::process::exit(1)
}

struct ExitOnPanic;

impl Drop for ExitOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            exit(&format!("the {} thread died", thread::current().name().unwrap_or_default()));
        }
    }
}
