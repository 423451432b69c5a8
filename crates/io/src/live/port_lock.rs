//! Keeps two runs from forwarding through one interface, where each would let pass what the other drops.
//!
//! A lock is a socket with an abstract name. Such a name belongs to one network namespace, as an interface does,
//! and it ends with its process however that ends.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result, bail};
use rustix::net::netdevice::name_to_index;

use crate::device::kind::{Kind, interfaces};
use crate::device::options::Options;

/// The locks last until this is dropped.
#[derive(Default)]
pub struct PortLocks(HashMap<String, UnixDatagram>);

impl PortLocks {
    /// Takes those that the run needs and does not have yet. An interface that does not exist has none.
    pub fn take(&mut self, options: &Options) -> Result<()> {
        for port in options.ports.iter().filter(|_| options.forwards()) {
            if let Ok(Kind::Pci(address)) = Kind::read(port) {
                self.bind(format!("flowcache/pci/{address}"), &address)?;
            }
            for name in interfaces(port) {
                // An interface may have several names, but has one index.
                if let Ok(index) = name_to_index(UnixDatagram::unbound()?, &name) {
                    self.bind(format!("flowcache/interface/{index}"), &name)?;
                }
            }
        }
        Ok(())
    }

    fn bind(&mut self, key: String, device: &str) -> Result<()> {
        if self.0.contains_key(&key) {
            return Ok(());
        }
        let socket = match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&key)?) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => bail!(
                "cannot forward through {device}: another flowcache is using it. \
                 Stop that one (`ss -xap | grep @{key}` finds it), or only watch with --passive"
            ),
            bound => bound.with_context(|| format!("cannot lock {device}"))?,
        };
        self.0.insert(key, socket);
        Ok(())
    }
}
