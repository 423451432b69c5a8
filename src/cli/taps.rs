//! `flowcache taps`: what a gateway leaves on the machine between its runs.

use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use anyhow::Result;
use flowcache_base::text::printable;
use flowcache_io::live::{Options, PortLocks};
use flowcache_io::tap::{self, Released};
use flowcache_runtime::notify;
use log::warn;

use super::flags::set_list;
use super::output::{bad_usage, print};
use crate::config::Config;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make the taps that `run --route` would, and take its interfaces from the kernel
    Make {
        /// A port, as `run` takes it
        #[arg(long = "port", value_name = "NAME=DEVICE")]
        ports: Vec<String>,
        /// Take the ports from this configuration. One that is not a gateway's needs no taps
        #[arg(long, value_name = "FILE", required_unless_present = "ports")]
        config: Option<PathBuf>,
    },
    /// Remove taps. A port that is an interface goes back to the kernel, with its name and its tap's addresses and routes
    Release {
        /// The ports to release [default: all]
        #[arg(value_name = "NAME")]
        ports: Vec<String>,
    },
}

/// Makes and opens the taps of a run, and names its interfaces as they are then called. systemd holds the taps open over
/// a restart, so that they keep their carrier, and with it their leases, neighbours and routing sessions.
pub fn open(options: &mut Options, mut inherited: Vec<(String, OwnedFd)>) -> Result<()> {
    let is_needed = |(name, tap): &mut (String, OwnedFd)| {
        options.routes && options.names.contains(name) && tap::is_attached(tap, name)
    };
    inherited.extract_if(.., |stored| !is_needed(stored)).for_each(|(name, _)| _ = notify::unstore(&name));
    if !options.routes {
        return Ok(());
    }
    options.ports = tap::make(&options.names, &options.ports)?;
    for name in &options.names {
        let stored = inherited.extract_if(.., |(stored, _)| stored == name).next();
        let tap = stored.map_or_else(|| tap::open(name), |(_, tap)| Ok(tap))?;
        if let Err(error) = notify::store(name, tap.as_fd()) {
            warn!("the tap {name} will lose its carrier in a restart, as the service manager cannot hold it: {error}");
        }
        options.taps.push(tap.into());
    }
    Ok(())
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Make { ports, config } => {
            let mut config = Config::load(config.as_deref())?;
            set_list(&mut config.live.ports, &ports);
            config.live.route |= !ports.is_empty();
            if !config.live.route {
                return Ok(());
            }
            let options = config.validate_gateway().and_then(|()| config.port_options()).map_err(bad_usage)?;
            let mut locks = PortLocks::default();
            // A wire must not lose its interfaces. If the taps are there, whoever holds these is the gateway itself.
            locks.take(&options).or_else(|error| if tap::are_made(&options.names)? { Ok(()) } else { Err(error) })?;
            tap::make(&options.names, &options.ports).map(drop)
        }
        Command::Release { ports } => {
            let describe = |Released { port, interface }| {
                let back = interface.map_or(String::new(), |name| format!("; Linux has {name} again"));
                printable(&format!("removed the tap {port}{back}")) + "\n"
            };
            print(tap::release(&ports)?.into_iter().map(describe).collect::<String>())
        }
    }
}
