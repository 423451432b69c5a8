//! SIGINT and SIGTERM stop a run cleanly. A second one ends the process at once.
//! SIGHUP reloads the rules, and does nothing if there are none.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::flag;

pub fn stop_flag() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, stop.clone())
            .and_then(|_| flag::register(signal, stop.clone()))
            .context("cannot handle signals")?;
    }
    // Unhandled, SIGHUP would kill a monitor and lose its open flows.
    reload_flag()?;
    Ok(stop)
}

/// For a program that has a terminal to put back before it ends.
pub fn quit_flag() -> Result<Arc<AtomicBool>> {
    let quit = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        flag::register(signal, quit.clone()).context("cannot handle signals")?;
    }
    Ok(quit)
}

pub(super) fn reload_flag() -> Result<Arc<AtomicBool>> {
    let reload = Arc::new(AtomicBool::new(false));
    flag::register(SIGHUP, reload.clone()).context("cannot handle signals")?;
    Ok(reload)
}
