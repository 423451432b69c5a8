//! Speaks to systemd, if it runs us: says that the packets flow, and has it hold descriptors over a restart.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

use super::os;

/// Lets what depends on the firewall start.
pub fn ready() -> io::Result<()> {
    send("READY=1", &[])
}

/// The next run [inherits](inherited) the descriptor, unless the service is stopped in between.
pub fn store(name: &str, descriptor: BorrowedFd) -> io::Result<()> {
    send(&format!("FDSTORE=1\nFDNAME={name}"), &[descriptor])
}

pub fn unstore(name: &str) -> io::Result<()> {
    send(&format!("FDSTOREREMOVE=1\nFDNAME={name}"), &[])
}

/// What earlier runs have stored, by name. It must be called before any file is opened.
pub fn inherited() -> Vec<(String, OwnedFd)> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    names.split(':').map(String::from).zip(os::inherited_descriptors()).collect()
}

/// Does nothing unless a service manager has asked for it.
fn send(text: &str, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let Some(place) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match place.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&place)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(std::time::Duration::from_secs(1)))?;
    socket.connect_addr(&address)?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(descriptors));
    }
    sendmsg(&socket, &[IoSlice::new(text.as_bytes())], &mut control, SendFlags::empty())?;
    Ok(())
}
