//! A failed call, with what DPDK logged about it.

use std::ffi::{CString, c_int};
use std::{fmt, io};

use libc::EINVAL;

/// The lines of DPDK's log that an error shows. The first ones name the cause.
const LOG_LINES: usize = 6;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug)]
pub struct Error {
    errno: i32,
    log: Vec<String>,
}

impl Error {
    pub(crate) fn new(errno: i32, reason: &str) -> Self {
        Self { errno, log: vec![reason.to_owned()] }
    }

    pub fn kind(&self) -> io::ErrorKind {
        io::Error::from_raw_os_error(self.errno).kind()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // Drivers return -1 for any failure, so the log says more than the number.
        match self.log.is_empty() {
            true => io::Error::from_raw_os_error(self.errno).fmt(f),
            false => write!(f, "DPDK says:\n  {}", self.log.join("\n  ")),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self { errno: error.raw_os_error().unwrap_or(EINVAL), log: Vec::new() }
    }
}

/// Turns a negative errno into an error. Either way the log starts afresh.
pub(crate) fn check(result: c_int) -> Result<u32> {
    let mut text = [0; 4096];
    // SAFETY: the shim writes at most `text.len()` bytes.
    let len = unsafe { dpdk_sys::fc_log_take(text.as_mut_ptr(), text.len()) };
    u32::try_from(result).map_err(|_| {
        let text = String::from_utf8_lossy(&text[..len]);
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let mut log: Vec<_> = lines.take(LOG_LINES).map(str::to_owned).collect();
        log.dedup();
        Error { errno: -result, log }
    })
}

pub(crate) fn c_string(text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Error::new(EINVAL, "an argument holds a NUL character"))
}
