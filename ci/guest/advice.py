"""Scenarios that set a guest up by running the commands that flowcache prints."""

import socket

from guest import Guest, wait_until
from product import BARE_RUN, BRIEF_RUN, advice_in, findings, follow_doctor, refusal, running
from service import CONFIG, configure_service
from traffic import CLIENT, Wire, require


def set_up_by_advice(wire: Wire) -> None:
    """Takes a fresh guest to where the service can start, with only the commands that flowcache gives."""
    guest = wire.guest
    guest.run(advice_in(refusal(guest, f"{BRIEF_RUN} {wire.ports}", "huge pages")))
    refusal(guest, f"{BRIEF_RUN} {wire.ports}", "not bound", "flowcache doctor --port")
    configure_service(guest, *wire.named)
    fixes = "\n".join(follow_doctor(guest, f"--config {CONFIG}"))
    require(all(word in fixes for word in ("--bind vfio-pci", "nr_hugepages", "udevadm")), fixes)


def set_up_without_iommu(wire: Wire) -> None:
    configure_service(wire.guest, *wire.named)
    fixes = follow_doctor(wire.guest, f"--config {CONFIG}")
    require(any("no-iommu.conf" in fix for fix in fixes), fixes)
    with running(wire.guest, f"{wire.ports} --user flowcache") as run:
        wire.exchange()
        # Here nothing but the lock keeps a second run from resetting the NIC.
        refusal(wire.guest, f"{BRIEF_RUN} --port {wire.addresses[0]}", "another flowcache is using it")
        require(any("in use by flowcache" in found["message"] for found in findings(wire.guest, wire.ports)), "unseen")
        wire.exchange()
        run.stop()


def turns_the_iommu_on(guest: Guest) -> None:
    """doctor is shown a machine that is not virtual. The guest does not boot by GRUB, so only its menu is checked."""
    disguise = "sed s/hypervisor// /proc/cpuinfo >/run/cpuinfo && : >/run/cmdline"
    mounts = "mount --bind /run/cpuinfo /proc/cpuinfo && mount --bind /run/cmdline /proc/cmdline"
    guest.run(f"{disguise} && mkdir -p /boot/grub && touch /boot/vmlinuz-$(uname -r)")
    found = findings(guest, f"--port {guest.address(0)}", prefix=f"""unshare --mount sh -c '{mounts} && "$@"' sh""")
    (fix,) = (finding["fix"] for finding in found if finding["check"] == "iommu")
    guest.run(fix)
    guest.run("grep 'linux.*vmlinuz.* intel_iommu=on iommu=pt' /boot/grub/grub.cfg")


def listens_on_a_virtual_function(wire: Wire) -> None:
    """The first NIC is an igb, and becomes the physical function."""
    guest, parent, name = wire.guest, wire.addresses[0], wire.guest.interface(wire.nics[0])
    folder = f"/sys/bus/pci/devices/{parent}"
    guest.run(f"dpdk-devbind.py --bind igb {parent} && udevadm settle && ip link set {name} up")
    try:
        guest.run(f"echo 1 >{folder}/sriov_numvfs && udevadm settle")
        port = "--port " + guest.run(f"basename $(readlink {folder}/virtfn0)")
        follow_doctor(guest, port)
        (trust,) = (found for found in findings(guest, port, "warning") if "virtual function" in found["message"])
        guest.run(trust["fix"])
        with running(guest, port, BARE_RUN) as run, wire.lan.bind(CLIENT, socket.SOCK_DGRAM) as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)

            def receives() -> bool:
                client.sendto(b"anybody?", ("192.0.2.255", 9))
                return run.metric("port_received_packets_total") != [0]

            wait_until("it receives a broadcast", receives)
            require(run.stop()["packets"], "its frames reached no worker")
    finally:
        guest.run(f"echo 0 >{folder}/sriov_numvfs; ip link set {name} down; dpdk-devbind.py --bind vfio-pci {parent}")
