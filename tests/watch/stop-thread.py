"""Holds one named thread of a process still, until that process or this program ends."""

import ctypes
import os
import sys
from pathlib import Path

PTRACE_SEIZE = 0x4206
PTRACE_INTERRUPT = 0x4207
WAIT_FOR_THREADS = 0x40000000


def main(process: str, name: str) -> None:
    (thread,) = (int(task.name) for task in Path(f"/proc/{process}/task").iterdir() if is_named(task, name))
    libc = ctypes.CDLL(None, use_errno=True)
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        if libc.ptrace(request, thread, None, None) != 0:
            sys.exit(f"cannot stop {name}: {os.strerror(ctypes.get_errno())}")
    while os.WIFSTOPPED(os.waitpid(thread, WAIT_FOR_THREADS)[1]):
        pass


def is_named(task: Path, name: str) -> bool:
    return (task / "comm").read_text().strip() == name


if __name__ == "__main__":
    main(*sys.argv[1:])
