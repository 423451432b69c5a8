//! What only the drivers of NICs do: announce a reset or a removal, and fail to read their counters.

#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_void};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::*;

// Of `enum rte_eth_event_type`.
const RESET: c_int = 3;
const REMOVAL: c_int = 6;
const RECOVERY_FAILED: c_int = 14;

// DPDK exports these for its drivers.
unsafe extern "C" {
    fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
    fn rte_eth_dev_callback_process(device: *mut c_void, event: c_int, result: *mut c_void) -> c_int;
}

/// What a reading of the counters fails with, unless it is 0.
static READING_ERROR: AtomicI32 = AtomicI32::new(0);

/// The linker gives the shim this in place of DPDK's own.
#[unsafe(no_mangle)]
unsafe extern "C" fn rte_eth_stats_get(port: u16, stats: *mut c_void) -> c_int {
    type Original = unsafe extern "C" fn(u16, *mut c_void) -> c_int;
    match READING_ERROR.load(Relaxed) {
        // SAFETY: the next definition is DPDK's, which has this signature and gets the caller's own arguments.
        0 => unsafe {
            let original = libc::dlsym(libc::RTLD_NEXT, c"rte_eth_stats_get".as_ptr());
            std::mem::transmute::<*mut c_void, Original>(original)(port, stats)
        },
        error => error,
    }
}

#[test]
fn a_reset_or_a_removal_ends_the_run_and_not_the_next() {
    let _turn = take_turn();
    for (event, expected) in [(RESET, "was reset"), (REMOVAL, "being removed"), (RECOVERY_FAILED, "was reset")] {
        // The EAL does not probe a name twice.
        let name = format!("net_null_failing{event}");
        let (ports, mut nic) = open(&[&format!("net_null_sound{event}"), &name], 1, None).unwrap();
        let (now, c_name) = (Instant::now(), CString::new(&*name).unwrap());
        nic.poll_links(now, drop).unwrap();
        // SAFETY: the device is open, and none of these events has a result.
        unsafe {
            let device = rte_eth_dev_allocated(c_name.as_ptr());
            assert!(!device.is_null());
            rte_eth_dev_callback_process(device, event, std::ptr::null_mut());
        }
        let error = nic.poll_links(now + Duration::from_secs(1), drop).unwrap_err().to_string();
        assert!(error.starts_with(&format!("port {name}: ")) && error.contains(expected), "{error}");
        assert_eq!(nic.close(ports).unwrap().mbufs_missing, 0);
    }
}

#[test]
fn a_failed_reading_leaves_the_counters_as_they_were() {
    let _turn = take_turn();
    let (mut ports, mut nic) = open(&["net_null_unread"], 1, None).unwrap();
    let (start, reports) = (Instant::now(), nic.reporter());
    for (second, (error, bursts)) in (0..).zip([(0, 1), (-libc::EIO, 1), (libc::EIO, 1), (0, 4)]) {
        turn(&mut ports[0], |_| false);
        READING_ERROR.store(error, Relaxed);
        nic.poll_links(start + Duration::from_secs(second), drop).unwrap();
        READING_ERROR.store(0, Relaxed);
        assert_eq!(reports()[0].received, bursts * BURST as u64, "after {error}");
    }
    nic.close(ports).unwrap();
}
