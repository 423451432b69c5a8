//! What the integration tests share: running the binary, finding the data, and test networks.
#![allow(dead_code, reason = "each test program uses its own part of this")]
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

pub mod labelled;
pub mod namespace;
pub mod pipe;
pub mod process;
pub mod scratch;
pub mod wire;

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const FLOWCACHE: &str = env!("CARGO_BIN_EXE_flowcache");

/// How long a test waits for something that should take moments.
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs flowcache to its end.
pub fn flowcache(arguments: &[&str]) -> Output {
    Command::new(FLOWCACHE).args(arguments).output().unwrap()
}

/// The standard output of a run that must have succeeded.
#[track_caller]
pub fn succeeded(output: &Output) -> String {
    assert!(output.status.success(), "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The message of a run that must have failed with this exit status, and printed no result.
#[track_caller]
pub fn failed(output: &Output, status: i32) -> String {
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(status), "{message}");
    assert_eq!(String::from_utf8_lossy(&output.stdout), "");
    message
}

/// The one JSON value that a successful run printed.
#[track_caller]
pub fn json(output: &Output) -> Value {
    serde_json::from_str(&succeeded(output)).unwrap()
}

/// A JSON value that must be a count.
#[track_caller]
pub fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// The whole lines of a file of JSON lines, which may still be growing.
pub fn json_lines(path: impl AsRef<Path>) -> Vec<Value> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(|line| line.parse().unwrap()).collect()
}

/// Says that the test is skipped, and why. Under CI it fails instead.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "under CI this test must run, but {reason}");
    // Written directly, because the harness hides what a passing test prints.
    let _ = writeln!(std::io::stderr(), "skipped {}: {reason}", std::thread::current().name().unwrap_or("a test"));
}

/// A path in the shared folder, such as `data/captures`. If it is missing, the test is skipped.
#[track_caller]
pub fn shared(relative: &str) -> Option<PathBuf> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared");
    let path = std::env::var_os("FLOWCACHE_SHARED").map_or_else(default, PathBuf::from).join(relative);
    if !path.exists() {
        skip(&format!("{} is missing (set FLOWCACHE_SHARED)", path.display()));
        return None;
    }
    Some(path)
}

/// Whether these programs are installed. If not, the test is skipped.
#[track_caller]
pub fn has_programs(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_installed = |program: &str| std::env::split_paths(&path).any(|folder| folder.join(program).exists());
    let Some(missing) = programs.iter().find(|program| !is_installed(program)) else { return true };
    skip(&format!("{missing} is not installed (ci/packages lists what tests need)"));
    false
}

/// Whether we are root. If not, the test is skipped.
#[track_caller]
pub fn has_root() -> bool {
    let is_root = std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0);
    if !is_root {
        skip("it needs root");
    }
    is_root
}

/// Polls until `ready` says so, and fails the test if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut ready: impl FnMut() -> bool) {
    let start = Instant::now();
    while !ready() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
