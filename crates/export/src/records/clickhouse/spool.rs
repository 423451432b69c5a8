//! A folder of batches that the server does not have yet.
//!
//! A file is named `TIME-ID-ROWS.batch`. It holds the line `flowcache spool 1`, the batch's header as a
//! line of JSON, its body, and a CRC-32 of all that. It gets its name only once it is whole and on disk.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flowcache_base::time::since_epoch;
use flowcache_io::durable::{self, Draft};
use flowcache_io::file_lock;

use super::batch::{Batch, Header};
use super::settings::is_identifier;

const MAGIC: &[u8] = b"flowcache spool 1\n";
const UNFINISHED: &str = "unfinished-batch";

pub struct Spool {
    folder: PathBuf,
    /// The most bytes that its batches may take.
    size: u64,
}

/// A batch on disk.
#[derive(Clone)]
pub struct SpoolFile {
    path: PathBuf,
    pub rows: u64,
    pub bytes: u64,
}

impl Spool {
    /// Also gives the batches that earlier runs left, oldest first.
    pub fn open(folder: &Path, size: u64) -> Result<(Self, Vec<SpoolFile>)> {
        DirBuilder::new().recursive(true).mode(0o750).create(folder)?;
        file_lock::hold(&folder.join(UNFINISHED))?;
        // This shows that the folder can be written, and clears what a killed run left.
        draft(folder, PathBuf::new())?;
        let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        let mut left: Vec<_> = paths.into_iter().filter_map(SpoolFile::at).collect();
        left.sort_by(|one, other| one.path.cmp(&other.path));
        Ok((Self { folder: folder.into(), size }, left))
    }

    /// `used` is how many bytes it holds already.
    pub fn store(&self, batch: &Batch, used: u64) -> Result<SpoolFile> {
        let name = self.folder.display();
        let mut contents = [MAGIC, &serde_json::to_vec(&batch.header)?, b"\n", &batch.body].concat();
        contents.extend(crc32fast::hash(&contents).to_le_bytes());
        let (rows, bytes) = (batch.header.rows, contents.len() as u64);
        ensure!(used + bytes <= self.size, "the spool {name} is full");
        let time = since_epoch().as_micros();
        let path = self.folder.join(format!("{time:017}-{:016x}-{rows}.batch", batch.header.id));
        draft(&self.folder, path.clone())
            .and_then(|draft| draft.commit_with(&contents))
            .with_context(|| format!("cannot write to the spool {name}"))?;
        Ok(SpoolFile { path, rows, bytes })
    }
}

fn draft(folder: &Path, target: PathBuf) -> std::io::Result<Draft> {
    Draft::named(folder.join(UNFINISHED), target, 0o666)
}

impl SpoolFile {
    fn at(path: PathBuf) -> Option<Self> {
        let (_, rows) = path.file_name()?.to_str()?.strip_suffix(".batch")?.rsplit_once('-')?;
        let rows = rows.parse::<u32>().ok()?.into();
        Some(Self { rows, bytes: fs::metadata(&path).ok()?.len(), path })
    }

    pub fn load(&self) -> Result<Batch> {
        let contents = fs::read(&self.path)?;
        ensure!(contents.starts_with(MAGIC), "it is not a batch of this version");
        let (checked, _) = (contents.split_last_chunk::<4>())
            .filter(|(checked, sum)| crc32fast::hash(checked).to_le_bytes() == **sum)
            .context("it is damaged")?;
        let mut parts = checked.splitn(3, |&byte| byte == b'\n').skip(1);
        let header: Header = serde_json::from_slice(parts.next().unwrap_or_default())?;
        // They go into a statement.
        let are_names = header.columns.split(',').all(is_identifier);
        ensure!(are_names && header.rows == self.rows, "it is damaged");
        Ok(Batch { header, body: parts.next().unwrap_or_default().into() })
    }

    /// If that fails, the next run will find that the server has its rows.
    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }

    /// Keeps it for a person to look at, and says where.
    pub fn set_aside(&self) -> PathBuf {
        let aside = self.path.with_extension("unreadable");
        durable::shift(&[&self.path, &aside]).map_or_else(|_| self.path.clone(), |()| aside)
    }
}
