//! A netlink socket, in the network namespace of the thread that opens it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use crate::message::{Message, Request};

/// Linux fills at most 32 kB of a dump's datagram, unless one message is longer.
const DATAGRAM: usize = 256 << 10;
/// Linux answers while it is asked, so this only ends the wait for an answer that it had no memory for.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Route,
    Netfilter,
    Xfrm,
    Generic,
}

/// What [`Socket::receive`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    Nothing,
    Messages,
    /// Notifications were lost. Those from before the loss are still queued: [`Socket::discard`] them and read afresh.
    Overrun,
}

/// Use one socket for requests and another for notifications, since a request skips all but its own answers.
pub struct Socket {
    fd: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Socket {
    pub fn open(protocol: Protocol) -> io::Result<Self> {
        Self::bind(protocol, 0)
    }

    /// A socket for the notifications of these groups (1 to 32), which queues about `queue_bytes` of them.
    pub fn subscribe(protocol: Protocol, groups: &[u32], queue_bytes: usize) -> io::Result<Self> {
        let socket = Self::bind(protocol, groups.iter().fold(0, |mask, group| mask | 1 << (group - 1)))?;
        // Only the machine's own root may exceed `net.core.rmem_max`.
        sockopt::set_socket_recv_buffer_size_force(&socket, queue_bytes / 2)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, queue_bytes / 2))?;
        Ok(socket)
    }

    fn bind(protocol: Protocol, groups: u32) -> io::Result<Self> {
        let protocol = match protocol {
            Protocol::Route => None,
            Protocol::Netfilter => Some(netlink::NETFILTER),
            Protocol::Xfrm => Some(netlink::XFRM),
            Protocol::Generic => Some(netlink::GENERIC),
        };
        let fd = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
        net::bind(&fd, &SocketAddrNetlink::new(0, groups))?;
        sockopt::set_socket_timeout(&fd, sockopt::Timeout::Recv, Some(ANSWER_TIMEOUT))?;
        Ok(Self { fd, sequence: 0, buffer: vec![0; DATAGRAM] })
    }

    /// Asks for a change. A refusal is an error with Linux's own number.
    pub fn request(&mut self, request: Request) -> io::Result<()> {
        self.get(request, |_| {})
    }

    /// The same between two other messages, as in a transaction of nftables.
    pub fn request_between(&mut self, [begin, end]: [Request; 2], request: Request) -> io::Result<()> {
        self.exchange([(begin, 0), (request, libc::NLM_F_ACK), (end, 0)], &mut |_| {}).map(drop)
    }

    /// Its address.
    pub fn port(&self) -> io::Result<u32> {
        Ok(SocketAddrNetlink::try_from(net::getsockname(&self.fd)?)?.pid())
    }

    /// Asks for one object, and gives the answer to `each`.
    pub fn get(&mut self, request: Request, mut each: impl FnMut(Message)) -> io::Result<()> {
        self.exchange([(request, libc::NLM_F_ACK)], &mut each).map(drop)
    }

    /// Gives every object of a kind to `each`. Returns false if Linux says that a change meanwhile may have hidden some.
    pub fn dump(&mut self, request: Request, mut each: impl FnMut(Message)) -> io::Result<bool> {
        self.exchange([(request, libc::NLM_F_DUMP)], &mut each)
    }

    fn exchange<const N: usize>(
        &mut self,
        requests: [(Request, i32); N],
        each: &mut dyn FnMut(Message),
    ) -> io::Result<bool> {
        self.sequence = self.sequence.wrapping_add(1);
        let (sequence, mut is_consistent) = (self.sequence, true);
        let bytes = requests.map(|(request, flags)| request.finish(sequence, flags)).concat();
        retry_on_intr(|| net::send(&self.fd, &bytes, SendFlags::empty()))?;
        loop {
            for message in Message::all(self.read(RecvFlags::empty())?).filter(|message| message.sequence == sequence) {
                is_consistent &= !message.has(libc::NLM_F_DUMP_INTR);
                match (i32::from(message.kind), message.u32_at(0) as i32) {
                    (libc::NLMSG_ERROR | libc::NLMSG_DONE, 0..) => return Ok(is_consistent),
                    (libc::NLMSG_ERROR | libc::NLMSG_DONE, code) => return Err(io::Error::from_raw_os_error(-code)),
                    _ => each(message),
                }
            }
        }
    }

    /// Gives the notifications of one datagram to `each`, without waiting. To wait, poll the socket.
    pub fn receive(&mut self, each: impl FnMut(Message)) -> io::Result<Received> {
        match self.read(RecvFlags::DONTWAIT) {
            Ok(datagram) => {
                Message::all(datagram).for_each(each);
                Ok(Received::Messages)
            }
            Err(Errno::AGAIN) => Ok(Received::Nothing),
            Err(Errno::NOBUFS | Errno::MSGSIZE) => Ok(Received::Overrun),
            Err(error) => Err(error.into()),
        }
    }

    /// Empties the queue. After an overrun, Linux queues nothing more until then.
    pub fn discard(&mut self) -> io::Result<()> {
        while self.receive(|_| {})? != Received::Nothing {}
        Ok(())
    }

    fn read(&mut self, flags: RecvFlags) -> Result<&[u8], Errno> {
        let (_, length) = retry_on_intr(|| net::recv(&self.fd, &mut self.buffer[..], flags | RecvFlags::TRUNC))?;
        self.buffer.get(..length).ok_or(Errno::MSGSIZE)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
