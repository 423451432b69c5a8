#!/usr/bin/python3
"""A Debian guest under QEMU, with systemd, an IOMMU and emulated PCI NICs. It needs root, and no KVM.

NIC number N is cabled to the interface eth0 of a network namespace of its own, NAME-N. Nothing else is connected.
The image and the guests' files are kept in $FLOWCACHE_GUEST, or else in target/guest. What a guest writes is lost when
it stops.
"""

import argparse
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

HERE = Path(__file__).resolve().parent
SOURCE = HERE.parent.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", SOURCE / "target"))
FOLDER = Path(os.environ.get("FLOWCACHE_GUEST", TARGET / "guest")).resolve()

# Seconds. They bound waits for conditions, so only a failure takes this long.
PATIENCE = 300
LIFETIME = 3600

# Without iommu_platform, a virtio device would take the IOMMU's addresses for physical ones.
VIRTIO = "virtio-net-pci,disable-legacy=on,iommu_platform=on,mq=on,vectors=10"
MODELS = {
    "e1000": "e1000",
    "e1000e": "e1000e",
    "igb": "igb",
    "virtio": VIRTIO,
    "virtio-rss": f"{VIRTIO},rss=on,hash=on",
    "vmxnet3": "vmxnet3",
}
FIRST_SLOT = 4
MOST_NICS = 0x1F - FIRST_SLOT


class Failure(Exception):
    """Something did not go as it should."""


class Result(NamedTuple):
    status: int
    output: str


def wait_until(what: str, condition: Callable[[], T], seconds: float = PATIENCE) -> T:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise Failure(f"waited {seconds} s in vain until {what}")
        time.sleep(0.25)
    return result


def answers(ask: Callable[[], object]) -> bool:
    try:
        ask()
    except OSError:
        return False
    return True


