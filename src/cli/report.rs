//! `flowcache report`: one run, or two to compare, as an HTML page.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use flowcache_export::report::load::{ADVICE, load};
use flowcache_export::report::{Run, page};
use flowcache_io::output::Output;
use flowcache_runtime::monitoring::partial;
use log::{info, warn};

use super::output::bad_usage;

/// Four times the size at which a live run's interval log rotates.
const LARGEST_INPUT: u64 = 256 << 20;
/// How captures start: pcap in both byte orders, pcapng, gzip and zstd.
const CAPTURE_MAGIC: [&[u8]; 7] =
    [b"\xa1\xb2", b"\xd4\xc3", b"\x4d\x3c\xb2", b"\x34\xcd\xb2", b"\n\r\r\n", b"\x1f\x8b", b"\x28\xb5\x2f\xfd"];

#[derive(clap::Args)]
pub struct Args {
    /// What `replay` or `run` wrote with --record. A --json summary, an .hgrm file or an interval
    /// log gives a shorter page, and a capture is replayed with the default settings
    #[arg(value_name = "RUN")]
    first: PathBuf,
    /// Another, to compare with the first
    #[arg(value_name = "OTHER")]
    second: Option<PathBuf>,
    /// The page to write (- for standard output)
    #[arg(short, long, value_name = "PAGE.html", default_value = "report.html")]
    out: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let inputs: Vec<_> = [args.first].into_iter().chain(args.second).map(latest).collect();
    if let Some(page) = inputs.iter().find(|input| input.extension().is_some_and(|extension| extension == "html")) {
        let page = page.display();
        return Err(bad_usage(format!("{page} is a page and not a run; name the page to write with --out")));
    }
    let read = |path: &PathBuf| read(path).with_context(|| format!("cannot report on {}", path.display()));
    let runs = inputs.iter().map(read).collect::<Result<Vec<_>>>()?;
    let mut output = Output::create(&args.out, &inputs)?;
    match output.write_all(page(&runs).as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
        written => written?,
    }
    output.commit()?;
    if args.out != Path::new("-") {
        info!("wrote {}", args.out.display());
    }
    Ok(())
}

/// A replay that has not ended has left only its partial recording.
fn latest(path: PathBuf) -> PathBuf {
    let (partial, modified) = (partial(&path), |path: &Path| path.metadata().and_then(|file| file.modified()).ok());
    match (modified(&path), modified(&partial)) {
        (None, Some(_)) => return partial,
        (whole, part) if part > whole => {
            warn!("a later replay, which has not ended, is in {}", partial.display());
        }
        _ => {}
    }
    path
}

fn read(path: &Path) -> Result<Run> {
    ensure!(!path.is_dir(), "it is a folder; name a file in it, or {ADVICE}");
    let is_stdin = path == Path::new("-");
    let mut input: Box<dyn Read> = if is_stdin { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    input.by_ref().take(4).read_to_end(&mut bytes)?;
    if CAPTURE_MAGIC.iter().any(|magic| bytes.starts_with(magic)) {
        ensure!(!is_stdin && path.is_file(), "it is a capture or compressed, and comes through a pipe; {ADVICE}");
        bytes = replay(path)?;
    } else {
        input.take(LARGEST_INPUT).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= LARGEST_INPUT, "it is over {} MiB; {ADVICE}", LARGEST_INPUT >> 20);
    }
    let (kind, recording) = load(&String::from_utf8_lossy(&bytes))?;
    Ok(Run { name: if is_stdin { "standard input".into() } else { path.display().to_string() }, kind, recording })
}

/// A capture's recording. A process of its own starts each replay equally cold.
fn replay(capture: &Path) -> Result<Vec<u8>> {
    info!("replaying {} with the default settings; `replay --record` takes others", capture.display());
    let mut command = Command::new(std::env::current_exe()?);
    let replay = command.args(["replay", "--record", "-", "--"]).arg(capture).stdin(Stdio::null()).output()?;
    let messages = String::from_utf8_lossy(&replay.stderr);
    messages.lines().filter(|line| line.starts_with("warning: ")).for_each(|line| info!("{line}"));
    match messages.lines().find_map(|line| line.strip_prefix("error: ")) {
        _ if replay.status.success() => Ok(replay.stdout),
        Some(error) => Err(anyhow!("{error}")),
        None => Err(anyhow!("its replay ended with {}", replay.status)),
    }
}
