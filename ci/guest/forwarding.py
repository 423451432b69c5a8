"""Scenarios that every model of NIC must pass as a wire."""

from guest import wait_until
from product import running
from traffic import CLIENT, CLIENT6, CLIENTS, SERVER, SERVER6, Wire, carry, require


def filters(wire: Wire, workers: int) -> None:
    with running(wire.guest, f"{wire.ports} --workers {workers}") as run:
        for client in CLIENTS:
            wire.exchange(100, client)
        for client, server in ((CLIENT, SERVER), (CLIENT6, SERVER6)):
            wire.ping(server)
            # In three fragments.
            wire.exchange(4000, client, server)
            with wire.connection(client, server) as (near, far):
                carry(near, far, 1 << 20)
                carry(far, near, 1 << 20)
            require(not wire.wan_reaches(7000, client, server), f"{server} reached {client}")
        for nic, name in zip(wire.nics, ("lan", "wan")):
            wait_until("both links are up", lambda: run.metric("port_link_up") == [1, 1])
            wire.guest.set_link(nic, False)
            try:
                run.wait_for(f"port {name}: link down")
            finally:
                wire.guest.set_link(nic, True)
            for client in CLIENTS:
                wire.exchange(100, client)
        # On a busy machine, the page may not be ready in time.
        packets = wait_until("the metrics are served", lambda: run.metric("worker_packets_total"))
        require(len(packets) == workers and min(packets) >= 4, f"the workers had {packets} packets")
        require("stopped sending" not in run.log(), "a port stalled")
        summary = run.stop()
        require(summary["drops"]["rule"] >= 6, summary["drops"])


def carries_jumbo_frames(wire: Wire) -> None:
    ends = (wire.lan, wire.wan)
    try:
        for end in ends:
            end.ip("link set eth0 mtu 9000")
        with running(wire.guest, f"{wire.ports} --mtu 9000") as run:
            wire.exchange(8972)
            run.stop()
    finally:
        for end in ends:
            end.ip("link set eth0 mtu 1500")
