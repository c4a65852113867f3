"""Shortest paths between all hosts, and pings to try them."""

from __future__ import annotations

import contextlib
import select
import socket
import struct
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from p4delegate.errors import InputError
from p4delegate_testbed.topology.model import Host, Topology

if TYPE_CHECKING:
    from p4delegate.p4runtime.schema import TableSchema
    from p4delegate_testbed.rules.model import RuleFile

_ROUTER_MAC = "02:00:00:00:00:01"
_ECHO = struct.Struct("!BBHHH")  # type, code, checksum, identifier, sequence number
_REQUEST, _REPLY = 8, 0
_ATTEMPTS, _WAIT_S = 2, 1.0


def shortest_paths(topology: Topology, table: TableSchema) -> RuleFile:
    """A rule for each host on each switch. The last one puts in the host's MAC address."""
    import networkx as nx

    from p4delegate_testbed.frames import is_built_in
    from p4delegate_testbed.rules.model import FileRule, RuleFile, find_action, make_entry

    if not is_built_in(table.layout):
        raise InputError("route knows only the built-in P4 program; load rules of your own")
    graph, file = topology.graph(), RuleFile("route")
    forward, route = find_action(table, "forward"), find_action(table, "route")
    for name, host in topology.hosts.items():
        for switch, following in nx.bfs_predecessors(graph, name):
            if switch in topology.switches:
                arguments = {"port": graph.edges[switch, following]["ports"][switch]}
                if following == name:
                    arguments |= {"src_mac": _ROUTER_MAC, "dst_mac": host.mac}
                action = route if following == name else forward
                entry = make_entry(table, {"ipv4_dst": host.address}, 1, action, arguments)
                file.rules.append(FileRule(f"to {name}", entry, switch))
    return file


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
