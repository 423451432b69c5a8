//! A failed call, with what DPDK logged about it.

use std::ffi::{CString, c_int};
use std::io::{Error, ErrorKind, Result};

/// The lines of DPDK's log that an error shows. The first ones name the cause.
const LOG_LINES: usize = 6;

/// For a call that is refused before it reaches DPDK.
pub(crate) fn invalid(reason: &str) -> Error {
    logged(ErrorKind::InvalidInput, &[reason])
}

fn logged(kind: ErrorKind, log: &[&str]) -> Error {
    Error::new(kind, format!("DPDK says:\n  {}", log.join("\n  ")))
}

/// Turns a negative errno into an error. Either way the log starts afresh.
pub(crate) fn check(result: c_int) -> Result<u32> {
    check_after("", result)
}

/// The same, for a call whose cause may be in what was `printed` before.
pub(crate) fn check_after(printed: &str, result: c_int) -> Result<u32> {
    let text = take_log();
    u32::try_from(result).map_err(|_| {
        let lines = printed.lines().chain(text.lines()).map(str::trim).filter(|line| !line.is_empty());
        let mut log: Vec<_> = lines.take(LOG_LINES).collect();
        log.dedup();
        let error = Error::from_raw_os_error(-result);
        // Drivers return -1 for any failure, so the log says more than the number.
        if log.is_empty() { error } else { logged(error.kind(), &log) }
    })
}

/// What DPDK has logged since the last call.
pub(crate) fn take_log() -> String {
    let mut text = [0; 4096];
    // SAFETY: the shim writes at most `text.len()` bytes.
    let len = unsafe { dpdk_sys::fc_log_take(text.as_mut_ptr(), text.len()) };
    String::from_utf8_lossy(&text[..len]).into_owned()
}

pub(crate) fn c_string(text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| invalid("an argument holds a NUL character"))
}
