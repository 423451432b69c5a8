//! Ethernet devices: found, then started, then closed when the last handle goes.

use std::ffi::c_int;
use std::io::Result;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::{c_string, check, check_after, invalid};
use crate::{Counters, Eal, Failure, Info, Memory, Pool};

/// Drivers that copy frames with the CPU, and so can use [`Memory::Plain`].
const COPYING_DRIVERS: [&str; 4] = ["net_null", "net_pcap", "net_ring", "net_tap"];

/// It can too, as the kernel maps that memory for the device.
const AF_XDP: &str = "net_af_xdp";

/// Other drivers that follow a chain of mbufs without being set up for it.
const CHAINING_DRIVERS: [&str; 2] = ["net_memif", "net_vhost"];

/// The ports that have a [`Device`].
static CLAIMED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

#[derive(Clone, Debug)]
pub struct Setup {
    pub pool: Pool,
    pub rx_queues: u16,
    pub tx_queues: u16,
    /// The length of each queue, which the device may adjust.
    pub descriptors: u16,
    /// `None` is the standard one.
    pub mtu: Option<u16>,
    /// Chains frames that outgrow an mbuf.
    pub chains: bool,
    pub rss: Option<Rss>,
}

/// How frames are spread over the receive queues.
#[derive(Clone, Copy, Debug)]
pub struct Rss {
    /// Some of those that the device offers.
    pub types: u64,
    /// Repeated, to whatever length the driver reads. Not every driver says which that is.
    pub key: [u8; 2],
}

impl Setup {
    /// Pairs of queues for standard frames, with no RSS.
    pub fn new(pool: Pool, queues: u16, descriptors: u16) -> Self {
        let (rx_queues, tx_queues) = (queues, queues);
        Self { pool, rx_queues, tx_queues, descriptors, mtu: None, chains: false, rss: None }
    }
}

/// A device that has not started yet.
#[derive(Debug)]
pub struct Device {
    eal: Eal,
    pub(crate) port: u16,
    started: bool,
    /// Drivers keep the key's address.
    rss_key: Option<Vec<u8>>,
    pub(crate) sends_chains: bool,
    /// What the queues have freed, which the driver's own counters do not show.
    pub(crate) unsound_frames: AtomicU64,
    pub(crate) unsent_chains: AtomicU64,
}

impl Device {
    /// Whether the virtual device of this name works with [`Memory::Plain`].
    pub fn takes_plain_memory(name: &str) -> bool {
        COPYING_DRIVERS.iter().chain([&AF_XDP]).any(|driver| name.starts_with(driver))
    }

    /// Makes a virtual device from its name and arguments, such as `net_null0,size=64`.
    pub fn create(eal: Eal, devargs: &str) -> Result<Self> {
        let name = devargs.split(',').next().unwrap_or_default();
        let (text, c_name, control) = (c_string(devargs)?, c_string(name)?, eal.control());
        // SAFETY: the EAL is running, and DPDK copies the strings.
        unsafe {
            // A second probe would change the arguments on record, and not those that the driver goes by.
            if dpdk_sys::rte_eth_dev_get_port_by_name(c_name.as_ptr(), &mut 0) != 0 {
                check(dpdk_sys::rte_dev_probe(text.as_ptr()))?;
            }
        }
        drop(control);
        Self::find(eal, name)
    }

    /// Takes a device that the EAL already has, by its name or PCI address.
    pub fn find(eal: Eal, name: &str) -> Result<Self> {
        let name = c_string(name)?;
        let _control = eal.control();
        // SAFETY: the EAL is running, and the string outlives the call.
        let port = unsafe { dpdk_sys::fc_port_find(name.as_ptr()) };
        // The EAL starts even if it cannot probe a device, and only logs why.
        let port = check_after(&eal.start_log(), port)? as u16;
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        if claimed.contains(&port) {
            return Err(invalid("the device is already in use"));
        }
        claimed.push(port);
        let (unsound_frames, unsent_chains) = Default::default();
        Ok(Self { eal, port, started: false, rss_key: None, sends_chains: false, unsound_frames, unsent_chains })
    }

    pub fn info(&self) -> Result<Info> {
        let (mut info, _control) = (Info::default(), self.eal.control());
        // SAFETY: the port is ours, and the shim writes only an `Info`.
        check(unsafe { dpdk_sys::fc_port_info(self.port, &mut info) }).map(|_| info)
    }

    pub(crate) fn run(mut self, setup: Setup) -> Result<Running> {
        let info = self.info()?;
        let driver = info.driver();
        if setup.pool.memory == Memory::Plain && !Self::takes_plain_memory(driver) {
            return Err(invalid("this driver needs a pool in the EAL's memory"));
        }
        let (len, room) = (self.unchecked_copy_len(), setup.pool.room);
        if len > room.into() {
            return Err(invalid(&format!("its frames of {len} bytes do not fit an mbuf of {room}")));
        }
        self.sends_chains = setup.chains || COPYING_DRIVERS.contains(&driver) || CHAINING_DRIVERS.contains(&driver);
        self.rss_key = setup.rss.map(|rss| rss.key.repeat(128));
        let raw = dpdk_sys::PortSetup {
            pool: setup.pool.raw,
            rss_key: self.rss_key.as_ref().map_or(std::ptr::null(), Vec::as_ptr),
            rss_types: setup.rss.map_or(0, |rss| rss.types),
            rx_queues: setup.rx_queues,
            tx_queues: setup.tx_queues,
            descriptors: setup.descriptors,
            mtu: setup.mtu.unwrap_or(0),
            chains: setup.chains,
        };
        self.configure_and_start(&raw)?;
        Ok(Running(Arc::new(self)))
    }

