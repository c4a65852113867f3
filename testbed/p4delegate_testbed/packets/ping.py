"""Pings between all hosts."""

import contextlib
import select
import socket
import struct
import time
from collections.abc import Callable, Mapping

from p4delegate_testbed.topology.model import Host

_ECHO = struct.Struct("!BBHHH")  # type, code, checksum, identifier, sequence number
_REQUEST, _REPLY = 8, 0
_ATTEMPTS, _WAIT_S = 2, 1.0


def ping_all(
    hosts: Mapping[str, Host],
    socket_in: Callable[[str], socket.socket],
    on_progress: Callable[[float], None] = lambda _: None,
) -> dict[str, list[str]]:
    """For each host, the others that did not answer. The hosts' own IP stacks do the work."""
    silent = {}
    for done, name in enumerate(hosts, start=1):
        waiting = {host.address: other for other, host in hosts.items() if other != name}
        with socket_in(name) as icmp:
            for attempt in range(_ATTEMPTS):
                _ping_once(icmp, waiting, attempt)
        silent[name] = list(waiting.values())
        on_progress(done / len(hosts))
    return silent


def _ping_once(icmp: socket.socket, waiting: dict[str, str], sequence: int) -> None:
    request = _ECHO.pack(_REQUEST, 0, 0xFFFF - (_REQUEST << 8) - sequence, 0, sequence)
    sent = set()
    for address in waiting:
        with contextlib.suppress(OSError):  # the host has no route to it
            icmp.sendto(request, (address, 0))
            sent.add(address)
    deadline = time.monotonic() + _WAIT_S
    while sent and select.select([icmp], [], [], max(0, deadline - time.monotonic()))[0]:
        packet, (address, _) = icmp.recvfrom(2048)
        if address in sent and packet[4 * (packet[0] & 0xF)] == _REPLY:
            sent.remove(address)
            del waiting[address]
            deadline = time.monotonic() + _WAIT_S
