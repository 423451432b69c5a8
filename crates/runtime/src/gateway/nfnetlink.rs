//! What the subsystems of netfilter's netlink share: a header, and numbers in network order.

use std::os::fd::AsFd;
use std::time::Duration;

use flowcache_netlink::{Attribute, Attributes, Message, Request};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const HEADER: usize = 4;

/// A message's type, from its subsystem's number and its own.
pub const fn kind(subsystem: i32, message: i32) -> u16 {
    (subsystem << 8 | message) as u16
}

pub fn request(kind: u16, flags: i32, family: u8) -> Request {
    Request::new(kind, flags, &[family, 0, 0, 0])
}

pub fn attributes<'a>(message: &Message<'a>) -> Attributes<'a> {
    message.attributes(HEADER)
}

pub fn be16(attribute: Attribute) -> u16 {
    u16::from_be_bytes(attribute.bytes())
}

pub fn be32(attribute: Attribute) -> u32 {
    u32::from_be_bytes(attribute.bytes())
}

/// Returns when there is something to read, or after `time`.
pub fn await_readable(socket: impl AsFd, time: Duration) {
    let _ = poll(&mut [PollFd::new(&socket, PollFlags::IN)], Timespec::try_from(time).ok().as_ref());
}
