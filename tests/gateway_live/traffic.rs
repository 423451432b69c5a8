//! Connections whose two ends the test holds.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::common::namespace::Namespace;
use crate::common::wait_until;

const PATIENCE: Duration = Duration::from_secs(30);

/// An earlier socket stays open for a moment in any process that another test is just starting.
fn bind<T: Send>(host: &Namespace, bind: impl Fn() -> std::io::Result<T> + Sync) -> T {
    let mut socket = None;
    wait_until("an address is free", || {
        socket = host.enter(&bind).ok();
        socket.is_some()
    });
    socket.unwrap()
}

pub struct Tcp {
    ends: [TcpStream; 2],
}

impl Tcp {
    /// Connects to `address`, which must lead to the server's `listens`.
    #[track_caller]
    pub fn open(client: &Namespace, address: &str, server: &Namespace, listens: &str) -> Self {
        Self::open_within(PATIENCE, client, address, server, listens).unwrap()
    }

    pub fn is_refused(client: &Namespace, address: &str, server: &Namespace, listens: &str) -> bool {
        Self::open_within(Duration::from_millis(300), client, address, server, listens).is_none()
    }

    fn open_within(
        time: Duration,
        client: &Namespace,
        address: &str,
        server: &Namespace,
        listens: &str,
    ) -> Option<Self> {
        let listener = bind(server, || TcpListener::bind(listens));
        let ours = client.enter(|| TcpStream::connect_timeout(&address.parse().unwrap(), time)).ok()?;
        rustix::net::sockopt::set_socket_timeout(&listener, rustix::net::sockopt::Timeout::Recv, Some(PATIENCE))
            .unwrap();
        let ends = [ours, listener.accept().unwrap().0];
        for end in &ends {
            end.set_read_timeout(Some(PATIENCE)).and(end.set_write_timeout(Some(PATIENCE))).unwrap();
        }
        Some(Self { ends })
    }

    /// The client, as the server sees it.
    pub fn source(&self) -> SocketAddr {
        self.ends[1].peer_addr().unwrap()
    }

    pub fn own_port(&self) -> u16 {
        self.ends[0].local_addr().unwrap().port()
    }

    /// The server speaks first, since a gateway that has forgotten a connection can pick it up only from its client.
    #[track_caller]
    pub fn exchange(&self, len: usize) {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        self.send(true, &bytes);
        self.send(false, &bytes);
    }

    #[track_caller]
    pub fn send(&self, from_server: bool, bytes: &[u8]) {
        let ([mut from, mut to], mut copy) =
            ([from_server, !from_server].map(|end| &self.ends[usize::from(end)]), bytes.to_vec());
        copy.fill(0);
        std::thread::scope(|scope| {
            scope.spawn(move || from.write_all(bytes));
            to.read_exact(&mut copy)
        })
        .unwrap();
        assert!(copy == bytes, "the bytes differ");
    }

    pub fn write(&self, text: &str) {
        (&self.ends[0]).write_all(text.as_bytes()).unwrap();
    }

    /// Sends a line that a helper may rewrite, and returns it as it arrives.
    pub fn say(&self, line: &str) -> String {
        let mut heard = [0; 256];
        self.write(line);
        let len = (&self.ends[1]).read(&mut heard).unwrap();
        String::from_utf8_lossy(&heard[..len]).into()
    }
}

pub struct Udp(pub UdpSocket);

impl Udp {
    pub fn bind(host: &Namespace, address: &str) -> Self {
        let socket = bind(host, || UdpSocket::bind(address));
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self(socket)
    }

    /// Sends one datagram to `address`. If it soon arrives at `other`, says whence.
    pub fn reaches(&self, address: impl std::net::ToSocketAddrs, other: &Self) -> Option<SocketAddr> {
        let (sent, mut got) = (fastrand::u64(..).to_ne_bytes(), [0; 8]);
        self.0.send_to(&sent, address).unwrap();
        std::iter::from_fn(|| other.0.recv_from(&mut got).ok().map(|(_, source)| (got == sent, source)))
            .find_map(|(is_ours, source)| is_ours.then_some(source))
    }

    /// Sends one datagram, and waits long for it.
    pub fn arrives(&self, address: &str, other: &Self) -> bool {
        self.reaches(address, other).is_some() || (0..100).any(|_| other.0.recv_from(&mut [0; 8]).is_ok())
    }

    #[track_caller]
    pub fn await_way(&self, address: &str, other: &Self) -> SocketAddr {
        let mut source = None;
        wait_until("a datagram crosses", || {
            source = self.reaches(address, other);
            source.is_some()
        });
        source.unwrap()
    }
}
