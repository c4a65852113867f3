"""Requests to a testbed's keeper."""

import json
import socket
import struct
from pathlib import Path
from typing import Any

from p4delegate.errors import RunError

Json = dict[str, Any]
_TIMEOUT_S = 120


def ask_keeper(path: Path, command: str, **arguments: object) -> tuple[Json, list[int]]:
    """The answer, and the descriptors that came with it."""
    try:
        with _connect(path, socket.SOCK_SEQPACKET) as keeper:
            keeper.send(json.dumps({"command": command, **arguments}).encode())
            answer, descriptors, _, _ = socket.recv_fds(keeper, 1 << 20, 2)
            return json.loads(answer), descriptors
    except (OSError, ValueError):
        raise RunError("the testbed has crashed; `p4delegate up` starts it afresh") from None


def socket_inside(path: Path, kind: str, host: str | None = None) -> socket.socket:
    """A `wire`, `icmp` or `tcp` socket of a host; with none, of the switches' namespace."""
    return socket.socket(fileno=ask_keeper(path, kind, host=host)[1][0])


def listener_pid(path: Path, kind: int = socket.SOCK_STREAM) -> int | None:
    """The process that listens on a socket, if any does."""
    try:
        with _connect(path, kind) as peer:
            credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    except OSError:
        return None
    return int(struct.unpack("3i", credentials)[0])


def _connect(path: Path, kind: int) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, kind)
    try:
        connection.settimeout(_TIMEOUT_S)
        connection.connect(str(path))
    except OSError:
        connection.close()
        raise
    return connection
