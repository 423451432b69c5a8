//! Giving up privileges in steps: the user before any file is opened, the rest once the ports run.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use flowcache_io::live::Needs;
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::os;

/// What lets root use files that are not its own.
const ANY_FILE: CapabilitySet =
    CapabilitySet::DAC_OVERRIDE.union(CapabilitySet::DAC_READ_SEARCH).union(CapabilitySet::FOWNER);
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Privileges {
    pub has_changed_user: bool,
    /// What it has but does not use, except to open devices.
    unused: CapabilitySet,
}

impl Privileges {
    /// Becomes `user`, if there is one. Files are then opened with that user's rights alone, so
    /// that what works at the start also works at a reload or a rotation. No other thread may exist yet.
    pub fn become_user(user: Option<&str>) -> Result<Self> {
        let Some(name) = user else { return Self::of_this_user() };
        let (user, groups) = os::find_user(name)?.with_context(|| format!("there is no user {name}"))?;
        let (user, groups): (_, Vec<_>) = (Uid::from_raw(user), groups.into_iter().map(Gid::from_raw).collect());
        if user == geteuid() {
            return Self::of_this_user();
        }
        thread::set_keep_capabilities(true)
            .and_then(|()| thread::set_thread_groups(&groups))
            .and_then(|()| thread::set_thread_res_gid(groups[0], groups[0], groups[0]))
            .and_then(|()| thread::set_thread_res_uid(user, user, user))
            .and_then(|()| use_all_but(ANY_FILE))
            .with_context(|| format!("cannot become the user {name}, which takes root"))?;
        Ok(Self { has_changed_user: true, unused: ANY_FILE })
    }

    /// The packaged service starts with a capability that only a gateway needs.
    fn of_this_user() -> Result<Self> {
        let unused = if geteuid().is_root() { CapabilitySet::empty() } else { CapabilitySet::DAC_READ_SEARCH };
        let unused = unused & thread::capabilities(None)?.permitted;
        if !unused.is_empty() {
            use_all_but(unused)?;
        }
        Ok(Self { has_changed_user: false, unused })
    }

    /// Runs `open` with everything that the process still has, as device files and /run belong to root. The threads that it
    /// starts stay that way.
    pub fn open_devices<T>(&self, open: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.unused.is_empty() {
            return open();
        }
        use_all_but(CapabilitySet::empty())?;
        let opened = open();
        use_all_but(self.unused)?;
        opened
    }

    /// Leaves every thread only what the ports need, and sees in /proc that this is so.
    pub fn drop_all_but(&self, needs: Needs, is_gateway: bool) -> Result<()> {
        // Under sudo, the rules and the outputs are often in somebody else's folder.
        let mut kept = ANY_FILE - self.unused;
        // Only root may list the tables of iptables-legacy, which can appear at any time.
        kept |= if is_gateway { CapabilitySet::DAC_READ_SEARCH } else { CapabilitySet::empty() };
        kept.set(CapabilitySet::NET_ADMIN, needs.network);
        kept.set(CapabilitySet::IPC_LOCK, needs.locked_memory);
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let threads = unconfined_threads(kept).context("cannot list the threads in /proc")?;
            let Some(first) = threads.first() else { return Ok(()) };
            ensure!(Instant::now() < deadline, "thread {first} does not drop its privileges");
            threads.iter().try_for_each(|&thread| os::ask_to_confine(thread, kept))?;
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

fn use_all_but(unused: CapabilitySet) -> rustix::io::Result<()> {
    let sets = thread::capabilities(None)?;
    thread::set_capabilities(None, CapabilitySets { effective: sets.permitted - unused, ..sets })
}

fn unconfined_threads(kept: CapabilitySet) -> Result<Vec<i32>> {
    let mut threads = Vec::new();
    for entry in fs::read_dir("/proc/self/task")? {
        // A thread may have ended since it was listed.
        let Ok(status) = fs::read_to_string(entry?.path().join("status")) else { continue };
        // The last number is the one that holds in our own namespace.
        let field =
            |name| status_field(&status, name).and_then(|values| values.split_whitespace().last()).context(name);
        let is_confined = u64::from_str_radix(field("CapPrm")?, 16)? & !kept.bits() == 0
            && field("NoNewPrivs").ok() != Some("0")
            && field("Uid")?.parse() == Ok(geteuid().as_raw());
        if !is_confined {
            threads.push(field("NSpid").or(field("Pid"))?.parse()?);
        }
    }
    Ok(threads)
}

/// The value of a line such as `CapEff:  0000` in a file of /proc.
pub fn status_field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
}
