//! Tun and tap devices. Linux routes a datagram within the call that writes it, so nothing here waits.
#![allow(unsafe_code, reason = "std has no setns, unshare or ioctl")]

use std::fs::File;
use std::io::{Error, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use crate::common::namespace::Namespace;

/// Moves this thread, and so what it starts, into a network namespace with no link to the outside.
pub fn enter_new_namespace() {
    // SAFETY: the call takes no pointer, and moves only this thread.
    let status = unsafe { libc::unshare(libc::CLONE_NEWNET) };
    assert_eq!(status, 0, "unshare: {}", Error::last_os_error());
}

pub struct Tun {
    device: File,
    buffer: Vec<u8>,
}

impl Tun {
    pub fn create(namespace: &Namespace, name: &str) -> Self {
        let place = File::open(format!("/run/netns/{}", namespace.run("ip netns identify").trim())).unwrap();
        // A device belongs to the namespace of the thread that opens it.
        let inside = || {
            // SAFETY: the call takes no pointer, and moves only this short-lived thread.
            let status = unsafe { libc::setns(place.as_raw_fd(), libc::CLONE_NEWNET) };
            assert_eq!(status, 0, "setns: {}", Error::last_os_error());
            Self::open(name, libc::IFF_TUN)
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// One for Ethernet frames, in this thread's namespace.
    pub fn tap(name: &str) -> Self {
        Self::open(name, libc::IFF_TAP)
    }

    fn open(name: &str, kind: i32) -> Self {
        let device =
            File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun").unwrap();
        let mut request = [0; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&((kind | libc::IFF_NO_PI) as u16).to_ne_bytes());
        // SAFETY: TUNSETIFF copies one `ifreq` in and out, and `request` is that long.
        let status = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
        assert_eq!(status, 0, "TUNSETIFF: {}", Error::last_os_error());
        Self { device, buffer: vec![0; 1 << 17] }
    }

    pub fn send(&mut self, datagram: &[u8]) {
        assert_eq!(self.device.write(datagram).unwrap(), datagram.len());
    }

    pub fn receive(&mut self) -> Option<Vec<u8>> {
        match self.device.read(&mut self.buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            length => Some(self.buffer[..length.unwrap()].to_vec()),
        }
    }
}
