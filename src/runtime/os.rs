//! Pinning threads to cores.
#![allow(unsafe_code)]

use std::io;

/// The cores that this process may run on, lowest first.
pub fn allowed_cores() -> Vec<usize> {
    // SAFETY: all zeros is an empty set, the call gets the set's true size, and every index that
    // is tested lies inside it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize).filter(|&core| libc::CPU_ISSET(core, &set)).collect()
    }
}

pub fn current_core() -> Option<usize> {
    // SAFETY: it takes no arguments and touches no memory of ours.
    usize::try_from(unsafe { libc::sched_getcpu() }).ok()
}

/// Keeps the calling thread on `cores`, which come from [`allowed_cores`].
pub fn pin(cores: &[usize]) -> io::Result<()> {
    // SAFETY: all zeros is an empty set, `CPU_SET` checks its index, and the call gets the set's
    // true size.
    let status = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        cores.iter().for_each(|&core| libc::CPU_SET(core, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
