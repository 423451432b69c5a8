//! Result files that never replace an input, and that appear whole or not at all.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub struct Output {
    path: PathBuf,
    /// `None` for a pipe or a device, which is written in place.
    draft: Option<PathBuf>,
}

impl Output {
    /// Fails now, before the work is done, if the file cannot be written.
    pub fn reserve<'a>(path: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<Self> {
        let shown = path.display();
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let is_input = inputs.into_iter().any(|input| fs::canonicalize(input).is_ok_and(|input| input == path));
        ensure!(!is_input, "cannot write {shown}: it is also an input");
        ensure!(!path.is_dir(), "cannot write {shown}: it is a directory");
        let in_place = path.exists() && !path.is_file();
        let draft = (!in_place).then(|| path.with_added_extension(format!("{}.part", std::process::id())));
        if let Some(draft) = &draft {
            fs::write(draft, "")
                .and_then(|()| fs::remove_file(draft))
                .with_context(|| format!("cannot write {shown}"))?;
        }
        Ok(Self { path, draft })
    }

    pub fn write(self, bytes: impl AsRef<[u8]>) -> Result<()> {
        let written = match &self.draft {
            Some(draft) => fs::write(draft, bytes).and_then(|()| fs::rename(draft, &self.path)).inspect_err(|_| {
                fs::remove_file(draft).ok();
            }),
            None => fs::write(&self.path, bytes),
        };
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }
}
