//! Cuts an interface off from the kernel, so that what arrives on it reaches packet sockets and nothing else.
//!
//! Linux shows a frame to packet sockets, then to tc's ingress filters, and only then to bridges, ARP and IP. One filter
//! that drops everything therefore does it. It is no part of the nftables ruleset, and outlasts the process. So that any
//! later process can undo it, its handle says how the interface was found.

use std::io::{self, ErrorKind};

use flowcache_netlink::{Message, Protocol, Request, Socket};
use libc::{NLM_F_CREATE, NLM_F_EXCL, RTM_DELQDISC, RTM_DELTFILTER, RTM_GETTFILTER, RTM_NEWQDISC, RTM_NEWTFILTER};
use libc::{TCA_KIND, TCA_OPTIONS};

use super::sys;

/// The `clsact` qdisc's handle, its parent, and its two places for filters.
const QDISC: u32 = 0xffff_0000;
const CLSACT: u32 = 0xffff_fff1;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
/// The first priority, for every protocol.
const FIRST_FOR_ALL: u32 = 1 << 16 | (libc::ETH_P_ALL as u16).to_be() as u32;

/// Our filter's handle, and the bits that may be set in it.
const HANDLE: u32 = 0xf10c_0000;
const MADE_QDISC: u32 = 1;
const WAS_UP: u32 = 2;

/// Does nothing to an interface that is cut off already.
pub fn isolate(index: u32) -> io::Result<()> {
    const TCA_BPF_OPS_LEN: u16 = 4;
    const TCA_BPF_OPS: u16 = 5;
    const TCA_BPF_FLAGS: u16 = 8;
    const ACT_DIRECT: u32 = 1;
    const TC_ACT_SHOT: u32 = 2;

    let mut socket = Socket::open(Protocol::Route)?;
    if our_handle(&mut socket, index)?.is_some() {
        return Ok(());
    }
    let was_up = sys::is_up(index)?;
    let made_qdisc = match socket.request(qdisc(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, index)) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
        made => made.map(|()| true)?,
    };
    let handle = HANDLE | if made_qdisc { MADE_QDISC } else { 0 } | if was_up { WAS_UP } else { 0 };
    // One instruction of classic BPF, which needs neither CAP_BPF nor one of tc's action modules.
    let program = [((libc::BPF_RET as u16).to_ne_bytes()).as_slice(), &[0; 2], &TC_ACT_SHOT.to_ne_bytes()].concat();
    let request = filter(RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_EXCL, index, handle).nested(TCA_OPTIONS, |options| {
        let options = options.attribute(TCA_BPF_OPS_LEN, &1_u16.to_ne_bytes()).attribute(TCA_BPF_OPS, &program);
        options.u32(TCA_BPF_FLAGS, ACT_DIRECT)
    });
    socket.request(request).inspect_err(|_| _ = remove_qdisc(&mut socket, index, handle))
}

/// Gives an interface back to the kernel, if it is cut off. Other filters stay.
pub fn release(index: u32) -> io::Result<()> {
    let mut socket = Socket::open(Protocol::Route)?;
    let Some(handle) = our_handle(&mut socket, index)? else { return Ok(()) };
    socket.request(filter(RTM_DELTFILTER, 0, index, handle))?;
    remove_qdisc(&mut socket, index, handle)
}

/// An inline port's interface, cut off until this is dropped.
pub struct Isolation {
    index: u32,
    /// Whether it was up before a run that was killed, if there was one.
    was_up: Option<bool>,
}

impl Isolation {
    pub fn new(index: u32) -> io::Result<Self> {
        let left_over = our_handle(&mut Socket::open(Protocol::Route)?, index)?;
        isolate(index).map(|()| Self { index, was_up: left_over.map(|handle| handle & WAS_UP != 0) })
    }
}

impl Drop for Isolation {
    fn drop(&mut self) {
        let restored = self.was_up.map_or(Ok(()), |up| sys::set_up(self.index, up));
        match restored.and_then(|()| release(self.index)) {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                log::warn!("interface number {} stays cut off from the kernel: {error}", self.index);
            }
            _ => {}
        }
    }
}

fn our_handle(socket: &mut Socket, index: u32) -> io::Result<Option<u32>> {
    let is_ours = |&(handle, info): &(u32, u32)| handle & !(MADE_QDISC | WAS_UP) == HANDLE && info == FIRST_FOR_ALL;
    Ok(filters(socket, index, INGRESS)?.into_iter().find(is_ours).map(|(handle, _)| handle))
}

/// Only if we made it, and nobody else has come to use it.
fn remove_qdisc(socket: &mut Socket, index: u32, handle: u32) -> io::Result<()> {
    let is_unused = filters(socket, index, INGRESS)?.is_empty() && filters(socket, index, EGRESS)?.is_empty();
    if handle & MADE_QDISC != 0 && is_unused { socket.request(qdisc(RTM_DELQDISC, 0, index)) } else { Ok(()) }
}

/// Each one's handle, and its priority and protocol.
fn filters(socket: &mut Socket, index: u32, parent: u32) -> io::Result<Vec<(u32, u32)>> {
    let mut found = Vec::new();
    let note = |message: Message| found.push((message.u32_at(8), message.u32_at(16)));
    socket.dump(tc_message(RTM_GETTFILTER, 0, [index, 0, parent, 0]), note)?;
    Ok(found)
}

fn qdisc(kind: u16, flags: i32, index: u32) -> Request {
    tc_message(kind, flags, [index, QDISC, CLSACT, 0]).text(TCA_KIND, "clsact")
}

fn filter(kind: u16, flags: i32, index: u32, handle: u32) -> Request {
    tc_message(kind, flags, [index, handle, INGRESS, FIRST_FOR_ALL]).text(TCA_KIND, "bpf")
}

/// Starts with a `tcmsg`.
fn tc_message(kind: u16, flags: i32, [index, handle, parent, info]: [u32; 4]) -> Request {
    Request::new(kind, flags, bytemuck::bytes_of(&[0, index, handle, parent, info]))
}
