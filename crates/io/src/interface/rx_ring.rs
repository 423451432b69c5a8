//! A packet socket's receive ring (`PACKET_RX_RING`), from which frames are read without a system call.
//!
//! Each frame has a slot, in order. One that is too long for its slot also waits whole in the socket's ordinary queue.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::SOL_PACKET;
use memmap2::{MmapOptions, MmapRaw};

use super::sys::set_option;
use crate::device::offload::{Offloads, VNET_HEADER};

const SLOTS: usize = 4096;
/// Holds a standard frame with the kernel's headers.
const SLOT_LEN: usize = 2048;
/// What the kernel allocates at a time. It is a whole number of pages of any size.
const BLOCK_LEN: usize = 1 << 16;

pub struct RxRing {
    map: MmapRaw,
    next: usize,
}

/// What a slot says of its frame.
pub struct Slot<'a> {
    pub offloads: Offloads,
    pub frame: Place<'a>,
}

pub enum Place<'a> {
    Here(&'a [u8]),
    /// First in the socket's queue.
    Queued,
    /// It was long, and found that queue full.
    Missed,
}

impl RxRing {
    /// The socket must have `PACKET_VNET_HDR`, and not be bound yet.
    pub fn new(socket: &OwnedFd) -> io::Result<Self> {
        set_option(socket, SOL_PACKET, libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as libc::c_int)?;
        set_option(socket, SOL_PACKET, libc::PACKET_COPY_THRESH, 1)?;
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_LEN as _,
            tp_block_nr: (SLOTS * SLOT_LEN / BLOCK_LEN) as _,
            tp_frame_size: SLOT_LEN as _,
            tp_frame_nr: SLOTS as _,
        };
        set_option(socket, SOL_PACKET, libc::PACKET_RX_RING, request)?;
        Ok(Self { map: MmapOptions::new().len(SLOTS * SLOT_LEN).map_raw(socket)?, next: 0 })
    }

    fn start(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.next * SLOT_LEN)
    }

    fn status(&self) -> &AtomicU32 {
        // SAFETY: the slot lies in the map, is aligned, and starts with this word, which the kernel too uses atomically.
        unsafe { AtomicU32::from_ptr(self.start().cast()) }
    }

    /// The next frame's slot, which stays until [`advance`](Self::advance).
    pub fn peek(&self) -> Option<Slot<'_>> {
        let status = self.status().load(Ordering::Acquire);
        if status & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the slot lies in the map and starts with this header. The kernel leaves it alone until `advance`, which
        // ends the borrow.
        let (header, slot) = unsafe {
            (self.start().cast::<libc::tpacket2_hdr>().read(), std::slice::from_raw_parts(self.start(), SLOT_LEN))
        };
        let (before, bytes) = slot.split_at_checked(header.tp_mac.into()).unwrap_or_default();
        let is_tagged = status & libc::TP_STATUS_VLAN_VALID != 0;
        let vlan = if is_tagged { [header.tp_vlan_tpid, header.tp_vlan_tci] } else { [0; 2] };
        let frame = match bytes.get(..header.tp_len as usize) {
            _ if status & libc::TP_STATUS_COPY != 0 => Place::Queued,
            Some(bytes) if header.tp_snaplen == header.tp_len => Place::Here(bytes),
            _ => Place::Missed,
        };
        Some(Slot { offloads: Offloads::read(before.last_chunk().unwrap_or(&[0; VNET_HEADER]), vlan), frame })
    }

    /// Gives the slot that was peeked at back to the kernel.
    pub fn advance(&mut self) {
        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % SLOTS;
    }
}
