"""Requests to a testbed's keeper and to its controller."""

from __future__ import annotations

import contextlib
import json
import socket
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from p4delegate.errors import InputError, RunError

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


@contextlib.contextmanager
def calling_controller(path: Path, command: str, **arguments: object) -> Iterator[Json]:
    """Gives the answer, and keeps the line open."""
    with contextlib.ExitStack() as stack:
        try:
            controller = stack.enter_context(_connect(path, socket.SOCK_STREAM))
            controller.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            answer = json.loads(stack.enter_context(controller.makefile("rb")).readline())
        except (OSError, ValueError):
            raise RunError(f"no controller answers at {path}") from None
        if isinstance(answer.get("error"), str):
            raise (InputError if answer.get("is_bad_input") else RunError)(answer["error"])
        yield answer


def status_socket_of(config_path: Path) -> Path:
    from p4delegate.runtime.config import load_config

    if path := load_config(config_path).status_socket:
        return path
    raise InputError(f"{config_path}: status_socket is not set, so the controller cannot be asked")


def ask_controller(path: Path, command: str, **arguments: object) -> Json:
    with calling_controller(path, command, **arguments) as answer:
        return answer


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
