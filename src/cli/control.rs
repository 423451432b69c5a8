//! The control socket's flags and configuration, at both of its ends.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use log::warn;
use serde::Deserialize;

use super::dataplane::set;
use crate::runtime::control::{Client, Socket};
use crate::runtime::privileges::Privileges;
use crate::runtime::{Mode, Service};

#[derive(clap::Args)]
#[group(id = "control-socket")]
pub struct Flags {
    /// Let `ctl` and `top` in by a socket here [default: for `run`, one that they find; for a replay, none]
    #[arg(long, value_name = "PATH", help_heading = "Control")]
    control: Option<PathBuf>,
    /// Open no control socket
    #[arg(long, conflicts_with = "control", help_heading = "Control")]
    no_control: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Section {
    pub socket: Option<PathBuf>,
    enabled: Option<bool>,
}

impl Flags {
    pub fn apply(&self, section: &mut Section) {
        set(&mut section.socket, self.control.clone());
        set(&mut section.enabled, (self.no_control || self.control.is_some()).then_some(!self.no_control));
    }
}

impl Section {
    /// Makes the folder of a live run's default socket, which a user other than root cannot.
    pub fn prepare(&self, privileges: &Privileges) {
        if privileges.has_changed_user() && self.socket.is_none() && self.enabled != Some(false) {
            // If it fails, so does `open`, which warns.
            let _ = privileges.open_devices(Socket::make_folder_for_changed_user);
        }
    }

    pub fn open(&self, mode: Mode) -> Result<Option<Box<dyn Service>>> {
        let socket = match &self.socket {
            _ if self.enabled == Some(false) => None,
            Some(path) => Some(Socket::bind(path)?),
            None if mode.is_live() => Socket::bind_by_default()
                .inspect_err(|error| warn!("`ctl` and `top` need --control PATH here: {error:#}"))
                .ok(),
            None => None,
        };
        Ok(socket.map(|socket| Box::new(socket) as _))
    }
}

/// Which flowcache a client talks to.
#[derive(clap::Args)]
pub struct Target {
    /// The socket that flowcache listens on [default: /run/flowcache/control.sock, or else that of the only `run`]
    #[arg(long, value_name = "PATH", global = true)]
    control: Option<PathBuf>,
}

impl Target {
    pub fn connect(&self, timeout: Option<Duration>) -> Result<Client> {
        Client::connect(self.control.as_deref(), timeout)
    }
}