    /// Such a copy would overrun an mbuf before any queue could look at it.
    fn unchecked_copy_len(&self) -> u32 {
        let _control = self.eal.control();
        // SAFETY: the port is ours, and the shim only reads its arguments.
        unsafe { dpdk_sys::fc_port_unchecked_copy_len(self.port) }
    }

    fn configure_and_start(&mut self, setup: &dpdk_sys::PortSetup) -> Result<()> {
        let _control = self.eal.control();
        // SAFETY: the port is ours and has no queues yet. The pool and the key outlive it.
        unsafe {
            check(dpdk_sys::fc_port_configure(self.port, setup))?;
            check(dpdk_sys::rte_eth_dev_start(self.port))?;
        }
        self.started = true;
        Ok(())
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // Closing detaches any XDP program, even somebody else's that kept the device from starting.
        let must_close = self.started || !self.info().is_ok_and(|info| info.driver() == AF_XDP);
        let _control = self.eal.control();
        // SAFETY: every queue holds the device, so none is left to use the port.
        unsafe {
            if self.started {
                dpdk_sys::rte_eth_dev_stop(self.port);
            }
            if must_close {
                dpdk_sys::rte_eth_dev_close(self.port);
            }
        }
        CLAIMED.lock().unwrap_or_else(PoisonError::into_inner).retain(|&port| port != self.port);
    }
}

/// A handle to a started device.
#[derive(Clone, Debug)]
pub struct Running(pub(crate) Arc<Device>);

impl Running {
    /// Sets the queue for each value of the RSS hash's low bits.
    pub fn set_rss_table(&self, queues: &[u16]) -> Result<()> {
        let len = u16::try_from(queues.len()).map_err(|_| invalid("the RSS table is too long"))?;
        let _control = self.0.eal.control();
        // SAFETY: the shim reads `len` entries, and DPDK checks each against the device's queues.
        check(unsafe { dpdk_sys::fc_port_set_rss_table(self.0.port, queues.as_ptr(), len) }).map(drop)
    }

    pub fn counters(&self) -> Result<Counters> {
        let (mut counters, _control) = (Counters::default(), self.0.eal.control());
        // SAFETY: the port is open, and its counters may be read while its queues run.
        check(unsafe { dpdk_sys::fc_port_counters(self.0.port, &mut counters) })?;
        counters.receive_errors += self.0.unsound_frames.load(Relaxed);
        counters.transmit_errors += self.0.unsent_chains.load(Relaxed);
        Ok(counters)
    }

    pub fn failure(&self) -> Option<Failure> {
        // SAFETY: the port's number is valid, and the shim reads an atomic.
        let failure = unsafe { dpdk_sys::fc_port_failure(self.0.port) };
        [Failure::Reset, Failure::Removed].into_iter().find(|&kind| kind as u8 == failure)
    }

    /// Its MAC address, or zeros if it has none.
    pub fn address(&self) -> [u8; 6] {
        #[repr(align(2))]
        struct Address([u8; 6]);

        let (mut address, _control) = (Address([0; 6]), self.0.eal.control());
        // SAFETY: the port is open, and DPDK writes an `rte_ether_addr`, which has this size and alignment.
        unsafe { dpdk_sys::rte_eth_macaddr_get(self.0.port, &mut address.0) };
        address.0
    }

    pub fn has_link(&self) -> bool {
        let _control = self.0.eal.control();
        // SAFETY: the port is open, and its link may be read while its queues run.
        unsafe { dpdk_sys::fc_port_has_link(self.0.port) }
    }

    pub fn set_link(&self, up: bool) -> Result<()> {
        self.set(if up { dpdk_sys::rte_eth_dev_set_link_up } else { dpdk_sys::rte_eth_dev_set_link_down })
    }

    pub fn set_promiscuous(&self, on: bool) -> Result<()> {
        self.set(if on { dpdk_sys::rte_eth_promiscuous_enable } else { dpdk_sys::rte_eth_promiscuous_disable })
    }

    /// On many devices, promiscuous mode covers only unicast.
    pub fn accept_all_multicast(&self) -> Result<()> {
        self.set(dpdk_sys::rte_eth_allmulticast_enable)
    }

    fn set(&self, setter: unsafe extern "C" fn(u16) -> c_int) -> Result<()> {
        let _control = self.0.eal.control();
        // SAFETY: the port is open, and its queues stay valid whatever its link and its address filter do.
        check(unsafe { setter(self.0.port) }).map(drop)
    }
}
