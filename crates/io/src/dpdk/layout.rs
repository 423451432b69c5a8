//! A device's queues, RSS and MTU, from what it reports.
//!
//! What drivers report promises less than it seems to, so the layout keeps to what all of them serve:
//!
//! - Queues come in pairs. A virtio device receives on every pair that transmits.
//! - Only a device with RSS gets several pairs. An e1000 reports two, and has one.
//! - The pairs are a power of two, as ixgbevf and vmxnet3 demand. The RSS table leaves those without a worker empty.

use anyhow::{Result, ensure};
use dpdk::{Info, rss_types};

use crate::device::options::MTUS;
use crate::device::sizing;

/// Their arguments fix the number of queues, and frames may arrive on any, so all must be polled.
const FIXED_QUEUES: [&str; 2] = ["net_af_xdp", "net_pcap"];
/// They offer RSS, but do not hash as they are told.
const FALSE_RSS: [&str; 2] = ["net_null", "net_tap"];
/// It discards frames on any queue, so each worker can have its own.
const SINK: &str = "net_null";
/// It fills only a power of two of an mbuf's bytes, and then chains frames unasked.
const ROUNDS_ROOM_DOWN: &str = "net_e1000_em";
/// What to take the RSS table's length for, if the driver does not say before it starts.
const UNREPORTED_TABLE_LEN: u16 = 64;

/// What a run asks of each device.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub workers: u16,
    pub trust_queues: bool,
    pub mtu: Option<u16>,
    /// The bytes of an mbuf.
    pub room: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub rss: Option<RssHash>,
    pub mtu: u16,
    /// Whether its frames can outgrow an mbuf. Chains cost Intel's vector transmit, and most of mlx5's ring.
    pub chains: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RssHash {
    pub types: u64,
    pub table_len: u16,
}

impl Layout {
    pub fn new(info: &Info, wanted: Wanted) -> Result<Self> {
        let Wanted { workers, trust_queues, .. } = wanted;
        let (driver, most_pairs) = (info.driver(), info.max_rx_queues.min(info.max_tx_queues));
        ensure!(
            info.max_rx_queues >= workers || !trust_queues,
            "trusting the queues takes one for each of the {workers} workers, and it has {}",
            info.max_rx_queues
        );
        let rss = RssHash::new(info).filter(|hash| workers > 1 && most_pairs > 1 && hash.table_len >= workers);
        let pairs = match rss {
            _ if trust_queues => workers,
            Some(_) => workers.next_power_of_two().min(1 << most_pairs.ilog2()),
            None => 1,
        };
        let (rx_queues, tx_queues) = match driver {
            _ if FIXED_QUEUES.contains(&driver) => (info.max_rx_queues, info.max_tx_queues),
            SINK => (pairs, workers.min(info.max_tx_queues)),
            _ => (pairs, pairs.min(info.max_tx_queues)),
        };

        let mtu = wanted.mtu.unwrap_or(info.mtu.min(info.max_mtu));
        ensure!(mtu <= info.max_mtu, "its MTU can be at most {}", info.max_mtu);
        let room = if driver == ROUNDS_ROOM_DOWN { 1 << wanted.room.ilog2() } else { wanted.room };
        let chains = sizing::room(mtu.min(*MTUS.end())) > room;
        ensure!(!chains || info.chains, "its MTU of {mtu} does not fit an mbuf: give --mtu");
        Ok(Self { rx_queues, tx_queues, rss, mtu, chains })
    }
}

impl RssHash {
    fn new(info: &Info) -> Option<Self> {
        // Without a type for any IP packet, TCP and UDP are hashed only under their own types, and so with their ports.
        let has_any_ip = info.rss_types & rss_types::ANY_IP == rss_types::ANY_IP;
        let types = info.rss_types & (rss_types::ADDRESSES | if has_any_ip { 0 } else { rss_types::PORTS });
        let table_len = if info.rss_table_len.is_power_of_two() { info.rss_table_len } else { UNREPORTED_TABLE_LEN };
        (types != 0 && !FALSE_RSS.contains(&info.driver())).then_some(Self { types, table_len })
    }

    /// Whether it picks the worker that steering would. Otherwise it only shares the work of handing frames over.
    pub fn is_by_addresses(self) -> bool {
        self.types & rss_types::PORTS == 0
    }
}
