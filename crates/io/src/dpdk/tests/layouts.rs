//! The layouts of real drivers, by what their `dev_infos_get` reports in DPDK 22.11. Where that depends on the board or
//! the hypervisor, the figure is a usual one.

use dpdk::Info;

use crate::device::sizing::{self, STANDARD_ROOM};
use crate::dpdk::layout::{Layout, Wanted};

const IPV4: u64 = 1 << 2;
const IPV6: u64 = 1 << 8;
const IP: u64 = IPV4 | IPV6;
const FRAGMENTS: u64 = 1 << 3 | 1 << 9;
const TCP: u64 = 1 << 4 | 1 << 10;
const UDP: u64 = 1 << 5 | 1 << 11;
const SCTP: u64 = 1 << 6 | 1 << 12;
const OTHER: u64 = 1 << 7 | 1 << 13;
const L2: u64 = 1 << 14;
const IPV6_EX: u64 = 1 << 15;
const PORTS_EX: u64 = 1 << 16 | 1 << 17;
const ESP: u64 = 1 << 27;
const ONE_SIDE: u64 = 0xf << 60;

const BY_PROTOCOL: u64 = FRAGMENTS | TCP | UDP | SCTP | OTHER;
const MICROSOFT: u64 = IP | TCP | UDP | IPV6_EX | PORTS_EX;
const MLX5: u64 = MICROSOFT | FRAGMENTS | OTHER | ESP | ONE_SIDE;

/// A driver, its queues, its RSS types and table, and its largest MTU. Then the pairs for 2, 3 and 8 workers, and the
/// RSS types to ask for.
type Row = (&'static str, u16, u64, u16, u16, [u16; 3], u64);

const NICS: [Row; 13] = [
    ("net_i40e", 320, IPV4 | BY_PROTOCOL | L2, 512, 9702, [2, 4, 8], IPV4 | BY_PROTOCOL),
    ("net_ice", 256, IP | BY_PROTOCOL | L2, 512, 9702, [2, 4, 8], IP | FRAGMENTS | OTHER),
    // In safe mode.
    ("net_ice", 256, 0, 512, 9702, [1, 1, 1], 0),
    ("net_iavf", 256, IP | BY_PROTOCOL, 64, 9702, [2, 4, 8], IP | FRAGMENTS | OTHER),
    ("net_ixgbe", 64, MICROSOFT, 128, 15_854, [2, 4, 8], IP | IPV6_EX),
    ("net_ixgbe_vf", 4, MICROSOFT, 0, 9710, [2, 4, 4], IP | IPV6_EX),
    ("mlx5_pci", 1024, MLX5, 512, 9978, [2, 4, 8], IP | FRAGMENTS | OTHER | IPV6_EX),
    ("net_ena", 8, TCP | UDP, 128, 9216, [2, 4, 8], TCP | UDP),
    ("net_vmxnet3", 8, IP | TCP | UDP, 0, 9000, [2, 4, 8], IP),
    ("net_virtio", 3, MICROSOFT, 128, 9698, [2, 2, 2], IP | IPV6_EX),
    ("net_virtio", 4, 0, 0, 9698, [1, 1, 1], 0),
    ("net_e1000_igb", 16, MICROSOFT, 128, 16_361, [2, 4, 8], IP | IPV6_EX),
    ("net_e1000_em", 2, 0, 0, 16_110, [1, 1, 1], 0),
];

fn info(&(driver, queues, rss_types, rss_table_len, max_mtu, ..): &Row) -> Info {
    let driver = std::array::from_fn(|at| driver.as_bytes().get(at).copied().unwrap_or(0));
    let (max_rx_queues, max_tx_queues) = (queues, queues);
    Info {
        driver,
        rss_types,
        numa_node: 0,
        max_rx_queues,
        max_tx_queues,
        mtu: 1500,
        max_mtu,
        rss_table_len,
        chains: true,
    }
}

fn wanted(workers: u16) -> Wanted {
    Wanted { workers, trust_queues: false, mtu: None, room: STANDARD_ROOM }
}

#[test]
fn nics_get_the_queues_and_the_hash_that_their_drivers_serve() {
    for row @ (driver, .., pairs, types) in NICS {
        let alone = Layout { rx_queues: 1, tx_queues: 1, rss: None, mtu: 1500, chains: false };
        assert_eq!(Layout::new(&info(&row), wanted(1)).unwrap(), alone, "{driver}");
        for (workers, pairs) in [2, 3, 8].into_iter().zip(pairs) {
            let Layout { rx_queues, tx_queues, rss, .. } = Layout::new(&info(&row), wanted(workers)).unwrap();
            assert_eq!((rx_queues, tx_queues, rss.map_or(0, |hash| hash.types)), (pairs, pairs, types), "{driver}");
            let hashes_ports = rss.is_some_and(|hash| !hash.is_by_addresses());
            assert_eq!(hashes_ports, ["net_i40e", "net_ena"].contains(&driver));
        }
    }
}

#[test]
fn a_nic_keeps_its_mtu_and_chains_only_what_outgrows_an_mbuf() {
    let frames = |info: &Info, mtu: Option<u16>| {
        let layout = Layout::new(info, Wanted { mtu, room: sizing::room(mtu.unwrap_or(0)), ..wanted(1) });
        layout.map(|layout| (layout.mtu, layout.chains)).map_err(|error| error.to_string())
    };
    for info in NICS.iter().map(info) {
        assert_eq!(frames(&info, Some(9000)), Ok((9000, info.driver() == "net_e1000_em")));
        assert_eq!(frames(&info, Some(8000)), Ok((8000, false)));
        assert_eq!(frames(&info, Some(16_320)).is_ok(), info.max_mtu >= 16_320);
        // As for mlx5, whose MTU is that of the kernel's interface.
        assert_eq!(frames(&Info { mtu: 9000, ..info.clone() }, None), Ok((9000, true)));
        assert!(frames(&Info { mtu: 9000, chains: false, ..info.clone() }, None).unwrap_err().contains("--mtu"));
        assert_eq!(frames(&Info { max_mtu: 1460, ..info }, None), Ok((1460, false)));
    }
}

#[test]
fn virtual_devices_get_the_queues_that_they_serve() {
    for (driver, queues, types, workers, trust_queues, expected) in [
        ("net_null", 64, MICROSOFT, 4, false, Some((1, 4))),
        ("net_null", 64, MICROSOFT, 3, true, Some((3, 3))),
        ("net_tap", 16, MICROSOFT, 4, false, Some((1, 1))),
        ("net_ring", 16, 0, 4, false, Some((1, 1))),
        ("net_pcap", 2, 0, 1, false, Some((2, 2))),
        ("net_pcap", 1, 0, 2, true, None),
    ] {
        let info = info(&(driver, queues, types, 128, 1500, [0; 3], 0));
        let layout = Layout::new(&info, Wanted { trust_queues, ..wanted(workers) }).ok();
        assert_eq!(layout.map(|layout| (layout.rx_queues, layout.tx_queues)), expected, "{driver}");
        assert_eq!(layout.and_then(|layout| layout.rss), None);
    }
}
