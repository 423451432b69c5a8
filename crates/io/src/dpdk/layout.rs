//! How many queues each device gets, from what it can do.

use anyhow::{Result, ensure};
use dpdk::Info;

/// Their arguments fix the number of queues, and frames may arrive on any, so all must be polled.
const FIXED_QUEUES: [&str; 2] = ["net_af_xdp", "net_pcap"];
/// They offer RSS, but do not hash as they are told.
const FALSE_RSS: [&str; 2] = ["net_null", "net_tap"];
/// Their queues come in pairs.
const PAIRED_QUEUES: [&str; 4] = ["net_tap", "net_memif", "net_vhost", "net_virtio_user"];
/// An IPv6 address pair and the hash's own width.
const MIN_RSS_KEY: u8 = 36;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub rss: bool,
}

impl Layout {
    pub fn new(info: &Info, workers: u16, trust_queues: bool) -> Result<Self> {
        let is = |drivers: &[&str]| drivers.contains(&info.driver());
        let enough_queues = info.max_rx_queues >= workers;
        ensure!(
            enough_queues || !trust_queues,
            "trusting the queues takes one for each of the {workers} workers, and it has {}",
            info.max_rx_queues
        );
        if is(&FIXED_QUEUES) {
            return Ok(Self { rx_queues: info.max_rx_queues, tx_queues: info.max_tx_queues, rss: false });
        }
        let has_rss = info.hashes_addresses
            && info.rss_key_len >= MIN_RSS_KEY
            && info.rss_table_len.is_power_of_two()
            && info.rss_table_len >= workers;
        let rss = workers > 1 && enough_queues && has_rss && !is(&FALSE_RSS);
        let rx_queues = if rss || trust_queues { workers } else { 1 };
        let tx_queues = if is(&PAIRED_QUEUES) { rx_queues } else { workers };
        Ok(Self { rx_queues, tx_queues: tx_queues.min(info.max_tx_queues), rss })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(driver: &str, queues: u16, workers: u16, trust_queues: bool) -> Option<(u16, u16, bool)> {
        let info = Info {
            driver: std::array::from_fn(|at| driver.as_bytes().get(at).copied().unwrap_or(0)),
            max_rx_queues: queues,
            max_tx_queues: queues,
            hashes_addresses: true,
            rss_key_len: 40,
            rss_table_len: 128,
            ..Info::default()
        };
        Layout::new(&info, workers, trust_queues).ok().map(|layout| (layout.rx_queues, layout.tx_queues, layout.rss))
    }

    #[test]
    fn queues_follow_the_driver_and_the_workers() {
        assert_eq!(layout("net_ixgbe", 64, 1, false), Some((1, 1, false)));
        assert_eq!(layout("net_ixgbe", 64, 4, false), Some((4, 4, true)));
        assert_eq!(layout("net_ixgbe", 2, 4, false), Some((1, 2, false)));
        assert_eq!(layout("net_null", 64, 4, false), Some((1, 4, false)));
        assert_eq!(layout("net_null", 64, 4, true), Some((4, 4, false)));
        assert_eq!(layout("net_tap", 16, 4, false), Some((1, 1, false)));
        assert_eq!(layout("net_pcap", 2, 1, false), Some((2, 2, false)));
        assert_eq!(layout("net_pcap", 1, 2, true), None);
    }
}
