"""Scenarios in which a NIC cannot be used, or stops working."""

import re
import socket

from guest import wait_until
from product import BRIEF_RUN, RUN, findings, follow_doctor, refusal, running
from traffic import CLIENT, SERVER, Wire, carry, require

AS_SERVICE_USER = "setpriv --reuid flowcache --regid flowcache --clear-groups"
AS_NOBODY = "setpriv --reuid nobody --regid nogroup --clear-groups"


def has_one_owner(wire: Wire) -> None:
    guest, address = wire.guest, wire.addresses[1]
    with running(guest, wire.ports) as run:
        for arguments in (f"--port net_null0 --port pci:{address.removeprefix('0000:')}", f"--port {address}"):
            refusal(guest, f"{BRIEF_RUN} {arguments}", f"cannot take over {address}: another flowcache is using it")
        # The lock does not reach into another network namespace, but VFIO does.
        refusal(guest, f"unshare --net {BRIEF_RUN} --port {address}", "DPDK says", "busy")
        wire.exchange()
        fixes = follow_doctor(guest, f"--port {address}")
        require(len(fixes) == 1 and run.wait_for_end()[0] == 0, fixes)


def explains_refusals(wire: Wire) -> None:
    """The NICs are virtio's."""
    guest, port = wire.guest, f"--port {wire.addresses[0]}"
    refusal(guest, f"{BRIEF_RUN} {port},speed=7", "DPDK says", "speed")

    guest.run("mkdir -p /run/aside && echo /usr/lib/*/dpdk/pmds-* >/run/pmds && mv $(</run/pmds)/*_virtio.* /run/aside")
    try:
        refusal(guest, f"{BRIEF_RUN} {port}", "librte-net-* package is missing")
        require([found["fix"] for found in findings(guest, port)] == ["sudo apt-get install librte-meta-net"], "unseen")
    finally:
        guest.run("mv /run/aside/* $(</run/pmds)")

    unlimited = f"prlimit --memlock=unlimited {AS_NOBODY}"
    refusal(guest, f"{unlimited} {BRIEF_RUN} {port}", "DPDK says", "/dev/vfio/", "Permission denied")
    (lack,) = findings(guest, port, prefix=unlimited)
    require("access to /dev/vfio/" in lack["message"], lack)
    guest.run(f"USER=nobody; {lack['fix']} --max-flows 10k --duration 0.1")

    message = refusal(guest, f"prlimit --memlock={8 << 20} {AS_SERVICE_USER} {BRIEF_RUN} {wire.ports}", "ulimit -l")
    needed = int(re.findall(r"need (\d+) MiB", message)[0])
    with running(guest, wire.ports, f"prlimit --memlock={needed << 20} {AS_SERVICE_USER} {RUN}") as run:
        # More frames than there are mbufs.
        with wire.connection() as (near, far):
            carry(near, far, 8 << 20)
        run.stop()


def needs_promiscuous_mode(wire: Wire) -> None:
    """The second NIC has no such mode."""
    refusal(wire.guest, f"{BRIEF_RUN} {wire.ports}", "refuses promiscuous mode", "--promiscuous off")
    with running(wire.guest, f"{wire.ports} --promiscuous off") as run:
        run.wait_for("refuses all-multicast")
        run.stop()


def reports_a_stall_and_a_removal(wire: Wire) -> None:
    guest, address = wire.guest, wire.addresses[1]
    with running(guest, wire.ports) as run, wire.lan.bind(CLIENT, socket.SOCK_DGRAM) as client:

        def is_unhealthy() -> bool:
            client.sendto(b"anybody?", (SERVER, 9))
            return run.get("/health") == "port wan has stopped sending\n503"

        wire.exchange()
        require(run.get("/health") == "ok\n200", "it is not healthy at first")
        # The NIC may no longer read memory.
        guest.run(f"setpci -s {address} COMMAND=0:4")
        wait_until("/health fails", is_unhealthy)
        run.wait_for("port wan: it has a link, but has stopped sending")
        # This waits for flowcache to let go.
        guest.run(f"echo {address} >/sys/bus/pci/drivers/vfio-pci/unbind")
        require(run.wait_for_end()[0] == 1, "it did not fail")
        run.wait_for("port wan: the device is being removed")
    guest.run(f"dpdk-devbind.py --bind vfio-pci {address}")
