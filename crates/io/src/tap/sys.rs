//! The system calls of `/dev/net/tun`.
#![allow(unsafe_code)]

use std::fs::OpenOptions;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use libc::{c_int, c_ulong};

const IFF_NO_CARRIER: c_int = 0x40;

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Attaches to a tap, which is made if there is none. Each frame follows an offload header, and no call waits.
pub fn open(name: &str) -> Result<OwnedFd> {
    let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let file = file.context("cannot open /dev/net/tun")?;
    // SAFETY: zeros are a valid `ifreq`, whose name keeps its last zero, and the request touches nothing beyond it.
    let attached = check(unsafe {
        let mut data: libc::ifreq = std::mem::zeroed();
        data.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte as _);
        data.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | IFF_NO_CARRIER) as _;
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut data)
    });
    match attached.as_ref().map_err(io::Error::kind) {
        Ok(()) => Ok(file.into()),
        Err(ErrorKind::ResourceBusy) => anyhow::bail!("the tap {name} is in use: stop the flowcache that has it"),
        Err(ErrorKind::PermissionDenied) => anyhow::bail!("cannot open the tap {name} without root or CAP_NET_ADMIN"),
        Err(_) => attached.map(|()| file.into()).with_context(|| format!("cannot open the tap {name}")),
    }
}

/// Whether a descriptor still leads to the tap of this name.
pub fn is_attached(tap: &OwnedFd, name: &str) -> bool {
    // SAFETY: zeros are a valid `ifreq`, and the request touches nothing beyond it.
    let (result, data) = unsafe {
        let mut data: libc::ifreq = std::mem::zeroed();
        (libc::ioctl(tap.as_raw_fd(), libc::TUNGETIFF, &raw mut data), data)
    };
    result == 0 && data.ifr_name.iter().map(|&byte| byte as u8).take_while(|&byte| byte != 0).eq(name.bytes())
}

/// Lets a tap outlive its descriptor. It becomes root's, since anyone may attach to a tap that has no owner.
pub fn persist(tap: &OwnedFd) -> io::Result<()> {
    // SAFETY: both requests take a number.
    unsafe {
        check(libc::ioctl(tap.as_raw_fd(), libc::TUNSETOWNER, 0 as c_ulong))?;
        check(libc::ioctl(tap.as_raw_fd(), libc::TUNSETPERSIST, 1 as c_ulong))
    }
}

pub fn set_carrier(tap: &OwnedFd, is_on: bool) -> io::Result<()> {
    let value = c_int::from(is_on);
    // SAFETY: the kernel reads one `int`.
    check(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETCARRIER, &raw const value) })
}
