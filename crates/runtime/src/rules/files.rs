//! Reads rulesets from the disk.

use std::cell::Cell;
use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use chrono::{DateTime, Local};
use flowcache_rules::{Context, Files, Ruleset};
use log::warn;

use super::iptables;

/// Just enough for the compiler to refuse a file that is too long, or endless.
const MAX_FILE: u64 = flowcache_rules::MAX_TEXT as u64 + 1;

pub(super) struct Disk {
    /// Once packets flow, a pipe that nobody writes to would hold up rollbacks and the shutdown.
    pub takes_pipes: bool,
}

impl Files for Disk {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        if !self.takes_pipes && !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let (file, mut bytes) = (fs::File::open(path)?, Vec::new());
        bytes.try_reserve_exact(file.metadata()?.len().min(MAX_FILE) as usize)?;
        // The compiler refuses text with a zero byte, so the first is enough.
        BufReader::new(file.take(MAX_FILE)).read_until(0, &mut bytes)?;
        Ok(bytes)
    }

    fn list(&self, directory: &Path, wants_directories: bool) -> io::Result<Vec<PathBuf>> {
        let paths: io::Result<Vec<_>> = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect();
        Ok(paths?.into_iter().filter(|path| path.is_dir() == wants_directories).collect())
    }

    fn utc_offset(&self, at: Option<i64>) -> i64 {
        let at = at.and_then(|seconds| DateTime::from_timestamp(seconds, 0));
        at.map_or_else(Local::now, |at| at.with_timezone(&Local)).offset().local_minus_utc().into()
    }
}

impl Disk {
    /// The file is in nft's language, or is the output of `iptables-save`.
    pub fn compile(&self, path: &Path, context: &Context) -> Result<Ruleset> {
        Ok(flowcache_rules::compile(path, context, &Translating { disk: self, path, is_iptables: Cell::new(false) })?)
    }
}

/// Shows the file at `path` in nft's language.
struct Translating<'a> {
    disk: &'a Disk,
    path: &'a Path,
    is_iptables: Cell<bool>,
}

impl Files for Translating<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let bytes = self.disk.read(path)?;
        if path != self.path || !iptables::is_saved(&bytes) || bytes.len() as u64 == MAX_FILE || bytes.ends_with(&[0]) {
            return Ok(bytes);
        }
        self.is_iptables.set(true);
        iptables::translate(path, &String::from_utf8_lossy(&bytes)).map(String::into_bytes)
    }

    fn list(&self, directory: &Path, wants_directories: bool) -> io::Result<Vec<PathBuf>> {
        self.disk.list(directory, wants_directories)
    }

    /// The times of iptables are in UTC.
    fn utc_offset(&self, at: Option<i64>) -> i64 {
        if self.is_iptables.get() { 0 } else { self.disk.utc_offset(at) }
    }
}

/// Linux's ruleset as nft lists it, which may name no file.
pub(crate) struct Listing(pub Vec<u8>);

impl Listing {
    /// What messages call it.
    pub const NAME: &str = "nft list ruleset";

    pub fn compile(&self, context: &Context) -> Result<Ruleset> {
        Ok(flowcache_rules::compile(Path::new(Self::NAME), context, self)?)
    }
}

impl Files for Listing {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        if path == Path::new(Self::NAME) { Ok(self.0.clone()) } else { Err(io::ErrorKind::NotFound.into()) }
    }
}

/// Compiles a file and prints its warnings.
pub fn load_rules(path: &Path, context: &Context) -> Result<Ruleset> {
    let ruleset = Disk { takes_pipes: true }.compile(path, context)?;
    ruleset.warnings().iter().for_each(|warning| warn!("{warning}"));
    Ok(ruleset)
}

/// Every file that a ruleset reads.
pub fn rule_files(path: &Path, context: &Context) -> Result<Vec<PathBuf>> {
    Ok(Disk { takes_pipes: true }.compile(path, context)?.files().to_vec())
}

/// Refuses rules that would open the firewall for want of a chain, as a half-written file does.
pub(super) fn check_filters(ruleset: &Ruleset, path: &Path) -> Result<()> {
    ensure!(
        ruleset.filters(),
        "{}: no base chain applies, so every packet would pass; to mean that, add a forward chain with `policy accept`",
        path.display()
    );
    Ok(())
}
