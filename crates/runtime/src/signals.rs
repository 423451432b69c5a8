//! SIGINT and SIGTERM stop a run cleanly. A second one ends the process at once.
//! SIGHUP reloads the rules, and does nothing if there are none.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use flowcache_io::output::{messages, stall};
use log::error;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;
use signal_hook::low_level::pipe;

const ROUND: Duration = Duration::from_millis(100);
/// How many rounds a run that was told to stop waits for one write. Rounds are counted, and not time, so that a
/// suspended process is not mistaken for a stalled one.
const STALL: u32 = 30;

/// Until this is called, either signal ends the process, which has nothing to lose yet.
pub fn stop_flag() -> Result<Arc<AtomicBool>> {
    let register = || {
        let (stop, (mut signalled, signaller)) = (Arc::new(AtomicBool::new(false)), UnixStream::pair()?);
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, stop.clone())?;
            pipe::register(signal, signaller.try_clone()?)?;
            flag::register(signal, stop.clone())?;
        }
        thread::Builder::new()
            .name("stop".into())
            .spawn(move || signalled.read_exact(&mut [0]).map(|()| exit_at_stall()))?;
        anyhow::Ok(stop)
    };
    register().context("cannot handle signals")
}

fn exit_at_stall() {
    let (mut last, mut rounds) = (None, 0);
    loop {
        thread::sleep(ROUND);
        let wait = stall::longest_wait();
        rounds = if wait.is_some() && wait == last { rounds + 1 } else { 0 };
        last = wait;
        if let Some((_, output)) = last.as_ref().filter(|_| rounds == STALL) {
            // Standard error may be what has stalled.
            messages::stop_waiting();
            error!("cannot write {output}: it had stalled, or was too slow, after the signal to stop");
            std::process::exit(1);
        }
    }
}

/// A flag that each of these signals sets.
pub fn flag_of(signals: &[i32]) -> Result<Arc<AtomicBool>> {
    let is_set = Arc::new(AtomicBool::new(false));
    for &signal in signals {
        flag::register(signal, is_set.clone()).context("cannot handle signals")?;
    }
    Ok(is_set)
}

/// A run calls this before anything else. From then on SIGHUP cannot kill it, and one that comes while the rules
/// are being read has them read again.
pub fn reload_flag() -> Result<Arc<AtomicBool>> {
    static RELOAD: OnceLock<Arc<AtomicBool>> = OnceLock::new();
    if RELOAD.set(Arc::default()).is_ok() {
        flag::register(SIGHUP, RELOAD.wait().clone()).context("cannot handle signals")?;
    }
    Ok(RELOAD.wait().clone())
}
