"""The system calls for namespaces, which Python 3.10 lacks."""

import ctypes
import os
import signal
from pathlib import Path

CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000
_CLONE_NEWNS = 0x20000
_MS_BIND, _MS_REC, _MS_SLAVE = 1 << 12, 1 << 14, 1 << 19
_PR_SET_PDEATHSIG = 1

_libc = ctypes.CDLL(None, use_errno=True)


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags))


def enter(namespace: int) -> None:
    _check(_libc.setns(namespace, 0))


def open_namespace(kind: str) -> int:
    """Keeps the current namespace alive for as long as the descriptor is open."""
    return os.open(f"/proc/self/ns/{kind}", os.O_RDONLY)


def become_root_of_a_user_namespace() -> None:
    """Gives an ordinary user the right to make networks. The process must have one thread."""
    user, group = os.geteuid(), os.getegid()
    unshare(CLONE_NEWUSER)
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"0 {user} 1")
    Path("/proc/self/gid_map").write_text(f"0 {group} 1")


def mount_own_sysfs() -> None:
    """From now on, /sys shows this network namespace, and no mount reaches other processes."""
    unshare(_CLONE_NEWNS)
    _mount("none", "/", None, _MS_REC | _MS_SLAVE)
    _mount("sysfs", "/sys", b"sysfs", 0)


def cover(target: Path, source: Path) -> None:
    """Only after `mount_own_sysfs`."""
    _mount(source, target, None, _MS_BIND)


def _mount(source: str | Path, target: str | Path, kind: bytes | None, flags: int) -> None:
    _check(_libc.mount(os.fsencode(source), os.fsencode(target), kind, ctypes.c_ulong(flags), None))


def die_with_parent() -> None:
    _check(_libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL))


def _check(result: int) -> None:
    if result != 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
