"""Traffic between the far ends of two of the guest's NICs."""

import contextlib
import ctypes
import os
import select
import socket
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from guest import PATIENCE, Failure, Guest, host, wait_until

CLONE_NEWNET = 0x40000000
# Enough pairs of addresses that every queue and every worker gets some.
CLIENTS = [f"192.0.2.{number}" for number in range(10, 26)]
CLIENT, SERVER = CLIENTS[0], "192.0.2.1"
CLIENT6, SERVER6 = "2001:db8::10", "2001:db8::1"


def require(condition: object, otherwise: object) -> None:
    if not condition:
        raise Failure(str(otherwise))


class End(NamedTuple):
    namespace: str

    def ip(self, *lines: str) -> None:
        subprocess.run(["ip", "-n", self.namespace, "-batch", "-"], input="\n".join(lines), text=True, check=True)

    def set_addresses(self, *addresses: str) -> None:
        adds = (f"address add {address} dev eth0 {'nodad' * (':' in address)}" for address in addresses)
        self.ip("address flush dev eth0 scope global", *adds)

    def bind(self, address: str, kind: socket.SocketKind, port: int = 0) -> socket.socket:
        def make() -> socket.socket:
            with open(f"/run/netns/{self.namespace}") as namespace:
                require(ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0, "cannot enter the namespace")
            return socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)

        # A socket stays in the namespace of the thread that made it.
        with ThreadPoolExecutor(1) as thread:
            made = thread.submit(make).result()
        made.settimeout(PATIENCE)
        made.bind((address, port))
        return made


def deliver(data: bytes, sender: socket.socket, destination: Any, receiver: socket.socket) -> Any:
    """The source that a datagram arrives with, or None."""
    sender.sendto(data, destination)
    while select.select([receiver], [], [], 0.5)[0]:
        arrived, source = receiver.recvfrom(1 << 16)
        if arrived == data:
            return source
    return None


def carry(sender: socket.socket, receiver: socket.socket, size: int) -> None:
    """Sends over a TCP connection, and compares what arrives."""
    data = os.urandom(size)
    with ThreadPoolExecutor(1) as thread, receiver.makefile("rb") as stream:
        thread.submit(sender.sendall, data)
        require(stream.read(size) == data, "a TCP connection delivered other bytes than were sent")


class Wire:
    """Two NICs with clients behind the first, lan, and a server behind the second, wan."""

    def __init__(self, guest: Guest, lan: int, wan: int) -> None:
        self.guest, self.nics = guest, (lan, wan)
        self.addresses = [guest.address(nic) for nic in self.nics]
        self.named = [f"{name}={address}" for name, address in zip(("lan", "wan"), self.addresses)]
        self.ports = " ".join(f"--port {port}" for port in self.named)
        self.lan, self.wan = (End(guest.namespace(nic)) for nic in self.nics)
        self.lan.set_addresses(*(f"{client}/24" for client in CLIENTS), f"{CLIENT6}/64")
        self.wan.set_addresses(f"{SERVER}/24", f"{SERVER6}/64")

    def exchange(self, size: int = 100, client: str = CLIENT, server: str = SERVER) -> str:
        """Waits until a datagram has passed each way. Returns the client's address as the server saw it."""
        with self.lan.bind(client, socket.SOCK_DGRAM) as near, self.wan.bind(server, socket.SOCK_DGRAM) as far:
            data = os.urandom(size)

            def round_trip() -> Any:
                source = deliver(data, near, far.getsockname(), far)
                return source and deliver(data, far, source, near) and source

            return str(wait_until(f"{size} bytes pass between {client} and {server}", round_trip)[0])

    def ping(self, server: str) -> None:
        host("ip", "netns", "exec", self.lan.namespace, "ping", "-c", "1", "-w", str(PATIENCE), server)

    @contextlib.contextmanager
    def connection(self, client: str = CLIENT, server: str = SERVER) -> Iterator[tuple[socket.socket, socket.socket]]:
        with self.lan.bind(client, socket.SOCK_STREAM) as near, self.wan.bind(server, socket.SOCK_STREAM) as listener:
            listener.listen()
            near.connect(listener.getsockname())
            with listener.accept()[0] as far:
                far.settimeout(PATIENCE)
                yield near, far

    def wan_reaches(self, port: int, client: str = CLIENT, server: str = SERVER) -> bool:
        """Whether the server can open a flow to a port of a client's."""
        self.exchange(100, client, server)
        with self.lan.bind(client, socket.SOCK_DGRAM, port) as near, self.wan.bind(server, socket.SOCK_DGRAM) as far:
            for _ in range(3):
                far.sendto(b"unasked", near.getsockname())
            # The frames between two addresses keep their order, so those have arrived by the end of this, or never do.
            self.exchange(100, client, server)
            return bool(select.select([near], [], [], 0)[0])
