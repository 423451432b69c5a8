//! Mutexes, for the threads beside the poll loops.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poison. A thread's death is dealt with where that thread is watched, and must not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
