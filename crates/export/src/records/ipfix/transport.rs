//! A collector's address, and the UDP or TCP socket that leads to it.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::str::FromStr;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{RecvFlags, recv, sockopt};
use serde::Deserialize;

const DEFAULT_PORT: u16 = 4739;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A TCP collector that takes nothing for this long has stalled.
const STALL: Duration = Duration::from_secs(30);
/// How long a collector gets to read the rest and hang up.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a refusal of the first datagram may take to come back.
const REFUSAL_TIMEOUT: Duration = Duration::from_millis(50);

/// As in `udp://HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Collector {
    pub is_tcp: bool,
    /// With its port.
    host: String,
}

impl FromStr for Collector {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "a collector is written udp://HOST:PORT or tcp://HOST:PORT, with IPv6 in brackets";
        let (scheme, rest) =
            text.split_once("://").filter(|(scheme, _)| ["udp", "tcp"].contains(scheme)).ok_or(FORM)?;
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0).ok_or(FORM)?),
            None => (rest, DEFAULT_PORT),
        };
        let is_name =
            !host.is_empty() && host.chars().all(|letter| letter.is_ascii_alphanumeric() || "-._".contains(letter));
        let host = format!("{host}:{port}");
        (is_name || host.parse::<SocketAddr>().is_ok()).then_some(Self { is_tcp: scheme == "tcp", host }).ok_or(FORM)
    }
}

impl TryFrom<String> for Collector {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Collector {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}://{}", if self.is_tcp { "tcp" } else { "udp" }, self.host)
    }
}

pub enum Transport {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

impl Transport {
    /// Looks the name up afresh, and takes the first address that does not refuse the `templates`.
    pub fn open(collector: &Collector, templates: &[u8]) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("its name has no address"));
        for address in collector.host.to_socket_addrs()? {
            outcome = outcome.or_else(|_| match collector.is_tcp {
                true => Self::tcp(address, templates),
                false => Self::udp(address, templates),
            });
        }
        outcome
    }

    fn udp(address: SocketAddr, templates: &[u8]) -> io::Result<Self> {
        let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
        socket.connect(address)?;
        socket.send(templates)?;
        std::thread::sleep(REFUSAL_TIMEOUT);
        socket.take_error()?.map_or(Ok(Self::Udp(socket)), Err)
    }

    fn tcp(address: SocketAddr, templates: &[u8]) -> io::Result<Self> {
        let mut stream = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
        stream.set_write_timeout(Some(STALL))?;
        stream.set_read_timeout(Some(CLOSE_TIMEOUT))?;
        // Or a collector that has vanished would swallow records for a quarter of an hour.
        sockopt::set_tcp_user_timeout(&stream, 2 * STALL.as_millis() as u32)?;
        stream.write_all(templates)?;
        Ok(Self::Tcp(stream))
    }

    /// Whether a TCP collector has read everything and hung up, so that a new connection loses nothing.
    pub fn is_hung_up(&self) -> io::Result<bool> {
        let Self::Tcp(stream) = self else { return Ok(false) };
        match recv(stream, &mut [0; 256], RecvFlags::DONTWAIT) {
            Ok((len, _)) => Ok(len == 0),
            Err(rustix::io::Errno::AGAIN | rustix::io::Errno::INTR) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    pub fn send(&mut self, message: &[u8]) -> io::Result<()> {
        match self {
            // A collector on this machine refuses at once, so the message is known not to have gone.
            Self::Udp(socket) => socket.send(message).and_then(|_| socket.take_error())?.map_or(Ok(()), Err),
            Self::Tcp(stream) => stream.write_all(message).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => stalled(),
                _ => error,
            }),
        }
    }

    /// Fails if the collector does not take the rest, or resets the connection with something unread.
    pub fn close(self) -> io::Result<()> {
        let Self::Tcp(mut stream) = self else { return Ok(()) };
        // With the least buffer, a socket is writable only once nearly all has been acknowledged.
        sockopt::set_socket_send_buffer_size(&stream, 1)?;
        let timeout = Timespec { tv_sec: STALL.as_secs() as _, tv_nsec: 0 };
        if rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&stream, PollFlags::OUT)], Some(&timeout)))? == 0 {
            return Err(stalled());
        }
        stream.take_error()?.map_or_else(|| stream.shutdown(Shutdown::Write), Err)?;
        match stream.read(&mut [0; 256]) {
            Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Err(error),
            _ => Ok(()),
        }
    }
}

fn stalled() -> io::Error {
    io::Error::other(format!("it has not taken its records within {STALL:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn collectors_are_read_strictly() {
        for (text, shown) in [
            ("udp://a.example", "udp://a.example:4739"),
            ("tcp://[::1]", "tcp://[::1]:4739"),
            ("udp://[::1]:9", "udp://[::1]:9"),
        ] {
            assert_eq!(text.parse::<Collector>().unwrap().to_string(), shown);
        }
        for text in
            ["", "host:1", "sctp://h:1", "udp://", "udp://:1", "udp://h:0", "udp://h:70000", "udp://::1", "tcp://h/x"]
        {
            assert!(text.parse::<Collector>().is_err(), "{text}");
        }
    }
}
