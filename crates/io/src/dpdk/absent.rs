//! What stands for the replay through DPDK in a build without it.

use std::path::Path;

use anyhow::{Error, Result, anyhow};

use crate::port::Closing;

pub(crate) fn absent() -> Error {
    anyhow!(
        "this build of flowcache has no DPDK. Install it with `apt-get install libdpdk-dev pkg-config`, then build with \
         `cargo build --release --features dpdk`"
    )
}

pub fn installed_drivers(_root: &Path) -> Option<Vec<String>> {
    None
}

pub enum Rings {}

impl Rings {
    pub fn close<P>(self, _ports: Vec<P>) -> Result<Closing> {
        match self {}
    }
}

pub fn wrap<P>(_inner: Vec<P>) -> Result<(Vec<P>, Rings)> {
    Err(absent())
}
