"""Starts, finds and ends a testbed's processes."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

MARK = "P4DELEGATE_TESTBED"
"""In the environment of everything that a testbed starts. Unlike a pid, it is never reused."""

_POLL_S = 0.01
_THREADS = 17  # the place of their number in /proc/PID/stat, counted from the state


def launch(module: Sequence[str], log: Path, folder: Path, descriptors: Sequence[int] = ()) -> int:
    """Runs a Python module with its arguments, in that folder and marked with it. Gives the pid."""
    with log.open("ab") as output:
        return subprocess.Popen(
            [sys.executable, "-m", *module],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=folder,
            env=os.environ | {MARK: str(folder)},
            pass_fds=descriptors,
            start_new_session=True,
        ).pid


def wait_until(condition: Callable[[], object], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_S)
    return True


def is_running(pid: int) -> bool:
    """Returns whether a process has not ended yet. Once this is False, it stays so."""
    try:
        stat = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False
    fields = stat.rpartition(")")[2].split()
    if fields[0] == "Z":
        return int(fields[_THREADS]) > 1  # its other threads may still hold its files and locks
    return fields[0] != "X"  # a zombie is in this state while its parent collects it


def marked_with(mark: str) -> list[int]:
    wanted = os.fsencode(f"{MARK}={mark}")
    return _find(lambda process: wanted in (process / "environ").read_bytes().split(b"\0"))


def inside(namespaces: Iterable[int]) -> list[int]:
    """The processes in these network namespaces, given as descriptors."""
    inodes = {os.fstat(namespace).st_ino for namespace in namespaces}
    return _find(lambda process: (process / "ns/net").stat().st_ino in inodes)


def stop(pids: Collection[int], grace_s: float = 3) -> None:
    """Asks first. With no grace, does not."""
    for number, timeout_s in (signal.SIGTERM, grace_s), (signal.SIGKILL, 10):
        for pid in filter(is_running, pids):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)
        if wait_until(lambda: not any(map(is_running, pids)), timeout_s):
            return


def _find(test: Callable[[Path], bool]) -> list[int]:
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is someone else's
            if test(process) and int(process.name) != os.getpid():
                found.append(int(process.name))
    return found
