"""flowcache in the guest: runs of it, and the advice that it gives."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from guest import Failure, Guest, wait_until
from traffic import require

BARE_RUN = "flowcache run --max-flows 10k"
RUN = f"{BARE_RUN} --rules /etc/flowcache/rules.nft"
# If it starts after all, it soon ends.
BRIEF_RUN = f"{BARE_RUN} --duration 1"
METRICS = "127.0.0.1:9464"


class Run:
    def __init__(self, guest: Guest) -> None:
        self.guest = guest

    def log(self) -> str:
        return self.guest.run("cat /run/test/log")

    def status(self) -> str:
        """Empty while it runs."""
        return self.guest.run('echo "$(</run/test/status)"')

    def wait_for(self, text: str) -> None:
        def is_logged() -> bool:
            has_ended, log = self.status(), self.log()
            require(text in log or not has_ended, f"flowcache ended, and never said `{text}`")
            return text in log

        wait_until(f"flowcache says `{text}`", is_logged)

    def get(self, path: str) -> str:
        """The body, then the status."""
        return self.guest.run(f"curl --silent --write-out '%{{http_code}}' http://{METRICS}{path}")

    def metric(self, name: str) -> list[int]:
        """Its value for each port or worker."""
        return list(map(int, re.findall(rf"^flowcache_{name}\S+ (\d+)", self.get("/metrics"), re.MULTILINE)))

    def wait_for_end(self) -> tuple[int, Any]:
        """The exit status and the summary."""
        wait_until("flowcache ends", self.status)
        return int(self.status()), json.loads(self.guest.run("cat /run/test/summary"))

    def stop(self) -> Any:
        self.guest.run("kill $(</run/test/pid)")
        status, summary = self.wait_for_end()
        require(status == 0 and summary["mbufs_missing"] == 0, f"it exited {status} with {summary}")
        return summary


@contextlib.contextmanager
def running(guest: Guest, arguments: str, command: str = RUN) -> Iterator[Run]:
    guest.run(f"""
        mkdir -p /run/test && cd /run/test && : >status >log
        ({command} {arguments} --json --metrics {METRICS} >summary 2>log & echo $! >pid; wait $!; echo $? >status) &
    """)
    run = Run(guest)
    try:
        run.wait_for("running:")
        yield run
    except (Failure, OSError) as failure:
        raise Failure(f"{failure}\nIts log:\n{run.log()}") from failure
    finally:
        if not run.status():
            guest.attempt("kill -KILL $(</run/test/pid)")
            wait_until("flowcache is killed", run.status)


def refusal(guest: Guest, command: str, *expected: str) -> str:
    """Runs a command that must fail, and say each of some things."""
    status, output = guest.attempt(command)
    require(status == 1 and all(text in output for text in expected), f"`{command}` exited {status}:\n{output}")
    return output


def advice_in(message: str) -> str:
    match = re.search("`(sudo [^`]+)`", message)
    if not match:
        raise Failure(f"there is no advice in: {message}")
    return match[1]


def findings(guest: Guest, arguments: str, status: str = "problem", prefix: str = "") -> list[dict[str, str]]:
    exit_status, output = guest.attempt(f"{prefix} flowcache doctor --json {arguments} 2>/dev/null")
    every = json.loads(output)["findings"]
    has_problem = any(finding["status"] == "problem" for finding in every)
    require(exit_status == has_problem, f"doctor exited {exit_status} with {every}")
    return [finding for finding in every if finding["status"] == status]


def follow_doctor(guest: Guest, arguments: str) -> list[str]:
    """Runs every fix, in order, until there is no problem. Returns the fixes."""
    done: list[str] = []

    def is_well() -> bool:
        fixes = [finding["fix"] for finding in findings(guest, arguments)]
        # One that was run already may take a moment, as a kill does.
        for fix in fixes:
            if fix not in done:
                guest.run(fix)
                done.append(fix)
        return not fixes

    wait_until(f"doctor's fixes help with {arguments}", is_well)
    return done
