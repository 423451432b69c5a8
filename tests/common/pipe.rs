//! Named pipes whose reader has stalled. Each stays so until its file is dropped.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use super::succeeded;

pub fn unread_pipe(path: String) -> File {
    succeeded(&Command::new("mkfifo").arg(&path).output().unwrap());
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path).unwrap()
}

/// Even the first write to it waits.
pub fn full_pipe(path: String) -> File {
    let mut pipe = unread_pipe(path);
    while pipe.write(&[b'\n'; 4096]).is_ok() {}
    pipe
}
