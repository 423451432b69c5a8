//! The kernel's own interfaces, through packet sockets that never wait.
//!
//! DPDK has a driver for this, af_packet. It can block on a full ring, cuts long frames short
//! unseen, loses fragmented datagrams, and counts none of it.

use std::ffi::{CString, c_int};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use dpdk_sys::{Arrival, InterfaceState};

use crate::Batch;

/// The frames that one call takes from the kernel.
const SLOTS: usize = 32;
/// The longest frame that is read: an IP packet of any length, with its link headers.
pub const LONGEST_ARRIVAL: usize = (1 << 16) + 192;

/// An interface of this network namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    index: c_int,
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(result) }
}

impl Interface {
    pub fn find(name: &str) -> io::Result<Self> {
        let name = CString::new(name)?;
        // SAFETY: the string outlives the call.
        Ok(Self { index: check(unsafe { dpdk_sys::fc_interface_index(name.as_ptr()) })? })
    }

    /// `None` once the interface has been removed.
    pub fn state(self) -> io::Result<Option<InterfaceState>> {
        const ENODEV: c_int = 19;
        let mut state = InterfaceState::default();
        match dpdk_sys::fc_interface_state(self.index, &mut state) {
            result if result == -ENODEV => Ok(None),
            result => check(result).map(|_| Some(state)),
        }
    }

    pub fn set_up(self, up: bool) -> io::Result<()> {
        check(dpdk_sys::fc_interface_set_up(self.index, up)).map(drop)
    }

    pub fn set_mtu(self, mtu: u32) -> io::Result<()> {
        check(dpdk_sys::fc_interface_set_mtu(self.index, mtu)).map(drop)
    }

    /// Sockets among which the kernel shares the frames, by flow. With `outgoing`, they also get
    /// those that leave by the interface.
    pub fn receivers(self, count: usize, promiscuous: bool, outgoing: bool) -> io::Result<Vec<Receiver>> {
        let sockets = (0..count).map(|_| open()).collect::<io::Result<Vec<_>>>()?;
        let handles: Vec<_> = sockets.iter().map(AsRawFd::as_raw_fd).collect();
        // SAFETY: the shim reads `count` descriptors, which are ours.
        check(unsafe {
            dpdk_sys::fc_socket_make_receivers(handles.as_ptr(), count, self.index, promiscuous, outgoing)
        })?;
        Ok(sockets.into_iter().map(Receiver::new).collect())
    }

    pub fn sender(self) -> io::Result<Sender> {
        let socket = open()?;
        // SAFETY: the descriptor is ours.
        check(unsafe { dpdk_sys::fc_socket_make_sender(socket.as_raw_fd(), self.index) })?;
        Ok(Sender(socket))
    }
}

fn open() -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new, and nobody else has it.
    Ok(unsafe { OwnedFd::from_raw_fd(check(dpdk_sys::fc_socket_open())?) })
}

/// A receiving socket's count of the frames that found its queue full. Any thread may read it.
#[derive(Debug)]
pub struct Missed {
    socket: OwnedFd,
    total: AtomicU64,
}

impl Missed {
    pub fn total(&self) -> u64 {
        // SAFETY: the descriptor is ours.
        let new = u64::from(unsafe { dpdk_sys::fc_socket_take_missed(self.socket.as_raw_fd()) });
        self.total.fetch_add(new, Ordering::Relaxed) + new
    }
}

pub struct Receiver {
    shared: Arc<Missed>,
    slots: Vec<u8>,
    arrivals: [Arrival; SLOTS],
    count: usize,
}

impl Receiver {
    fn new(socket: OwnedFd) -> Self {
        // Not zeros, so that every page is touched now.
        let slots = vec![1; SLOTS * LONGEST_ARRIVAL];
        Self { shared: Arc::new(Missed { socket, total: 0.into() }), slots, arrivals: Default::default(), count: 0 }
    }

    pub fn missed(&self) -> Arc<Missed> {
        self.shared.clone()
    }

    /// Replaces the frames in hand with those that wait. An error stands for one that is lost.
    pub fn receive(&mut self) -> io::Result<()> {
        let (handle, slots, arrivals) =
            (self.shared.socket.as_raw_fd(), self.slots.as_mut_ptr(), self.arrivals.as_mut_ptr());
        self.count = 0;
        // SAFETY: the descriptor is ours, and both arrays have `SLOTS` places of the stated sizes.
        let count = unsafe { dpdk_sys::fc_socket_receive(handle, slots, LONGEST_ARRIVAL, arrivals, SLOTS as u32) };
        self.count = check(count)? as usize;
        Ok(())
    }

    /// A frame in hand. One that was too long to read has no bytes.
    pub fn frame(&self, index: usize) -> Option<(Arrival, Option<&[u8]>)> {
        let arrival = *self.arrivals[..self.count].get(index)?;
        Some((arrival, self.slots[index * LONGEST_ARRIVAL..][..LONGEST_ARRIVAL].get(..arrival.len as usize)))
    }
}

#[derive(Debug)]
pub struct Sender(OwnedFd);

impl Sender {
    /// Sends until the kernel's queue is full, and leaves the rest of the batch in order. Returns
    /// how many frames were sent, and how many were freed because they never can be.
    pub fn transmit(&mut self, batch: &mut Batch) -> (u64, u64) {
        let (mut sent, mut failed) = (0, 0);
        while let rest @ [_, ..] = &batch[(sent + failed) as usize..] {
            // SAFETY: the descriptor and the mbufs are ours, an `Mbuf` is one pointer, and the shim only reads.
            match unsafe { dpdk_sys::fc_socket_send(self.0.as_raw_fd(), rest.as_ptr().cast(), rest.len() as u32) } {
                0 => break,
                ..0 => failed += 1,
                count => sent += count as u32,
            }
        }
        batch.keep(u64::MAX.unbounded_shl(sent + failed));
        (sent.into(), failed.into())
    }
}
