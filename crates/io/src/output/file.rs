//! Files that a command writes. None replaces an input or another run's file, and a failed run keeps the earlier result.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::stall::Watched;
use crate::durable::{Draft, replaceable};
use crate::file_lock;

const BUFFER: usize = 256 << 10;

/// Buffered. Its errors name the file and keep their kind, so a closed pipe can be told apart.
pub struct Output {
    file: BufWriter<Watched<File>>,
    draft: Option<Draft>,
}

impl Output {
    /// `-` is standard output. A regular file appears only at [`commit`](Self::commit).
    pub fn create(path: &Path, inputs: &[PathBuf]) -> Result<Self> {
        Self::open(path, inputs, || match replaceable(path) {
            Some(target) => Draft::create(target).and_then(|draft| Ok((draft.file().try_clone()?, Some(draft)))),
            None => Ok((OpenOptions::new().append(true).open(path)?, None)),
        })
    }

    /// Adds to the file as it goes, for a run that others follow while it lasts.
    pub fn append(path: &Path, inputs: &[PathBuf]) -> Result<Self> {
        Self::open(path, inputs, || {
            let file = OpenOptions::new().append(true).create(true).open(path)?;
            replaceable(path).map_or(Ok(()), |_| file_lock::hold_open(&file))?;
            Ok((file, None))
        })
    }

    /// Flushes, and puts the file in its place.
    pub fn commit(mut self) -> Result<()> {
        self.flush()?;
        Ok(self.draft.take().map_or(Ok(()), Draft::commit).map_err(|error| self.named(error))?)
    }

    pub fn name(&self) -> &str {
        &self.file.get_ref().name
    }

    /// For a caller that has written nothing yet, and does its own buffering.
    pub fn into_file(self) -> File {
        self.file.into_parts().0.writer
    }

    fn open(
        path: &Path,
        inputs: &[PathBuf],
        open_file: impl FnOnce() -> io::Result<(File, Option<Draft>)>,
    ) -> Result<Self> {
        let name = name_of(path);
        protect_inputs(path, inputs)?;
        lock(path)?;
        let opened = if is_dash(path) { duplicate(io::stdout()).map(|file| (file, None)) } else { open_file() };
        let (file, draft) = opened.with_context(|| format!("cannot write {name}"))?;
        Ok(Self { file: BufWriter::with_capacity(BUFFER, Watched { name, writer: file }), draft })
    }

    #[cold]
    fn named(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", self.name()))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| self.named(error))
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes).map_err(|error| self.named(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|error| self.named(error))
    }
}

/// An output as messages call it.
pub fn name_of(path: &Path) -> String {
    if is_dash(path) { "standard output".into() } else { path.display().to_string() }
}

/// Keeps other processes from writing `path`, unless one already does.
pub fn lock(path: &Path) -> Result<()> {
    file_lock::hold(path).with_context(|| format!("cannot write {}", name_of(path)))
}

/// Refuses an output that is one of the inputs.
pub fn protect_inputs(output: &Path, inputs: &[PathBuf]) -> Result<()> {
    match overwritten_input(output, inputs) {
        Some(input) => bail!("cannot write {}: that would overwrite the input {}", name_of(output), input.display()),
        None => Ok(()),
    }
}

/// The input, or file in an input folder, that is `output` under any name.
fn overwritten_input(output: &Path, inputs: &[PathBuf]) -> Option<PathBuf> {
    let output = metadata(output, io::stdout()).ok().filter(Metadata::is_file)?;
    let in_folders = inputs.iter().flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    inputs.iter().cloned().chain(in_folders).find(|input| {
        metadata(input, io::stdin()).is_ok_and(|input| (input.dev(), input.ino()) == (output.dev(), output.ino()))
    })
}

/// Of `path`, or of `stream` if that is what the path stands for.
fn metadata(path: &Path, stream: impl AsFd) -> io::Result<Metadata> {
    if is_dash(path) { duplicate(stream)?.metadata() } else { fs::metadata(path) }
}

pub fn duplicate(stream: impl AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

/// Whether it stands for standard input or output.
pub fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    fn with_text(output: Result<Output>, text: &str) -> Output {
        let mut output = output.unwrap();
        output.write_all(text.as_bytes()).and_then(|()| output.flush()).unwrap();
        output
    }

    #[test]
    fn an_earlier_result_stays_until_the_commit() {
        let folder = tempfile::tempdir().unwrap();
        let (path, link) = (folder.path().join("flows"), folder.path().join("link"));
        symlink("flows", &link).unwrap();
        with_text(Output::create(&link, &[]), "first").commit().unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        drop(with_text(Output::create(&path, &[]), "failed"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "first");
        with_text(Output::create(&link, &[]), "second").commit().unwrap();
        drop(with_text(Output::append(&path, &[]), " and third"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "second and third");
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        assert!(link.is_symlink() && fs::read_dir(&folder).unwrap().count() == 2);
    }

    #[test]
    fn an_input_is_refused_under_any_name() {
        let folder = tempfile::tempdir().unwrap();
        let [input, soft, hard] = ["input", "soft", "hard"].map(|name| folder.path().join(name));
        fs::write(&input, "capture").and(symlink(&input, &soft)).and(fs::hard_link(&input, &hard)).unwrap();
        for inputs in [[input.clone()], [folder.path().into()]] {
            for output in [&input, &soft, &hard] {
                for open in [Output::create, Output::append] {
                    assert!(open(output, &inputs).err().unwrap().to_string().contains("overwrite the input"));
                }
            }
        }
    }

    #[test]
    fn a_pipe_is_written_directly_and_its_closing_is_recognisable() {
        let (mut reader, writer) = io::pipe().unwrap();
        let path = format!("/dev/fd/{}", writer.as_raw_fd());
        let output = with_text(Output::create(Path::new(&path), &[]), "x");
        assert_eq!(reader.read(&mut [0; 8]).unwrap(), 1);
        let error = output.named(io::ErrorKind::BrokenPipe.into());
        assert!(error.kind() == io::ErrorKind::BrokenPipe && error.to_string().contains(&path));
    }

    #[test]
    fn errors_name_the_file() {
        let folder = tempfile::tempdir().unwrap();
        for path in [folder.path().into(), folder.path().join("absent/flows"), folder.path().join("absent/")] {
            let error = Output::create(&path, &[]).err().unwrap();
            assert_eq!(error.to_string(), format!("cannot write {}", path.display()));
        }
        let mut full = Output::create(Path::new("/dev/full"), &[]).unwrap();
        full.write_all(b"x").unwrap();
        assert!(full.commit().unwrap_err().to_string().starts_with("cannot write /dev/full: No space"));
    }
}
