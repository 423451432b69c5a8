//! A program in the background, which cannot outlive its test.

use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use tempfile::TempDir;

use super::{succeeded, wait_until};

pub struct Background {
    child: Child,
    /// Files take its output, because a pipe that nobody reads would block it.
    folder: TempDir,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = |name| std::fs::File::create(folder.path().join(name)).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file("stdout")).stderr(file("stderr")).spawn().unwrap();
        Self { child, folder }
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path("stderr")).unwrap()).into_owned()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits until it has said `text` so many times. It must not end before that.
    #[track_caller]
    pub fn await_message(&mut self, text: &str, times: usize) {
        wait_until(&format!("it says {text:?}"), || {
            self.assert_running();
            self.stderr().matches(text).count() >= times
        });
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(self.child.try_wait().unwrap(), None, "it ended early: {}", self.stderr());
    }

    /// Sends a signal, such as `INT`.
    pub fn signal(&self, name: &str) {
        succeeded(&Command::new("kill").args(["-s", name, &self.id().to_string()]).output().unwrap());
    }

    #[track_caller]
    pub fn finish(mut self) -> Output {
        wait_until("a background program ends", || self.child.try_wait().unwrap().is_some());
        let [stdout, stderr] = ["stdout", "stderr"].map(|name| std::fs::read(self.path(name)).unwrap());
        Output { status: self.child.wait().unwrap(), stdout, stderr }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // Both fail harmlessly if it has ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
