//! Has `nft` list Linux's ruleset, since only it can turn the kernel's bytecode back into rules.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::Builder;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flowcache_rules::MAX_TEXT;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::ip_versions;

const ROUND: Duration = Duration::from_millis(100);
const LONGEST_COMPLAINT: u64 = 1 << 20;
/// Earlier ones write a match that they cannot translate as a comment.
const OLDEST: [u32; 3] = [1, 0, 6];

pub struct Nft(PathBuf);

impl Nft {
    pub fn find() -> Result<Self> {
        let found = crate::programs::find("nft");
        let nft =
            found.context("a gateway reads Linux's ruleset with nft, which is not installed: it is in `nftables`")?;
        let about =
            Command::new(&nft).arg("--version").output().with_context(|| format!("cannot run {}", nft.display()))?;
        let about = String::from_utf8_lossy(&about.stdout);
        let version =
            about.split(|letter: char| !letter.is_ascii_digit()).filter_map(|number| number.parse::<u32>().ok());
        ensure!(
            version.take(3).ge(OLDEST),
            "a gateway needs nft 1.0.6 or later, which lists every rule of iptables-nft, but this is {:.64}",
            about.trim()
        );
        Ok(Self(nft))
    }

    /// Just enough of it for the compiler to refuse one that is too long. It asks `goes_on` now and then.
    pub fn list_ruleset(&self, goes_on: &dyn Fn() -> bool) -> Result<Vec<u8>> {
        let listing = self.list(&["--handle"], goes_on)?;
        if !ip_versions::may_be_hidden(&listing) {
            return Ok(listing);
        }
        let bytecode = self.list(&["--terse", "--debug=netlink"], goes_on)?;
        ensure!(bytecode.len() <= MAX_TEXT, "the ruleset's bytecode is longer than {MAX_TEXT} bytes");
        Ok(ip_versions::restore(&listing, &bytecode))
    }

    fn list(&self, flags: &[&str], goes_on: &dyn Fn() -> bool) -> Result<Vec<u8>> {
        pass_on(CapabilitySet::NET_ADMIN);
        let mut command = Command::new(&self.0);
        // In a group of its own, Ctrl-C does not make it fail. In UTC, it lists times as the kernel has them.
        command.args(flags).args(["list", "ruleset"]).env_clear().env("TZ", "UTC").process_group(0);
        let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot run {}", self.0.display()))?;
        let (stdout, stderr) = child.stdout.take().zip(child.stderr.take()).expect("both are piped");
        let (mut text, mut complaint) = (Vec::new(), Vec::new());
        let (sender, ended) = mpsc::channel();
        let read = std::thread::scope(|scope| {
            let read_complaint = || {
                let mut stderr = stderr.take(LONGEST_COMPLAINT);
                stderr.read_to_end(&mut complaint).and(std::io::copy(stderr.get_mut(), &mut std::io::sink()))
            };
            Builder::new().spawn_scoped(scope, read_complaint)?;
            let read_text = || { sender }.send({ stdout }.take(MAX_TEXT as u64 + 1).read_to_end(&mut text));
            Builder::new().spawn_scoped(scope, read_text)?;
            loop {
                match ended.recv_timeout(ROUND) {
                    Err(RecvTimeoutError::Timeout) if goes_on() => {}
                    Err(RecvTimeoutError::Timeout) => child.kill()?,
                    read => break read.map_err(std::io::Error::other)?,
                }
            }
        });
        let status = child.wait()?;
        // nft leaves out an expression that it does not know, and says so only here.
        let complaint = String::from_utf8_lossy(&complaint);
        let complaint = complaint.lines().find(|line| !line.is_empty() && !line.starts_with("# Warning: "));
        ensure!(
            read? > MAX_TEXT || status.success() && complaint.is_none(),
            "`nft list ruleset` failed ({status}): {:.200}",
            complaint.unwrap_or_default()
        );
        Ok(text)
    }
}

/// Lets the programs that this thread starts keep a capability, which only root's do by themselves.
fn pass_on(capability: CapabilitySet) {
    // If it cannot be done, nft says what it lacks.
    let _ = thread::capabilities(None)
        .and_then(|sets| thread::set_capabilities(None, CapabilitySets { inheritable: capability, ..sets }))
        .and_then(|()| thread::configure_capability_in_ambient_set(capability, true));
}
