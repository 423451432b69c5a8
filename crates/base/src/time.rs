//! The wall clock. The engine and the crates below it never read it.

/// The time of day. A clock that is set before 1970 reads zero.
pub fn since_epoch() -> std::time::Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
