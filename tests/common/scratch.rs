//! A folder to run flowcache in, and the sample capture.

use std::process::{Command, Output};

use flowcache_io::capture::{Format, Writer};
use flowcache_packet::{Frame, SECOND};
use serde_json::Value;
use tempfile::TempDir;

use super::{FLOWCACHE, json};

pub const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/sample.pcap.zst");
pub const VERSION_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1");

/// The sample as plain pcap.
pub fn sample_bytes() -> Vec<u8> {
    zstd::decode_all(std::fs::File::open(SAMPLE).unwrap()).unwrap()
}

/// A folder with the sample in two parts, `early.pcap` and `late.pcap`.
pub fn split_sample(early_frames: usize) -> Scratch {
    let (scratch, bytes) = (Scratch::new(), sample_bytes());
    let after = |at: usize| at + 16 + u32::from_le_bytes(*bytes[at + 8..].first_chunk().unwrap()) as usize;
    let cut = (0..early_frames).fold(24, |at, _| after(at));
    scratch.write("early.pcap", &bytes[..cut]);
    scratch.write("late.pcap", [&bytes[..24], &bytes[cut..]].concat());
    scratch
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

    /// Copies a folder's files, but not its folders, into `inner`.
    pub fn copy_files_of(&self, folder: &str, inner: &str) {
        std::fs::create_dir_all(self.path(inner)).unwrap();
        for file in std::fs::read_dir(folder).unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file()) {
            std::fs::copy(file.path(), self.0.path().join(inner).join(file.file_name())).unwrap();
        }
    }

    /// A capture of these frames, a millisecond apart.
    pub fn write_frames(&self, name: &str, frames: impl IntoIterator<Item = Vec<u8>>) {
        let mut writer = Writer::with_format(Vec::new(), Format::Pcap);
        for (time, bytes) in (1_700_000_000 * SECOND..).step_by(1_000_000).zip(frames) {
            writer.write(&Frame::new(&bytes, time)).unwrap();
        }
        self.write(name, writer.finish().unwrap());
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
