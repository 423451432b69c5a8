//! A folder of traffic and rules, and flowcache run in it.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use crate::baseline;

pub const FLOWCACHE: &str = env!("CARGO_BIN_EXE_flowcache");

pub struct Bench {
    folder: TempDir,
    pub shared: PathBuf,
    baseline: OnceCell<Option<PathBuf>>,
}

/// The summary of one run.
pub struct Run(serde_json::Value);

impl Run {
    pub fn count(&self, pointer: &str) -> Result<f64> {
        self.0
            .pointer(pointer)
            .and_then(|value| value.as_f64())
            .with_context(|| format!("the summary has no {pointer}"))
    }

    /// As a part of the IP packets.
    pub fn share(&self, pointer: &str) -> Result<f64> {
        Ok(self.count(pointer)? / self.count("/ip_packets")?)
    }
}

/// The arguments that loop a capture on each of `queues` queues, into a null port.
pub fn looping(capture: &str, queues: usize, flags: &str) -> String {
    let files = format!("rx_pcap={capture},").repeat(queues);
    format!("run --port net_pcap0,{files}infinite_rx=1 --port net_null0,no-rx=1 --mbufs 262143 --duration 4 {flags}")
}

pub fn stdout_of(output: Output) -> Result<String> {
    ensure!(output.status.success(), "a program failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

impl Bench {
    pub fn new() -> Result<Self> {
        let shared = env::var_os("FLOWCACHE_SHARED").map_or(PathBuf::from("../shared"), PathBuf::from);
        let shared =
            shared.canonicalize().with_context(|| format!("{} is missing: set FLOWCACHE_SHARED", shared.display()))?;
        let folder = tempfile::tempdir()?;
        for (place, name) in
            [("data/rules", "bench.nft"), ("data/rules", "guarded.nft"), ("data/traces", "uni1.pcap.zst")]
        {
            std::os::unix::fs::symlink(shared.join(place).join(name), folder.path().join(name))?;
        }
        Ok(Self { folder, shared, baseline: OnceCell::new() })
    }

    /// Only a part that asks for it waits for its build.
    pub fn baseline(&self) -> Result<Option<&Path>> {
        let found = if self.baseline.get().is_none() { baseline::find()? } else { None };
        Ok(self.baseline.get_or_init(|| found).as_deref())
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).current_dir(self.folder.path());
        command
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A reader never sees half of it.
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let draft = self.path("draft");
        fs::write(&draft, text)?;
        Ok(fs::rename(draft, self.path(name))?)
    }

    pub fn generate(&self, recipe: &str, name: &str) -> Result<()> {
        stdout_of(self.command(FLOWCACHE, &format!("gen {recipe} --out {name}")).output()?)?;
        // Or writing it back would disturb the first runs.
        Ok(fs::File::open(self.path(name))?.sync_all()?)
    }

    pub fn udp_flows(&self, flows: u32, packets: u32, name: &str) -> Result<()> {
        stdout_of(self.command(self.shared.join("tools/udp-flows"), &format!("{flows} {packets} {name}")).output()?)
            .map(drop)
    }

    pub fn flowcache(&self, arguments: &str) -> Result<Run> {
        self.run(FLOWCACHE.as_ref(), arguments)
    }

    /// Runs any build of flowcache.
    pub fn run(&self, program: &Path, arguments: &str) -> Result<Run> {
        summary(self.command(program, arguments).arg("--json").output()?)
    }

    /// Runs flowcache, with `turn` called ten times a second once the worker has started. If it says so, SIGHUP follows.
    pub fn beside(&self, arguments: &str, mut turn: impl FnMut(u32) -> Result<bool>) -> Result<Run> {
        let all_cores = sched_getaffinity(None)?;
        let core = (0..CpuSet::MAX_CPU).rfind(|&core| all_cores.is_set(core)).context("there is no core")?;
        let mut command = self.command(FLOWCACHE, &format!("{arguments} --cores {core} --json"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        // Or this thread's own turns would show as the worker's latency.
        let mut other_cores = all_cores;
        other_cores.unset(core);
        sched_setaffinity(None, &other_cores).context("this needs two cores")?;
        let is_worker = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name.starts_with("worker"))
        };
        let mut turns = 0;
        while child.try_wait()?.is_none() {
            if turns > 0 || fs::read_dir(format!("/proc/{}/task", child.id()))?.flatten().any(is_worker) {
                turns += 1;
                if turn(turns)? {
                    kill_process(Pid::from_child(&child), Signal::HUP)?;
                }
            }
            thread::sleep(Duration::from_millis(100));
        }
        sched_setaffinity(None, &all_cores)?;
        summary(child.wait_with_output()?)
    }
}

fn summary(output: Output) -> Result<Run> {
    Ok(Run(serde_json::from_str(&stdout_of(output)?)?))
}
