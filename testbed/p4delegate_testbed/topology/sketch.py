"""A topology whose file may leave ports and addresses open."""

import ipaddress
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

from p4delegate.errors import InputError
from p4delegate.files import whole_number
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.tutorials import from_tutorials

Json = dict[str, Any]
Addressing = Callable[[int, int], Json]
"""A host's settings, from its switch's number and its own."""


class Edge(NamedTuple):
    ends: tuple[str, str]
    ports: tuple[object, object] = None, None
    delay: object = None
    bandwidth: object = None
    loss: object = None


def mac_of(address: str, prefix: str = "00:00") -> str:
    """Returns a MAC address that ends in the last four bytes of an IP address."""
    parse = ipaddress.IPv6Interface if ":" in address else ipaddress.IPv4Interface
    return f"{prefix}:{parse(address).packed[-4:].hex(':')}"


def numbered_mac(number: int) -> str:
    """Returns a MAC address for an interface that has no IP address to make one from."""
    return f"0a:00:{number.to_bytes(4, 'big').hex(':')}"


def behind_gateway(ip: str, gateway: str, its_mac: str) -> Json:
    commands = [f"route add default gw {gateway}", f"arp -s {gateway} {its_mac}"]
    return {"ip": ip, "commands": commands}


def in_one_subnet(_: int, host: int) -> Json:
    return {"ip": f"{ipaddress.IPv4Address('10.0.0.0') + host}/16"}


@dataclass(slots=True)
class Sketch:
    hosts: dict[str, Json]
    switches: dict[str, Json]
    edges: list[Edge]
    unused: list[str] = field(default_factory=list)
    """The places of settings that have no effect."""

    def complete(self, source: object, addressing: Addressing = in_one_subnet) -> Topology:
        """Free ports are given out from 1, in the order of the edges."""
        try:
            links = self._links()
            file = {"hosts": self._hosts(addressing), "switches": self.switches, "links": links}
        except ValueError as error:
            raise InputError(f"{source}: {error}") from None
        topology = from_tutorials(file, source)
        warnings = (f"{source}: {place} has no effect here" for place in self.unused)
        return replace(topology, warnings=(*warnings, *topology.warnings))

    def _hosts(self, addressing: Addressing) -> dict[str, Json]:
        hosts, switches = _numbers(self.hosts), _numbers(self.switches)
        homes = {a: b for edge in self.edges for a, b in (edge.ends, edge.ends[::-1])}
        completed = {}
        for name, given in self.hosts.items():
            try:
                home = switches.get(homes.get(name, ""), 0)
                host = given if "ip" in given else addressing(home, hosts[name]) | given
                ip = host["ip"]
                mac = numbered_mac(hosts[name]) if ip is None else mac_of(str(ip).strip())
                completed[name] = {"mac": mac} | host
            except ValueError as error:
                raise ValueError(f"hosts.{name}: {error}") from None
        return completed

    def _links(self) -> list[list[object]]:
        taken = defaultdict(set)
        for edge in self.edges:
            for node, port in zip(edge.ends, edge.ports, strict=True):
                taken[node].add(_whole(port))

        def end(node: str, port: object) -> str:
            if node not in self.switches:
                return node
            if port is None:
                port = next(free for free in count(1) if str(free) not in taken[node])
                taken[node].add(str(port))
            return f"{node}-p{_whole(port)}"

        return [[*map(end, e.ends, e.ports), e.delay, e.bandwidth, e.loss] for e in self.edges]


def _whole(port: object) -> str:
    return str(port).strip().removesuffix(".0")


def _numbers(nodes: Mapping[str, object]) -> dict[str, int]:
    """Those in the names, as in h11, if all have different ones. Otherwise by order."""
    written = {name: whole_number(name[1:]) or 0 for name in nodes}
    if len(set(written.values()) - {0}) == len(nodes):
        return written
    return {name: number for number, name in enumerate(nodes, start=1)}
