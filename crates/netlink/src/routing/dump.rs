//! What the readers of each kind of object share.

use std::io;

use crate::{Message, Request, Socket};

/// Dumps a kind of object, again if a change got in the way. After the last attempt, that change's notification mends it.
pub fn list<T>(
    socket: &mut Socket,
    request: Request,
    mut read: impl FnMut(Message) -> Option<T>,
) -> io::Result<Vec<T>> {
    let mut items = Vec::new();
    for _ in 0..8 {
        items.clear();
        if socket.dump(request.clone(), |message| items.extend(read(message)))? {
            break;
        }
    }
    Ok(items)
}

/// Takes an error that says that this kernel lacks a feature for `None`.
pub fn if_supported<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT | libc::ENOENT)) => Ok(None),
        _ => result.map(Some),
    }
}

/// Whether a message's family is IPv6, or `None` if it is not IPv4 either.
pub fn is_ipv6(message: &Message) -> Option<bool> {
    match i32::from(message.u8_at(0)) {
        libc::AF_INET => Some(false),
        libc::AF_INET6 => Some(true),
        _ => None,
    }
}
