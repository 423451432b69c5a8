"""The packaged service as a gateway, set up as the manual says and started by a boot."""

import contextlib
import socket
import subprocess
from collections.abc import Iterator

from guest import PATIENCE, Guest, wait_until
from service import CONFIG, configure_service, show
from traffic import CLIENT6, CLIENTS, End, Wire, carry, require

GATEWAY, GATEWAY6 = "192.0.2.254", "2001:db8::fe"
LEASE, OUTSIDE, OUTSIDE6 = "203.0.113.100", "203.0.113.2", "2001:db8:1::2"
DMZ_HOST, VLAN_HOST = "198.51.100.2", "10.0.7.2"
IN_VLAN = "ip netns exec neighbour"


class Gateway:
    """lan and wan are NICs of DPDK's, and dmz is a Linux interface. The taps of lan and dmz take their kernel's names.

    The host may lack VLAN interfaces, so the neighbour in lan's VLAN is a namespace of the guest's with a spare NIC.
    """

    def __init__(self, guest: Guest, lan: int, wan: int, dmz: int, spare: int) -> None:
        self.guest, self.spare = guest, spare
        self.lan_name, self.dmz_name = guest.interface(lan), guest.interface(dmz)
        switch = End(guest.namespace(lan))
        End(guest.namespace(self.spare)).ip(f"link set eth0 netns {switch.namespace} name spare")
        switch.ip(
            "address flush dev eth0",
            "link set eth0 down name gateway",
            "link add eth0 up type bridge mcast_snooping 0",
            *(f"link set {port} up master eth0" for port in ("gateway", "spare")),
        )
        self.to_wan, self.to_dmz = Wire(guest, lan, wan), Wire(guest, lan, dmz)
        switch.ip(f"route add default via {GATEWAY}", f"route add default via {GATEWAY6}")
        self.to_wan.wan.set_addresses(f"{OUTSIDE}/24", f"{OUTSIDE6}/64")
        self.to_dmz.wan.set_addresses(f"{DMZ_HOST}/24")
        self.to_dmz.wan.ip("route add default via 198.51.100.1")

    def configure(self) -> None:
        guest, lan, dmz, addresses = self.guest, self.lan_name, self.dmz_name, self.to_wan.addresses
        network = "/etc/systemd/network/{}".format
        files = {
            "/etc/dpdk/interfaces": "\n".join(f"pci {address} vfio-pci" for address in addresses),
            "/etc/dpdk/dpdk.conf": "NR_2M_PAGES=128",
            "/etc/sysctl.d/forward.conf": "net.ipv4.ip_forward=1\nnet.ipv6.conf.all.forwarding=1",
            network("lan.network"): f"""
                [Match]\nName={lan}\n[Network]\nAddress={GATEWAY}/24\nAddress={GATEWAY6}/64\nVLAN=vlan7""",
            network("wan.network"): "[Match]\nName=wan\n[Network]\nDHCP=ipv4\nAddress=2001:db8:1::1/64",
            network("dmz.network"): f"[Match]\nName={dmz}\n[Network]\nAddress=198.51.100.1/24",
            network("vlan7.netdev"): "[NetDev]\nName=vlan7\nKind=vlan\n[VLAN]\nId=7",
            network("vlan7.network"): "[Match]\nName=vlan7\n[Network]\nAddress=10.0.7.1/24",
            # It loads only if the taps are there. With random ports, only a snapshot can bring a translation back.
            "/etc/nftables.conf": f"""
                table inet gateway {{
                    chain forward {{
                        type filter hook forward priority filter; policy drop;
                        ct state established,related accept
                        iif "{lan}" oif {{ "wan", "{dmz}" }} accept
                        iifname "vlan7" oif "wan" accept
                    }}
                    chain postrouting {{
                        type nat hook postrouting priority srcnat;
                        oif "wan" masquerade random
                    }}
                }}""",
        }
        # Each link would otherwise wait for a router's advertisement, and the boot with it.
        files |= {path: f"{text}\nIPv6AcceptRA=no" for path, text in files.items() if path.endswith(".network")}
        guest.run("".join(f"cat >{path} <<'END'\n{text}\nEND\n" for path, text in files.items()))
        configure_service(guest, f"{lan}={addresses[0]}", f"wan={addresses[1]}", dmz)
        guest.run(f"sed -i -e '/^rules = /d' -e '/^.live.$/a route = true' {CONFIG}")
        guest.run("systemctl enable --no-reload nftables systemd-networkd flowcache")

    @contextlib.contextmanager
    def dhcp_server(self) -> Iterator[None]:
        words = f"""
            ip netns exec {self.to_wan.wan.namespace} dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping
            --leasefile-ro --dhcp-range={LEASE},{LEASE},1h
        """
        with subprocess.Popen(words.split(), stderr=subprocess.DEVNULL) as server:
            try:
                yield
            finally:
                server.terminate()

    def forwarded_by_linux(self) -> int:
        counters = self.guest.run("nstat -asz IpForwDatagrams Ip6OutForwDatagrams").splitlines()[1:]
        require(len(counters) == 2, counters)
        return sum(int(line.split()[1]) for line in counters)

    def has_logged(self, text: str) -> bool:
        return text in self.guest.run("journalctl --boot --unit flowcache")

    def boots(self) -> None:
        guest = self.guest
        self.configure()
        guest.reboot()
        states = guest.attempt("systemctl is-active nftables systemd-networkd flowcache")[1].split()
        require(states == ["active"] * 3, f"nftables, networkd and flowcache are {states}")
        require(show(guest, "Result", "flowcache-taps") == "success", "the taps were not made")
        require(show(guest, "Result", "systemd-networkd-wait-online") == "success", guest.run("networkctl"))
        made = int(show(guest, "ExecMainExitTimestampMonotonic", "flowcache-taps"))
        for unit in ("nftables", "systemd-networkd"):
            started = int(show(guest, "ExecMainStartTimestampMonotonic", unit))
            require(0 < made < started, f"{unit} started before the taps were made")
        wait_until("wan has its lease", lambda: LEASE in guest.run("ip address show dev wan"))

    def masquerades(self) -> None:
        wire = self.to_wan
        for client in CLIENTS:
            require(wire.exchange(100, client, OUTSIDE) == LEASE, f"{client} was not masqueraded")
        for client, server, seen in ((CLIENTS[0], OUTSIDE, LEASE), (CLIENT6, OUTSIDE6, "2001:db8:1::1")):
            require(wire.exchange(4000, client, server) == seen, f"the fragments of {client} were not masqueraded")
            wire.ping(server)
            with wire.connection(client, server) as (near, far):
                carry(near, far, 1 << 18)
                carry(far, near, 1 << 18)
        wire.wan.ip(f"route add 192.0.2.0/24 via {LEASE}")
        require(not wire.wan_reaches(7000, server=OUTSIDE), "wan got in")
        wire.wan.ip("route delete 192.0.2.0/24")
        with self.to_dmz.connection(server=DMZ_HOST) as (near, far):
            require(far.getpeername() == near.getsockname(), "a connection to dmz was translated")
            carry(near, far, 1 << 18)
            carry(far, near, 1 << 18)
        require(self.forwarded_by_linux() == 0, "Linux forwarded packets")

    def routes_a_vlan(self) -> None:
        guest, spare, before = self.guest, self.guest.interface(self.spare), self.forwarded_by_linux()
        guest.run(f"""
            ip netns add neighbour && ip link set {spare} netns neighbour up && ip -n neighbour -batch - <<END
            link add link {spare} name vlan7 up type vlan id 7
            address add {VLAN_HOST}/24 dev vlan7
            route add default via 10.0.7.1\nEND""")
        # The frames of this size are 4 bytes longer than untagged ones can be.
        guest.run(f"{IN_VLAN} ping -c 1 -w 100 -M do -s 1472 {OUTSIDE}")
        with self.to_wan.wan.bind(OUTSIDE, socket.SOCK_STREAM) as listener:
            listener.listen()
            guest.run(f"{IN_VLAN} busybox nc {OUTSIDE} {listener.getsockname()[1]} -e cat &")
            far, (source, _) = listener.accept()
            with far:
                far.settimeout(PATIENCE)
                require(source == LEASE, f"the connection came from {source}")
                carry(far, far, 1 << 18)
        require(guest.attempt(f"{IN_VLAN} ping -c 2 -W 1 {DMZ_HOST}").status == 1, "the VLAN passed for its tap")
        require(self.forwarded_by_linux() == before, "Linux forwarded packets")

    def follows_a_new_vlan(self) -> None:
        """`iif` is bound to an interface, and does not match another of its name."""
        guest = self.guest

        def pings() -> bool:
            return guest.attempt(f"{IN_VLAN} ping -c 1 -W 1 {OUTSIDE}").status == 0

        def flowcache_forwards() -> bool:
            before = self.forwarded_by_linux()
            return pings() and self.forwarded_by_linux() == before

        guest.run("nft insert rule inet gateway forward iif vlan7 drop")
        wait_until("the rule is in force", lambda: not pings())
        guest.run(f"ip link delete vlan7 && ip link add link {self.lan_name} name vlan7 up type vlan id 7")
        # Linux forwards for the new one until flowcache has compiled the rules for it.
        wait_until("flowcache forwards for the new VLAN", flowcache_forwards)

    def survives_a_restart(self) -> None:
        guest, before = self.guest, self.forwarded_by_linux()
        with contextlib.ExitStack() as stack:
            connections = [stack.enter_context(self.to_wan.connection(client, OUTSIDE)) for client in CLIENTS]
            first = show(guest, "MainPID")
            guest.run("systemctl restart flowcache")
            require(show(guest, "MainPID") != first, "it was not restarted")
            for near, far in connections:
                carry(far, near, 10_000)
                carry(near, far, 10_000)
        log = guest.run("journalctl --boot --unit systemd-networkd")
        require(log.count(f"DHCPv4 address {LEASE}") == 1 and "DHCP lease lost" not in log, log)
        require(self.forwarded_by_linux() == before, "Linux forwarded packets")

    def leaves_ipvs_to_linux(self) -> None:
        """The server's replies pass through the gateway, and only IPVS knows how to translate them."""
        guest, service = self.guest, f"{GATEWAY}:8080"
        with (
            self.to_dmz.wan.bind(DMZ_HOST, socket.SOCK_DGRAM) as server,
            self.to_dmz.lan.bind(CLIENTS[0], socket.SOCK_DGRAM) as client,
        ):
            real = f"{DMZ_HOST}:{server.getsockname()[1]}"
            guest.run(f"""
                nft insert rule inet gateway forward ip saddr {DMZ_HOST} accept
                ipvsadm --add-service -u {service} && ipvsadm --add-server -u {service} -r {real} --masquerading""")
            wait_until("it is noticed", lambda: self.has_logged("IPVS"))
            client.sendto(b"question", (GATEWAY, 8080))
            server.sendto(b"answer", server.recvfrom(100)[1])
            source = client.recvfrom(100)[1]
            require(source == (GATEWAY, 8080), f"the answer came from {source}")
        guest.run("ipvsadm --clear")
        wait_until("flowcache forwards again", lambda: self.has_logged("forwards new connections again"))

    def notices_a_vrf(self) -> None:
        self.guest.run("ip link add red type vrf table 9")
        wait_until("it is noticed", lambda: self.has_logged("everything: red is a VRF"))

    def leaves_shaping_to_linux(self) -> None:
        """This also shows that Linux's counters would have told."""
        guest, before = self.guest, self.forwarded_by_linux()
        with self.to_wan.connection(server=OUTSIDE) as (near, far):
            guest.run("tc qdisc add dev wan root tbf rate 100mbit burst 100k latency 1s")

            def linux_forwards() -> bool:
                carry(far, near, 1000)
                return self.forwarded_by_linux() > before

            wait_until("Linux forwards an open connection", linux_forwards)
            carry(near, far, 100_000)
