"""The process behind the Thrift ports.

    python -m p4delegate_testbed.door DIR PORT...

It listens on the machine's loopback, where it serves only the testbed's owner and root, and on that
of the switches' namespace. There it also passes P4Runtime on, so that a controller which needs a
CPU interface finds all at the same addresses.
"""

import contextlib
import functools
import json
import os
import socket
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from p4delegate import peers
from p4delegate.peers import LOOPBACK
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import socket_inside

if TYPE_CHECKING:
    from p4delegate_testbed.door.runtime import Runtime

_Handler = Callable[[socket.socket], None]


class Door:
    def __init__(self, folder: Folder, ports: list[int]) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._runtimes: dict[str, Runtime] = {}
        config = json.loads(folder.config.read_text())
        self._owner_uid: int = config["owner_uid"]
        for (name, switch), port in zip(config["switches"].items(), ports, strict=True):
            _listen(socket.socket(), port, functools.partial(self._serve_the_owner, name))
            # Only the owner and root can enter the switches' namespace.
            _listen(self._socket_inside(), port, functools.partial(self._serve, name))
            own = int(switch["address"].rpartition(":")[2])
            _listen(self._socket_inside(), own, functools.partial(_pass_on, own))

    def _socket_inside(self) -> socket.socket:
        return socket_inside(self._folder.keeper_socket, "tcp")

    def _serve_the_owner(self, switch: str, connection: socket.socket) -> None:
        port = connection.getsockname()[1]
        if peers.is_owner_or_root(self._owner_uid, connection.getpeername(), port):
            self._serve(switch, connection)
        else:
            from p4delegate_testbed.thrift.wire import turn_away

            turn_away(connection, peers.refusal(self._owner_uid, port))

    def _serve(self, switch: str, connection: socket.socket) -> None:
        with self._lock:  # most testbeds get no call, so the libraries are loaded only now
            from p4delegate_testbed.door.runtime import Runtime
            from p4delegate_testbed.testbed import Testbed

            if switch not in self._runtimes:
                self._runtimes[switch] = Runtime(Testbed(self._folder.path), switch)
        self._runtimes[switch].serve(connection)


def _listen(listener: socket.socket, port: int, handle: _Handler) -> None:
    def serve(connection: socket.socket) -> None:
        with connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            handle(connection)

    def accept() -> None:
        while True:
            threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()

    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind((LOOPBACK, port))
    listener.listen()
    threading.Thread(target=accept, daemon=True).start()


def _pass_on(port: int, inside: socket.socket) -> None:
    with contextlib.suppress(OSError), socket.create_connection((LOOPBACK, port)) as outside:
        outside.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        back = threading.Thread(target=_copy, args=(outside, inside), daemon=True)
        back.start()
        _copy(inside, outside)
        back.join()


def _copy(source: socket.socket, destination: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            destination.sendall(data)
    with contextlib.suppress(OSError):
        destination.shutdown(socket.SHUT_RDWR)


def main() -> None:
    folder = Folder(Path(sys.argv[1]))
    Door(folder, [*map(int, sys.argv[2:])])
    folder.door_is_open.write_text(str(os.getpid()))
    threading.Event().wait()


if __name__ == "__main__":
    main()
