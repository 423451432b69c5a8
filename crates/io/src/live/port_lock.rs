//! Keeps two runs from forwarding through one interface, where each would let pass what the other drops.
//! A monitor needs the lock too if it sets an MTU, or takes a NIC: opening that would reset it under the other run.
//!
//! A lock is a socket with an abstract name. Such a name belongs to one network namespace, as an interface does,
//! and it ends with its process however that ends.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result, bail};
use rustix::net::netdevice;

use crate::device::kind::{Kind, interfaces};
use crate::device::options::Options;

/// The locks last until this is dropped.
#[derive(Default)]
pub struct PortLocks(HashMap<String, UnixDatagram>);

impl PortLocks {
    /// Takes those that the run needs and does not have yet. An interface that does not exist has none.
    pub fn take(&mut self, options: &Options) -> Result<()> {
        for port in &options.ports {
            if let Ok(Kind::Pci(address)) = Kind::read(port) {
                self.bind(format!("flowcache/pci/{address}"), &address, "")?;
            }
        }
        if !options.forwards() && options.mtu.is_none() {
            return Ok(());
        }
        let socket = UnixDatagram::unbound()?;
        let names = options.ports.iter().flat_map(|port| interfaces(port));
        #[cfg(feature = "dpdk")]
        let names =
            names.chain(dpdk::Eal::interfaces().into_iter().flat_map(|index| netdevice::index_to_name(&socket, index)));
        for name in names {
            // An interface may have several names, but has one index.
            if let Ok(index) = netdevice::name_to_index(&socket, &name) {
                let other_way = ", or only watch, with --passive and without --mtu";
                self.bind(format!("flowcache/interface/{index}"), &name, other_way)?;
            }
        }
        Ok(())
    }

    fn bind(&mut self, key: String, device: &str, other_way: &str) -> Result<()> {
        if self.0.contains_key(&key) {
            return Ok(());
        }
        let socket = match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&key)?) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => bail!(
                "cannot take over {device}: another flowcache is using it. \
                 Stop that one (`ss -xap | grep @{key}` finds it){other_way}"
            ),
            bound => bound.with_context(|| format!("cannot lock {device}"))?,
        };
        self.0.insert(key, socket);
        Ok(())
    }
}
