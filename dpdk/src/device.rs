//! Ethernet devices: found, then started, then closed when the last handle goes.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::{EINVAL, Error, Result, c_string, check};
use crate::queue::Queue;
use crate::{Eal, Memory, Pool, RxQueue, TxQueue};

const ENOTSUP: i32 = 95;

/// Drivers that copy frames with the CPU, and so can use [`Memory::Plain`].
const COPYING_DRIVERS: [&str; 5] = ["net_af_packet", "net_null", "net_pcap", "net_ring", "net_tap"];

/// The ports that have a [`Device`].
static CLAIMED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

/// What a device says that it can do.
#[derive(Clone, Debug, Default)]
pub struct Info {
    pub driver: String,
    pub numa_node: Option<u32>,
    pub max_rx_queues: u16,
    pub max_tx_queues: u16,
    /// The largest MTU, if the device can receive and transmit chained frames.
    pub chained_mtu: Option<u16>,
    /// Whether it offers RSS on IP addresses.
    pub hashes_addresses: bool,
    pub rss_key_len: u8,
    pub rss_table_len: u16,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub pool: Pool,
    pub rx_queues: u16,
    pub tx_queues: u16,
    /// The length of each queue, which the device may adjust.
    pub descriptors: u16,
    /// Takes frames up to this MTU, chaining those that outgrow an mbuf.
    pub jumbo_mtu: Option<u16>,
    /// Spreads frames over the queues by their IP addresses.
    pub rss_key: Option<Vec<u8>>,
}

/// A device that has not started yet.
#[derive(Debug)]
pub struct Device {
    eal: Eal,
    port: u16,
    started: bool,
    /// Drivers keep the key's address.
    rss_key: Option<Vec<u8>>,
}

impl Device {
    /// Whether the virtual device of this name works with [`Memory::Plain`].
    pub fn copies_frames(name: &str) -> bool {
        COPYING_DRIVERS.iter().any(|driver| name.starts_with(driver))
    }

    /// Makes a virtual device from its name and arguments, such as `net_null0,size=64`.
    pub fn create(eal: Eal, devargs: &str) -> Result<Self> {
        let text = c_string(devargs)?;
        let control = eal.control();
        // SAFETY: the EAL is running, and DPDK copies the string.
        check(unsafe { dpdk_sys::rte_dev_probe(text.as_ptr()) })?;
        drop(control);
        Self::find(eal, devargs.split(',').next().unwrap_or_default())
    }

    /// Takes a device that the EAL already has, by its name or PCI address.
    pub fn find(eal: Eal, name: &str) -> Result<Self> {
        let name = c_string(name)?;
        let _control = eal.control();
        // SAFETY: the EAL is running, and the string outlives the call.
        let port = check(unsafe { dpdk_sys::fc_port_find(name.as_ptr()) })? as u16;
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        if claimed.contains(&port) {
            return Err(Error::new(EINVAL, "the device is already in use"));
        }
        claimed.push(port);
        Ok(Self { eal, port, started: false, rss_key: None })
    }

    pub fn info(&self) -> Result<Info> {
        let mut info = MaybeUninit::uninit();
        let _control = self.eal.control();
        // SAFETY: on success the shim has filled `info`, and `driver` is a static string.
        let (driver, info) = unsafe {
            check(dpdk_sys::fc_port_info(self.port, info.as_mut_ptr()))?;
            let info = info.assume_init();
            (CStr::from_ptr(info.driver).to_string_lossy().into_owned(), info)
        };
        Ok(Info {
            driver,
            numa_node: info.socket.try_into().ok(),
            max_rx_queues: info.max_rx_queues,
            max_tx_queues: info.max_tx_queues,
            chained_mtu: info.chains.then_some(info.max_mtu),
            hashes_addresses: info.hashes_addresses,
            rss_key_len: info.rss_key_len,
            rss_table_len: info.rss_table_len,
        })
    }

    /// Starts the device in promiscuous mode, and gives out its queues.
    pub fn start(mut self, setup: Setup) -> Result<(Running, Vec<RxQueue>, Vec<TxQueue>)> {
        if setup.pool.memory == Memory::Plain && !Self::copies_frames(&self.info()?.driver) {
            return Err(Error::new(EINVAL, "this driver needs a pool in the EAL's memory"));
        }
        self.rss_key = setup.rss_key;
        let raw = dpdk_sys::PortSetup {
            pool: setup.pool.raw,
            rss_key: self.rss_key.as_ref().map_or(std::ptr::null(), Vec::as_ptr),
            rss_key_len: self.rss_key.as_ref().map_or(0, |key| key.len() as u8),
            rx_queues: setup.rx_queues,
            tx_queues: setup.tx_queues,
            descriptors: setup.descriptors,
            jumbo_mtu: setup.jumbo_mtu.unwrap_or(0),
        };
        self.configure_and_start(&raw)?;
        let port = self.port;
        let running = Running(Arc::new(self));
        let queue = |index| Queue { port, index, _device: running.clone() };
        let rx = (0..setup.rx_queues).map(queue).map(RxQueue).collect();
        let tx = (0..setup.tx_queues).map(queue).map(TxQueue).collect();
        Ok((running, rx, tx))
    }

    fn configure_and_start(&mut self, setup: &dpdk_sys::PortSetup) -> Result<()> {
        let _control = self.eal.control();
        // SAFETY: the port is ours and has no queues yet. The pool and the key outlive it.
        unsafe {
            check(dpdk_sys::fc_port_configure(self.port, setup))?;
            check(dpdk_sys::rte_eth_dev_start(self.port))?;
        }
        self.started = true;
        // SAFETY: the port is ours.
        let result = unsafe { dpdk_sys::rte_eth_promiscuous_enable(self.port) };
        // A device with no such mode has no address filter either.
        check(if result == -ENOTSUP { 0 } else { result }).map(drop)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _control = self.eal.control();
        // SAFETY: every queue holds the device, so none is left to use the port.
        unsafe {
            if self.started {
                dpdk_sys::rte_eth_dev_stop(self.port);
            }
            dpdk_sys::rte_eth_dev_close(self.port);
        }
        CLAIMED.lock().unwrap_or_else(PoisonError::into_inner).retain(|&port| port != self.port);
    }
}

/// A handle to a started device.
#[derive(Clone, Debug)]
pub struct Running(Arc<Device>);

impl Running {
    /// Sets the queue for each value of the RSS hash's low bits.
    pub fn set_rss_table(&self, queues: &[u16]) -> Result<()> {
        let len = u16::try_from(queues.len()).map_err(|_| Error::new(EINVAL, "the RSS table is too long"))?;
        let _control = self.0.eal.control();
        // SAFETY: the shim reads `len` entries, and DPDK checks each against the device's queues.
        check(unsafe { dpdk_sys::fc_port_set_rss_table(self.0.port, queues.as_ptr(), len) }).map(drop)
    }

    /// Frames that the device says it missed, found damaged or failed to send.
    pub fn dropped(&self) -> u64 {
        let _control = self.0.eal.control();
        // SAFETY: the port is open, and its counters may be read while its queues run.
        unsafe { dpdk_sys::fc_port_dropped(self.0.port) }
    }
}

/// The MTU of a kernel interface, or `None` if this network namespace has none of that name.
pub fn interface_mtu(name: &str) -> Option<u32> {
    let name = c_string(name).ok()?;
    // SAFETY: the string outlives the call.
    unsafe { dpdk_sys::fc_interface_mtu(name.as_ptr()) }.try_into().ok()
}
