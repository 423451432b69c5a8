//! The system calls for interfaces and packet sockets that rustix lacks.
#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use arrayvec::ArrayVec;
use flowcache_packet::BURST;
use libc::c_int;
use rustix::net::netdevice::index_to_name;

fn check(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// The requests that read or write one number of an interface.
#[derive(Clone, Copy)]
pub enum Request {
    Flags = libc::SIOCGIFFLAGS as isize,
    SetFlags = libc::SIOCSIFFLAGS as isize,
    Mtu = libc::SIOCGIFMTU as isize,
    SetMtu = libc::SIOCSIFMTU as isize,
    HardwareType = libc::SIOCGIFHWADDR as isize,
}

/// Interfaces go by index, which outlasts a change of name. A request that reads ignores `value`.
pub fn ioctl(index: u32, request: Request, value: c_int) -> io::Result<c_int> {
    let socket = UnixDatagram::unbound()?;
    let mut data = named_request(&socket, index)?;
    let is_int = matches!(request, Request::Mtu | Request::SetMtu);
    // SAFETY: any numbers are a valid `ifreq`. These requests touch nothing beyond it.
    unsafe {
        if is_int {
            data.ifr_ifru.ifru_mtu = value
        } else {
            data.ifr_ifru.ifru_flags = value as _
        }
        check(libc::ioctl(socket.as_raw_fd(), request as _, &raw mut data))?;
        // A hardware address starts with its type, which lies where the flags would.
        Ok(if is_int { data.ifr_ifru.ifru_mtu } else { (data.ifr_ifru.ifru_flags as u16).into() })
    }
}

/// How many of the interface's channels receive.
#[cfg(feature = "dpdk")]
pub fn receive_queues(index: u32) -> io::Result<u32> {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    let socket = UnixDatagram::unbound()?;
    let mut data = named_request(&socket, index)?;
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    data.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
    // SAFETY: the kernel writes only an `ethtool_channels`, which is these nine words.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut data) })?;
    let [.., receiving, _sending, _other, combined] = channels;
    Ok(receiving + combined)
}

fn named_request(socket: &UnixDatagram, index: u32) -> io::Result<libc::ifreq> {
    let name = index_to_name(socket, index)?;
    // SAFETY: zeros are a valid `ifreq`.
    let mut data: libc::ifreq = unsafe { zeroed() };
    data.ifr_name.iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte as _);
    Ok(data)
}

pub fn is_up(index: u32) -> io::Result<bool> {
    Ok(ioctl(index, Request::Flags, 0)? & libc::IFF_UP != 0)
}

pub fn set_up(index: u32, up: bool) -> io::Result<()> {
    let flags = ioctl(index, Request::Flags, 0)?;
    ioctl(index, Request::SetFlags, if up { flags | libc::IFF_UP } else { flags & !libc::IFF_UP }).map(drop)
}

pub fn set_option<T>(socket: &OwnedFd, level: c_int, name: c_int, value: T) -> io::Result<()> {
    let (address, len) = ((&raw const value).cast(), size_of::<T>() as _);
    // SAFETY: the kernel only reads, and `value` has that many bytes.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, address, len) }).map(drop)
}

/// Reads an option of one or two words.
pub fn packet_option(socket: &OwnedFd, name: c_int) -> io::Result<[u32; 2]> {
    let (mut words, mut len) = ([0; 2], 8);
    // SAFETY: the kernel writes at most `len` bytes, which `words` has.
    check(unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_PACKET, name, words.as_mut_ptr().cast(), &mut len)
    })?;
    Ok(words)
}

/// With protocol 0, the socket receives nothing.
pub fn bind(socket: &OwnedFd, index: u32, protocol: u16) -> io::Result<()> {
    let (sll_family, sll_protocol, sll_ifindex) = (libc::AF_PACKET as _, protocol.to_be(), index as _);
    // SAFETY: zeros are a valid address, and the kernel reads only its bytes.
    unsafe {
        let address = libc::sockaddr_ll { sll_family, sll_protocol, sll_ifindex, ..zeroed() };
        check(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)).map(drop)
    }
}

/// Sends up to a burst of frames, each after its header, and says how many. An error is about the first.
pub fn send<'a>(socket: &OwnedFd, frames: impl Iterator<Item = [&'a [u8]; 2]>) -> io::Result<usize> {
    let part = |bytes: &[u8]| libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let mut parts: ArrayVec<_, BURST> = frames.map(|frame| frame.map(part)).collect();
    let message = |parts: &mut [libc::iovec; 2]| {
        // SAFETY: zeros are a valid message with no parts.
        let mut message: libc::mmsghdr = unsafe { zeroed() };
        (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (parts.as_mut_ptr(), 2);
        message
    };
    let mut messages: ArrayVec<_, BURST> = parts.iter_mut().map(message).collect();
    // SAFETY: each message points at bytes that outlive the call, and the kernel only reads those.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), messages.len() as _, 0) })
}
