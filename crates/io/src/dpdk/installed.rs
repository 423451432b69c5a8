//! The drivers that DPDK would load, read from their files without starting it.

use std::collections::BTreeSet;
use std::path::Path;

/// It starts the JSON that a driver's library holds about it, which `dpdk-pmdinfo.py` also reads.
const MARK: &str = "PMD_INFO_STRING=";

/// The JSON of each network driver that is installed under `root`. `None` if there is no folder of drivers.
pub fn installed_drivers(root: &Path) -> Option<Vec<String>> {
    let folder = root.join(dpdk::Eal::driver_folder().trim_start_matches('/'));
    let entries = std::fs::read_dir(folder).ok()?.flatten();
    let libraries = entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"librte_net_"));
    // Each has several names.
    let libraries: BTreeSet<_> = libraries.flat_map(|entry| entry.path().canonicalize()).collect();
    let mut drivers = Vec::new();
    for bytes in libraries.into_iter().flat_map(std::fs::read) {
        let strings =
            bytes.split(|&byte| byte == 0).filter(|string| string.ends_with(b"}")).map(String::from_utf8_lossy);
        drivers.extend(strings.filter_map(|string| Some(string.split_once(MARK)?.1.to_owned())));
    }
    Some(drivers)
}
