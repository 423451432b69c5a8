//! Finds iptables-legacy rules on the forwarding path. They have no netlink interface, and no notifications.
#![allow(unsafe_code, reason = "no crate wraps these socket options")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::dump::if_supported;
use crate::message::bytes_at;

const SO_GET_INFO: i32 = 64;
const SO_GET_ENTRIES: i32 = 65;

/// Prerouting, forward and postrouting.
const HOOKS: [usize; 3] = [0, 2, 4];
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;

// Offsets in `ipt_getinfo`, after the table's name.
const NAME_BYTES: usize = 32;
const VALID_HOOKS: usize = 32;
const FIRST_RULES: usize = 36;
const POLICIES: usize = 56;
const SIZE: usize = 80;
/// Where the rules start in `ipt_get_entries`.
const ENTRIES: usize = 40;

struct Family {
    command: &'static str,
    names: &'static str,
    domain: AddressFamily,
    level: i32,
    /// Where the verdict is in a rule without matches.
    verdict: usize,
}

const FAMILIES: [Family; 2] = [
    Family { command: "iptables", names: "ip", domain: AddressFamily::INET, level: libc::SOL_IP, verdict: 144 },
    Family { command: "ip6tables", names: "ip6", domain: AddressFamily::INET6, level: libc::SOL_IPV6, verdict: 200 },
];

pub fn obstacles() -> io::Result<Vec<String>> {
    let mut obstacles = Vec::new();
    for family @ Family { command, names, .. } in &FAMILIES {
        // Asking about a table that is not listed would make it.
        let path = format!("/proc/thread-self/net/{names}_tables_names");
        let tables = if_supported(std::fs::read_to_string(&path));
        let tables = tables.map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))?;
        for table in tables.unwrap_or_default().lines() {
            if family.has_rules(table).unwrap_or(true) {
                obstacles
                    .push(format!("{command}-legacy has rules in its {table} table, and flowcache runs only nftables"));
            }
        }
    }
    Ok(obstacles)
}

impl Family {
    /// Whether a chain that forwarded packets meet has a rule, or a policy other than to accept.
    fn has_rules(&self, table: &str) -> io::Result<bool> {
        let socket = socket_with(self.domain, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        let mut info: Vec<_> = table.bytes().take(NAME_BYTES - 1).collect();
        info.resize(SIZE + 4, 0);
        self.get(&socket, SO_GET_INFO, &mut info)?;
        let number = |offset| u32::from_ne_bytes(bytes_at(&info, offset)) as usize;
        let mut hooks = HOOKS.into_iter().filter(|hook| number(VALID_HOOKS) >> hook & 1 != 0);
        if hooks.clone().any(|hook| number(FIRST_RULES + 4 * hook) != number(POLICIES + 4 * hook)) {
            return Ok(true);
        }
        let mut entries = [&info[..NAME_BYTES], &info[SIZE..]].concat();
        entries.resize(ENTRIES + number(SIZE), 0);
        self.get(&socket, SO_GET_ENTRIES, &mut entries)?;
        Ok(hooks.any(|hook| {
            bytes_at(&entries, ENTRIES + number(POLICIES + 4 * hook) + self.verdict) != ACCEPT.to_ne_bytes()
        }))
    }

    fn get(&self, socket: &OwnedFd, option: i32, buffer: &mut [u8]) -> io::Result<()> {
        let mut length = buffer.len() as libc::socklen_t;
        // SAFETY: Linux reads and writes at most `length` bytes of `buffer`, and both outlive the call.
        let status = unsafe {
            libc::getsockopt(socket.as_raw_fd(), self.level, option, buffer.as_mut_ptr().cast(), &mut length)
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }
}
