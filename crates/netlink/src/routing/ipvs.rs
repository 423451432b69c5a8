//! Finds IPVS services. Linux translates the replies of their servers as it forwards them, unknown to connection tracking.

use std::fs::File;
use std::io::{self, BufRead, BufReader};

use super::dump::if_supported;

const SERVICES: &str = "/proc/thread-self/net/ip_vs";
const HEADER_LINES: usize = 3;

pub fn obstacle() -> io::Result<Option<String>> {
    let file = if_supported(File::open(SERVICES));
    let file = file.map_err(|error| io::Error::new(error.kind(), format!("{SERVICES}: {error}")))?;
    let first = file.and_then(|file| BufReader::new(file).lines().nth(HEADER_LINES));
    Ok(first.map(|_| "there are IPVS services (`ipvsadm -L`), whose packets flowcache cannot translate".into()))
}
