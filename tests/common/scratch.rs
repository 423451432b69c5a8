//! A folder to run flowcache in, and the sample capture.

use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use super::{FLOWCACHE, json};

pub const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/sample.pcap.zst");

/// The sample as plain pcap.
pub fn sample_bytes() -> Vec<u8> {
    zstd::decode_all(std::fs::File::open(SAMPLE).unwrap()).unwrap()
}

pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// Writes a file, and returns its path.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        self.write(name, contents);
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(FLOWCACHE);
        command.args(arguments).current_dir(self.0.path());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// The summary of a replay that must succeed.
    #[track_caller]
    pub fn replay(&self, arguments: &[&str]) -> Value {
        json(&self.run(&[&["replay", "--json"], arguments].concat()))
    }
}
