//! Opens the packet sockets of an interface.

use std::io;
use std::os::fd::OwnedFd;

use libc::{SOL_PACKET, SOL_SOCKET, c_int};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::rx_ring::RxRing;
use super::sys::{bind, packet_option, set_option};

/// What the kernel may queue for a socket. It doubles this, for its own overhead.
const QUEUE_BYTES: c_int = 8 << 20;
/// Kernels before 6.2 take no notice of it.
const FANOUT_IGNORE_OUTGOING: u32 = 0x4000;

/// Takes the options for its queue's size. The first may pass the system's limit, but needs CAP_NET_ADMIN.
fn open(queue_options: [c_int; 2]) -> io::Result<OwnedFd> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
    let _ = queue_options.into_iter().any(|name| set_option(&socket, SOL_SOCKET, name, QUEUE_BYTES).is_ok());
    set_option(&socket, SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
    Ok(socket)
}

pub fn sender(index: u32) -> io::Result<OwnedFd> {
    let socket = open([libc::SO_SNDBUFFORCE, libc::SO_SNDBUF])?;
    bind(&socket, index, 0).map(|()| socket)
}

/// Sockets among which the kernel shares the frames, by flow. With `outgoing`, they also get those that leave by the
/// interface. Nothing is let in until all have joined their group, or a frame could arrive twice.
pub fn receivers(index: u32, count: usize, promiscuous: bool, outgoing: bool) -> io::Result<Vec<(OwnedFd, RxRing)>> {
    let sockets = (0..count).map(|_| receiver(index, promiscuous, outgoing)).collect::<io::Result<Vec<_>>>()?;
    if let [(first, _), others @ ..] = &sockets[..]
        && count > 1
    {
        let kind = libc::PACKET_FANOUT_HASH | if outgoing { 0 } else { FANOUT_IGNORE_OUTGOING };
        let join = |socket, flags: u32, id: u32| {
            set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, (kind | flags) << 16 | id)
        };
        join(first, libc::PACKET_FANOUT_FLAG_UNIQUEID, 0)?;
        let [group, _] = packet_option(first, libc::PACKET_FANOUT)?;
        others.iter().try_for_each(|(socket, _)| join(socket, 0, group & 0xffff))?;
    }
    let ours = 1 << libc::PACKET_HOST | 1 << libc::PACKET_BROADCAST | 1 << libc::PACKET_MULTICAST;
    let types = ours | u32::from(promiscuous) << libc::PACKET_OTHERHOST | u32::from(outgoing) << libc::PACKET_OUTGOING;
    sockets.iter().try_for_each(|(socket, _)| admit(socket, types))?;
    Ok(sockets)
}

fn receiver(index: u32, promiscuous: bool, outgoing: bool) -> io::Result<(OwnedFd, RxRing)> {
    let socket = open([libc::SO_RCVBUFFORCE, libc::SO_RCVBUF])?;
    admit(&socket, 0)?;
    // The filter would refuse those frames anyway. This only spares the kernel a clone of each.
    let _ = set_option(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, c_int::from(!outgoing));
    let ring = RxRing::new(&socket)?;
    if promiscuous {
        make_promiscuous(&socket, index)?;
    }
    bind(&socket, index, libc::ETH_P_ALL as u16).map(|()| (socket, ring))
}

/// The kernel undoes this when the socket closes, however the process ends.
pub fn make_promiscuous(socket: &OwnedFd, index: u32) -> io::Result<()> {
    let (mr_ifindex, mr_type) = (index as _, libc::PACKET_MR_PROMISC as _);
    let membership = libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
    set_option(socket, SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, membership)
}

/// Lets in a frame if the bit of its `PACKET_*` type is set.
fn admit(socket: &OwnedFd, types: u32) -> io::Result<()> {
    use libc::{BPF_ABS, BPF_ALU, BPF_B, BPF_IMM, BPF_JMP, BPF_JSET, BPF_LD, BPF_MISC, BPF_RET, BPF_RSH, BPF_X};
    const BPF_TAX: u32 = 0;

    let step = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let mut code = [
        step(BPF_LD | BPF_B | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_IMM, types),
        step(BPF_ALU | BPF_RSH | BPF_X, 0),
        libc::sock_filter { jf: 1, ..step(BPF_JMP | BPF_JSET, 1) },
        step(BPF_RET, u32::MAX),
        step(BPF_RET, 0),
    ];
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    set_option(socket, SOL_SOCKET, libc::SO_ATTACH_FILTER, program)
}
