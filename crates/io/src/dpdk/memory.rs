//! The memory that a NIC reads and writes: huge pages, locked in place.

use anyhow::{Result, bail};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::device::sizing::{Demand, MEBIBYTE};

/// The command sets every node's total, so that includes the pages that are reserved already.
pub fn huge_page_advice(demand: Demand) -> String {
    let nodes = std::fs::read_dir("/sys/devices/system/node").into_iter().flatten().flatten();
    let counts =
        nodes.flat_map(|node| std::fs::read_to_string(node.path().join("hugepages/hugepages-2048kB/nr_hugepages")));
    let reserved = counts.flat_map(|count| count.trim().parse::<u64>()).max().unwrap_or(0);
    let needed = demand.huge_mebibytes();
    format!(
        "These ports need {needed} MiB of free huge pages on their NUMA node: \
         `sudo dpdk-hugepages.py --pagesize 2M --reserve {}M`",
        2 * (reserved + needed.div_ceil(2))
    )
}

/// DPDK only logs that it could not map memory for a NIC, and the NIC then stops at the first mbuf in that memory.
pub fn check_lock_limit(bytes: u64, demand: Demand) -> Result<()> {
    let is_exempt = capabilities(None)?.effective.contains(CapabilitySet::IPC_LOCK);
    match getrlimit(Resource::Memlock).current {
        Some(limit) if limit < bytes && !is_exempt => bail!(
            "the NICs need {} MiB of locked memory, and `ulimit -l` allows {} MiB. \
             Raise that limit, or start flowcache with sudo and --user",
            demand.huge_mebibytes().max(bytes.div_ceil(MEBIBYTE)),
            limit / MEBIBYTE
        ),
        _ => Ok(()),
    }
}
