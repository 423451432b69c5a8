"""The packaged service, as a wire."""

import json

from guest import Guest, wait_until
from traffic import Wire, carry, require

CONFIG = "/etc/flowcache/flowcache.toml"
RULES = "/etc/flowcache/rules.nft"


def configure_service(guest: Guest, *ports: str) -> None:
    guest.run(f"""sed -i -e 's/^# workers = .*/workers = 2/' -e 's/^# max_flows = .*/max_flows = "10k"/' \\
        -e '/^ports = /d' -e '/^.live.$/a ports = {json.dumps(ports)}' {CONFIG}""")


def show(guest: Guest, name: str, unit: str = "flowcache") -> str:
    """One of a unit's properties."""
    return guest.run(f"systemctl show --value --property {name} {unit}")


def serves(wire: Wire) -> None:
    guest = wire.guest
    guest.run(f"cp {RULES} /run/rules.nft")
    try:
        guest.run("systemctl start flowcache || { journalctl --unit flowcache; false; }")
        require(not wire.wan_reaches(7000), "the packaged rules let wan in")
        with wire.connection() as (near, far):
            first = show(guest, "MainPID")
            guest.run(f"sed -i '/iifname .lan. accept/a udp dport 7000 accept' {RULES} && systemctl reload flowcache")
            wait_until("the new rule holds", lambda: wire.wan_reaches(7000))

            guest.run(f"cp {RULES} /run/good.nft && echo nonsense >>{RULES}")
            require(guest.attempt("systemctl reload flowcache").status != 0, "bad rules were reloaded")
            require(wire.wan_reaches(7000) and not wire.wan_reaches(7001), "the old rules did not stay")
            require(show(guest, "MainPID") == first, "a reload restarted it")

            # Only a connection that flowcache remembers lets wan send first.
            guest.run(f"cp /run/good.nft {RULES} && systemctl restart flowcache")
            carry(far, near, 100_000)

            second = show(guest, "MainPID")
            guest.run("systemctl kill --signal KILL --kill-whom main flowcache")
            wait_until("systemd restarts it", lambda: show(guest, "NRestarts") == "1")
            wait_until("it is ready again", lambda: show(guest, "ActiveState") == "active")
            require(len({first, second, show(guest, "MainPID")}) == 3, "it was not restarted")
            wire.exchange()
            carry(near, far, 100_000)
            require(not wire.wan_reaches(7001), "wan got in after the restart")
        guest.run("systemctl stop flowcache")
        require(show(guest, "Result") == "success", "it did not stop cleanly")
    finally:
        guest.run(f"systemctl stop flowcache; cp /run/rules.nft {RULES}")