def host(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


class Guest:
    """All of its state is in files, so one process can boot it and another can use it."""

    def __init__(self, name: str = "guest") -> None:
        self.name = name
        self.folder = FOLDER / name
        # The guest reads this as /host.
        self.shared = self.folder / "host"

    def namespace(self, nic: int | str) -> str:
        return f"{self.name}-{nic}"

    def address(self, nic: int) -> str:
        """The NIC's PCI address."""
        return (self.folder / "addresses").read_text().split()[nic]

    def interface(self, nic: int) -> str:
        """The name of a PCI Express NIC while the kernel drives it."""
        return f"enp{int(self.address(nic).split(':')[1], 16)}s0"

    def boot(self, models: Sequence[str], has_iommu: bool = True) -> None:
        """Each model may be followed by QEMU's options, as in `virtio,ctrl_rx=off`."""
        if len(models) > MOST_NICS or any(model.partition(",")[0] not in MODELS for model in models):
            raise Failure(f"a guest takes up to {MOST_NICS} NICs, each one of: {' '.join(MODELS)}")
        host(HERE / "prepare", FOLDER)
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)
        self.shared.mkdir(parents=True)
        nics, addresses = nic_arguments(models)
        (self.folder / "addresses").write_text("\n".join(addresses) + "\n")
        places = ["qemu", *map(str, range(len(models)))]
        (self.folder / "namespaces").write_text("\n".join(map(self.namespace, places)))
        for place in places:
            host("ip", "netns", "add", self.namespace(place))
        with (self.folder / "qemu.log").open("w") as log:
            command = ["ip", "netns", "exec", self.namespace("qemu"), "timeout", str(LIFETIME)]
            qemu = subprocess.Popen(
                [*command, *machine_arguments(has_iommu), *nics],
                cwd=self.folder,
                env={**os.environ, "TMPDIR": str(self.folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )

        def has_started() -> bool:
            if qemu.poll() is not None:
                raise Failure(f"QEMU ended: {(self.folder / 'qemu.log').read_text()}")
            return answers(lambda: self.monitor("query-status"))

        wait_until("QEMU starts", has_started)
        for nic in range(len(models)):
            # QEMU keeps a tap that moves, so no bridge is needed.
            there = self.namespace(nic)
            host("ip", "-n", self.namespace("qemu"), "link", "set", f"tap{nic}", "netns", there, "name", "eth0")
            for interface in ("lo", "eth0"):
                host("ip", "-n", there, "link", "set", interface, "up")
        self._wait_for_boot()

    def reboot(self) -> None:
        self.run("sync")
        self.monitor("system_reset")
        self._wait_for_boot()

    def _wait_for_boot(self) -> None:
        def has_booted() -> bool:
            self.monitor("query-status")
            return answers(lambda: self.attempt(":", 2))

        what = f"the guest boots (see {self.folder}/console.log)"
        try:
            wait_until(what, has_booted, PATIENCE / 2)
        except Failure as failure:
            # A kernel on several emulated processors sometimes hangs as it starts.
            print(f"{failure}\nBooting once more.", file=sys.stderr)
            self.monitor("system_reset")
            wait_until(what, has_booted)
        self.attempt("systemctl is-system-running --wait")

    def install(self, package: Path) -> None:
        shutil.copy(package, self.shared / "flowcache.deb")
        self.run("dpkg --install /host/flowcache.deb")

    def _connect(self, name: str, seconds: float) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(seconds)
        # The whole path may be too long for a socket's address.
        folder = os.open(self.folder, os.O_PATH)
        try:
            connection.connect(f"/proc/self/fd/{folder}/{name}")
        finally:
            os.close(folder)
        return connection

    def attempt(self, command: str, seconds: float = PATIENCE) -> Result:
        """Runs a line of bash as root. The output includes standard error."""
        tag, received = uuid.uuid4().hex, b""
        with self._connect("agent", seconds) as agent:
            agent.sendall(f"{tag} {command}\0".encode())
            # Answers to commands that were given up on may come first.
            while not (answer := received.partition(f"{tag} ".encode())[2]).endswith(b"\0"):
                if not (more := agent.recv(1 << 16)):
                    raise ConnectionError("the guest has stopped")
                received += more
        status, _, output = answer[:-1].decode(errors="replace").partition(" ")
        return Result(int(status), output)

    def run(self, command: str) -> str:
        """The same, for a command that must succeed."""
        status, output = self.attempt(command)
        if status:
            raise Failure(f"`{command}` exited {status}:\n{output}")
        return output

    def monitor(self, command: str, **arguments: object) -> Any:
        """Gives QEMU a command of its machine protocol."""
        with self._connect("monitor", PATIENCE) as connection, connection.makefile() as lines:
            for request in ({"execute": "qmp_capabilities"}, {"execute": command, "arguments": arguments}):
                connection.sendall(json.dumps(request).encode())
                replies = (reply for reply in map(json.loads, lines) if reply.keys() & {"return", "error"})
                reply = next(replies, {"error": "it has stopped"})
                if "error" in reply:
                    raise Failure(f"QEMU refuses {command}: {reply['error']}")
        return reply["return"]

    def set_link(self, nic: int, up: bool) -> None:
        self.monitor("set_link", name=f"nic{nic}", up=up)

    def stop(self) -> None:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            pid = int((self.folder / "pid").read_text())
            # The number may be another process's by now.
            if Path(f"/proc/{pid}/cwd").readlink() == self.folder:
                os.kill(pid, signal.SIGKILL)
                wait_until("QEMU ends", lambda: not Path(f"/proc/{pid}/cwd").exists())
        with contextlib.suppress(FileNotFoundError):
            for namespace in (self.folder / "namespaces").read_text().split():
                subprocess.run(["ip", "netns", "delete", namespace], check=False, stderr=subprocess.DEVNULL)
            (self.folder / "namespaces").unlink()


def machine_arguments(has_iommu: bool) -> list[str]:
    # The emulated timers are too uneven for the kernel's checks of them.
    kernel = "console=ttyS0 quiet mitigations=off no_timer_check tsc=reliable nowatchdog"
    kernel += f" systemd.default_timeout_start_sec={PATIENCE}"
    iommu = ["-device", "intel-iommu,intremap=on"] if has_iommu else []
    words = f"""
        ../qemu -L /usr/share/seabios -L /usr/share/qemu -nodefaults -display none -pidfile pid
        -machine q35,kernel-irqchip=split -accel tcg,thread=multi -cpu Westmere -smp 2 -m 2G {" ".join(iommu)}
        -kernel ../vmlinuz -initrd ../initrd -serial file:console.log -qmp unix:monitor,server=on,wait=off
        -drive id=root,file=../root.img,format=raw,if=none,snapshot=on -device virtio-blk-pci,drive=root,addr=1
        -fsdev local,id=host,path=host,security_model=none,readonly=on
        -device virtio-9p-pci,fsdev=host,mount_tag=host,addr=2
        -chardev socket,id=agent,path=agent,server=on,wait=off
        -device virtio-serial-pci,addr=3 -device virtserialport,chardev=agent,name=agent
    """
    return [*words.split(), "-append", f"{kernel} intel_iommu=on iommu=pt"]


def nic_arguments(models: Sequence[str]) -> tuple[list[str], list[str]]:
    """QEMU's arguments and the NICs' PCI addresses. Each NIC is alone in its IOMMU group."""
    arguments, addresses, bus = [], [], 0
    for nic, text in enumerate(models):
        model, comma, options = text.partition(",")
        slot = FIRST_SLOT + nic
        if model == "e1000":
            # It is not PCI Express.
            place = f"addr={slot:x}"
            addresses.append(f"0000:00:{slot:02x}.0")
        else:
            bus += 1
            place = f"bus=port{nic}"
            addresses.append(f"0000:{bus:02x}:00.0")
            arguments += ["-device", f"pcie-root-port,id=port{nic},chassis={bus},addr={slot:x}"]
        queues = ",queues=4" if model.startswith("virtio") else ""
        arguments += ["-netdev", f"tap,id=tap{nic},ifname=tap{nic},script=no,downscript=no,vhost=off{queues}"]
        arguments += ["-device", f"{MODELS[model]}{comma}{options},id=nic{nic},netdev=tap{nic},{place},romfile="]
    return arguments, addresses


def build_package(binary: Path) -> Path:
    return Path(host(SOURCE / "packaging/build-deb", "--binary", binary, "--out", FOLDER).strip())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--name", default="guest", help="tells guests apart that run at once")
    verbs = parser.add_subparsers(dest="verb", required=True)
    boot = verbs.add_parser("boot", help="boot, and print each NIC's PCI address and namespace")
    boot.add_argument("models", nargs="+", metavar="MODEL", help=", ".join(MODELS))
    boot.add_argument("--no-iommu", action="store_true")
    verbs.add_parser("install", help="package this flowcache, and install it").add_argument("binary", type=Path)
    verbs.add_parser("run", help="run a line of bash as root").add_argument("command")
    link = verbs.add_parser("link", help="plug a NIC's cable in, or pull it")
    link.add_argument("nic", type=int)
    link.add_argument("state", choices=["up", "down"])
    verbs.add_parser("stop", help="stop, and remove the namespaces")
    arguments = parser.parse_args()
    guest = Guest(arguments.name)
    match arguments.verb:
        case "boot":
            guest.boot(arguments.models, not arguments.no_iommu)
            for nic in range(len(arguments.models)):
                print(guest.address(nic), guest.namespace(nic))
        case "install":
            guest.install(build_package(arguments.binary))
        case "run":
            status, output = guest.attempt(arguments.command)
            print(output)
            return status
        case "link":
            guest.set_link(arguments.nic, arguments.state == "up")
        case "stop":
            guest.stop()
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (Failure, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"guest: {error}")
