//! Raw bindings to DPDK. `rte_*` are DPDK's own functions, and `fc_*` are those of shim.c.
//! A `c_int` result is a negative errno on failure.
#![allow(unsafe_code)]
#![no_std]

use core::ffi::{c_char, c_int, c_uint};
use core::mem::offset_of;

/// The start of `struct rte_mbuf`. The shim asserts the same offsets against DPDK's header.
#[repr(C)]
pub struct Mbuf {
    pub buf_addr: *mut u8,
    _iova: u64,
    pub data_off: u16,
    _references: u16,
    pub nb_segs: u16,
    _port: u16,
    pub ol_flags: u64,
    _packet_type: u32,
    pub pkt_len: u32,
    pub data_len: u16,
    _tags_and_hash: [u16; 6],
    pub buf_len: u16,
}

const _: () = {
    assert!(offset_of!(Mbuf, buf_addr) == 0);
    assert!(offset_of!(Mbuf, data_off) == 16);
    assert!(offset_of!(Mbuf, nb_segs) == 20);
    assert!(offset_of!(Mbuf, ol_flags) == 24);
    assert!(offset_of!(Mbuf, pkt_len) == 36);
    assert!(offset_of!(Mbuf, data_len) == 40);
    assert!(offset_of!(Mbuf, buf_len) == 54);
};

pub const RX_VLAN_STRIPPED: u64 = 1 << 6;
pub const SOCKET_ID_ANY: c_int = -1;

/// Sets of RSS types, each of which is a kind of packet that a device can hash.
pub mod rss_types {
    /// Any IPv4 packet and any IPv6 packet, by its addresses.
    pub const ANY_IP: u64 = 0x104;
    /// Every type that is hashed by addresses alone.
    pub const ADDRESSES: u64 = 0xa38c;
    /// TCP, UDP and SCTP, by addresses and ports.
    pub const PORTS: u64 = 0x3_1c70;
}

/// Why a device passes no more frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Failure {
    /// It lost its set-up, as a virtual function does when its physical function restarts.
    Reset = 1,
    /// It is gone, or the kernel wants it back.
    Removed = 2,
}

/// `struct rte_mempool`, known only by its address.
#[repr(C)]
pub struct Mempool {
    _opaque: [u8; 0],
}

/// What a device says that it can do.
#[derive(Clone, Debug, Default)]
#[repr(C)]
pub struct Info {
    /// Padded with zeros.
    pub driver: [u8; 32],
    /// The [`rss_types`] that it offers.
    pub rss_types: u64,
    /// Negative if it is not known.
    pub numa_node: i32,
    pub max_rx_queues: u16,
    pub max_tx_queues: u16,
    /// The one that it has now.
    pub mtu: u16,
    pub max_mtu: u16,
    /// 0 if it does not say.
    pub rss_table_len: u16,
    /// Whether it can receive and transmit chained frames.
    pub chains: bool,
}

impl Info {
    pub fn driver(&self) -> &str {
        str::from_utf8(&self.driver).unwrap_or_default().trim_end_matches('\0')
    }
}

#[repr(C)]
pub struct PortSetup {
    pub pool: *mut Mempool,
    /// Null for no RSS. The driver reads as much as it needs, which is under 256 bytes.
    pub rss_key: *const u8,
    pub rss_types: u64,
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub descriptors: u16,
    /// 0 for the standard one.
    pub mtu: u16,
    pub chains: bool,
}

/// A device's own counts since it started.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    pub missed: u64,
    pub receive_errors: u64,
    pub transmit_errors: u64,
    pub no_mbufs: u64,
}

unsafe extern "C" {
    pub fn fc_eal_init(argc: c_int, argv: *mut *mut c_char, quiet: bool) -> c_int;
    pub fn fc_log_take(out: *mut u8, room: usize) -> usize;
    pub fn fc_driver_folder() -> *const c_char;
    pub fn rte_eal_get_physmem_size() -> u64;
    pub fn rte_thread_register() -> c_int;
    pub fn rte_thread_unregister();

    pub safe fn fc_pool_page_room() -> u16;
    pub fn fc_pool_create(
        name: *const c_char,
        count: u32,
        cache: u32,
        room: u16,
        socket: c_int,
        plain: bool,
        created: *mut *mut Mempool,
    ) -> c_int;
    pub fn rte_mempool_in_use_count(pool: *const Mempool) -> c_uint;

    pub fn fc_mbuf_from(pool: *mut Mempool, bytes: *const u8, len: u32) -> *mut Mbuf;
    pub fn fc_mbuf_is_sound(mbuf: *const Mbuf) -> bool;
    pub fn fc_mbuf_gather(mbuf: *const Mbuf, out: *mut u8, room: usize);
    pub fn fc_mbuf_restore_vlan(mbuf: *mut *mut Mbuf) -> c_int;
    pub fn rte_pktmbuf_free_bulk(mbufs: *mut *mut Mbuf, count: c_uint);

    pub fn rte_dev_probe(devargs: *const c_char) -> c_int;
    pub fn rte_eth_dev_get_port_by_name(name: *const c_char, port: *mut u16) -> c_int;
    pub fn fc_port_interface(port: u16) -> u32;
    pub fn fc_port_find(name: *const c_char) -> c_int;
    pub fn fc_port_info(port: u16, out: *mut Info) -> c_int;
    pub fn fc_port_unchecked_copy_len(port: u16) -> u32;
    pub fn fc_port_configure(port: u16, setup: *const PortSetup) -> c_int;
    pub fn fc_port_set_rss_table(port: u16, queues: *const u16, len: u16) -> c_int;
    pub fn fc_port_counters(port: u16, out: *mut Counters) -> c_int;
    /// 0, or a [`Failure`].
    pub fn fc_port_failure(port: u16) -> u8;
    pub fn fc_port_has_link(port: u16) -> bool;
    pub fn rte_eth_dev_set_link_up(port: u16) -> c_int;
    pub fn rte_eth_dev_set_link_down(port: u16) -> c_int;
    pub fn rte_eth_allmulticast_enable(port: u16) -> c_int;
    pub fn rte_eth_macaddr_get(port: u16, address: *mut [u8; 6]) -> c_int;
    pub fn rte_eth_promiscuous_disable(port: u16) -> c_int;
    pub fn rte_eth_promiscuous_enable(port: u16) -> c_int;
    pub fn rte_eth_dev_start(port: u16) -> c_int;
    pub fn rte_eth_dev_stop(port: u16) -> c_int;
    pub fn rte_eth_dev_close(port: u16) -> c_int;
    pub fn fc_rx_burst(port: u16, queue: u16, mbufs: *mut *mut Mbuf, room: u16) -> u16;
    pub fn fc_tx_burst(port: u16, queue: u16, mbufs: *mut *mut Mbuf, count: u16) -> u16;
}
