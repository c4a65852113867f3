"""Runs a command in a node, with what it would find there under Mininet."""

import contextlib
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from p4delegate.errors import InputError
from p4delegate_testbed.network import linux, processes
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import ask_keeper

_HOSTS = Path("/etc/hosts")
# A command in a node is that node's root already, and the real sudo would not work without root.
_SUDO = 'while [ "${1#-}" != "$1" ]; do shift; done\nexec env "$@"'


def furnish(folder: Folder, addresses: Mapping[str, str]) -> None:
    """Makes the hosts' names, and the commands `sudo` and `mx`, that labs' scripts count on."""
    lines = "".join(f"{address} {name}\n" for name, address in addresses.items())
    (folder.private / "hosts").write_bytes(
        lines.encode() + (_HOSTS.read_bytes() if _HOSTS.exists() else b"")
    )
    own = shlex.join(
        [sys.executable, "-m", "p4delegate_testbed", "exec", "--dir", str(folder.path)]
    )
    (folder.private / "bin").mkdir()
    for name, script in ("sudo", _SUDO), ("mx", f'node=$1; shift\nexec {own} "$node" -- "$@"'):
        (path := folder.private / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)


def run_in(folder: Folder, host: str | None, command: Sequence[str]) -> NoReturn:
    """Replaces this process, which must have one thread. With no host, it is among the switches."""
    own_user = Path("/proc/self/ns/user").stat().st_ino
    for namespace in ask_keeper(folder.keeper_socket, "namespaces", host=host)[1]:
        if os.fstat(namespace).st_ino != own_user:
            linux.enter(namespace)
        os.close(namespace)
    with contextlib.suppress(OSError):  # `up` has warned of it
        linux.mount_own_sysfs()
        linux.cover(_HOSTS, folder.private / "hosts")
    path = os.pathsep.join([str(folder.private / "bin"), *os.get_exec_path()])
    try:
        os.execvpe(
            command[0],
            list(command),
            os.environ | {processes.MARK: str(folder.private), "PATH": path},
        )
    except OSError as error:
        raise InputError(f"{command[0]}: {error.strerror}") from None
