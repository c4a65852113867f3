"""Topologies made from graphs."""

from __future__ import annotations

import ipaddress
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

from p4delegate.errors import InputError
from p4delegate.runtime.config import MAX_PORT
from p4delegate_testbed.topology.model import End, Host, Link, Switch, Topology

if TYPE_CHECKING:
    import networkx as nx


def numbered_host(number: int) -> Host:
    """All in one subnet, counting from 1."""
    mac = (0x080000000000 + number).to_bytes(6, "big").hex(":")
    return Host(f"{ipaddress.IPv4Address('10.0.0.0') + number}/16", mac)


def from_graph(switches: nx.Graph[str], homes: Mapping[str, str]) -> Topology:
    """`homes` has each host's switch. Ports count from 1, the hosts' first."""
    ports = Counter[str]()

    def next_port(switch: str) -> End:
        ports[switch] += 1
        if ports[switch] > MAX_PORT:
            raise InputError(f"{switch} would need more than {MAX_PORT} ports")
        return End(switch, ports[switch])

    links = [Link(End(host), next_port(switch)) for host, switch in homes.items()]
    links += [Link(next_port(a), next_port(b)) for a, b in switches.edges()]
    return Topology(
        {name: numbered_host(number) for number, name in enumerate(homes, start=1)},
        {name: Switch(number) for number, name in enumerate(switches, start=1)},
        tuple(links),
    )
