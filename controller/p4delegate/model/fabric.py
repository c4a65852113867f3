"""The switches and the links between them."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

LinkBits = Mapping[tuple[str, str], float]
"""What links carry in a period, from switch to switch."""

LOST = "(lost)"
"""Stands for the remote switch of rules that are in no table. Their packets are dropped at home."""
BACKUP = "(backup)"
"""The paper's virtual switch: next to every other, and never full."""


class Port(NamedTuple):
    switch: str
    number: int

    def __str__(self) -> str:
        return f"{self.switch}-p{self.number}"


class Link(NamedTuple):
    a: Port
    b: Port
    bits_per_s: float = 1e9
    """In each direction."""

    def __str__(self) -> str:
        return f"{self.a} to {self.b}"


class Route(NamedTuple):
    """The way out of a detour. The packet comes back over the same links."""

    switches: tuple[str, ...]
    """From the home switch to the remote switch."""
    ports: tuple[int, ...]
    """The egress port on each switch but the last."""

    @property
    def remote(self) -> str:
        return self.switches[-1]

    @property
    def hops(self) -> int:
        return len(self.ports)

    def directed_links(self) -> list[tuple[str, str]]:
        """Every link of the round trip, as (from, to)."""
        return [*pairwise(self.switches), *pairwise(reversed(self.switches))]

    def exits(self) -> list[Port]:
        """Returns the port by which the way out leaves each switch. Each names one link."""
        return [Port(*end) for end in zip(self.switches, self.ports, strict=False)]


def lost_route(owner: str) -> Route:
    return Route((owner, LOST), ())


class Fabric:
    def __init__(
        self,
        switches: Iterable[str],
        links: Iterable[Link],
        barred: Iterable[str] = (),
        software: Iterable[str] = (),
    ) -> None:
        self.software = frozenset(software)
        """The switches that host rules only when no other has room."""
        self.barred = frozenset(barred)
        """The switches that host no rules for others. Detours may pass through them."""
        self.switches = tuple(switches)
        self.links = tuple(links)
        self._peers = {a: b for each in self.links for a, b in (each[:2], each[1::-1])}
        self._parallel = defaultdict[tuple[str, str], list[Port]](list)
        self._bandwidths: dict[tuple[str, str], float] = {}
        for link in sorted(self.links, key=lambda link: link.bits_per_s):
            for near, far in (link.a, link.b), (link.b, link.a):
                self._parallel[near.switch, far.switch].insert(0, near)
                self._bandwidths[near.switch, far.switch] = link.bits_per_s
        self._graph: nx.DiGraph[str] = nx.DiGraph()
        self._graph.add_nodes_from(self.switches)
        self._graph.add_edges_from(self._parallel)

    def port(self, switch: str, towards: str, avoided: Container[Port] = ()) -> int | None:
        """Returns the port of the widest link between two switches, but for the `avoided` ones."""
        ports = self._parallel.get((switch, towards), ())
        return next((port.number for port in ports if port not in avoided), None)

    def peer(self, port: Port) -> Port:
        """Returns the other end of a port's link."""
        return self._peers[port]

    def bandwidths(self) -> Mapping[tuple[str, str], float]:
        """Bits a second from switch to switch."""
        return self._bandwidths

    def link_ports(self, switch: str) -> set[int]:
        return {port.number for port in self._peers if port.switch == switch}

    def way_back(self, route: Route) -> list[int]:
        """The ports by which a packet returns from the remote switch."""
        return [self._peers[port].number for port in reversed(route.exits())]

    def follow(self, home: str, ports: Sequence[int]) -> Route | None:
        """The route that these ports make; None if they lead nowhere else."""
        switches = [home]
        for number in ports:
            if (peer := self._peers.get(Port(switches[-1], number))) is None:
                return None
            switches.append(peer.switch)
        return Route(tuple(switches), tuple(ports)) if switches[-1] != home else None

    def routes(
        self,
        home: str,
        max_hops: int,
        switches: Collection[str],
        ports: Collection[Port],
    ) -> list[Route]:
        """Returns a shortest route to each switch within reach, the nearest first.

        The routes avoid the given switches and ports. One passes through a software switch only if
        there is no other way, of any length.
        """
        exits = {pair: self.port(*pair, ports) for pair in self._parallel}
        usable_exits = {pair: port for pair, port in exits.items() if port is not None}
        graph = nx.restricted_view(self._graph, switches, exits.keys() - usable_exits.keys())
        paths = nx.single_source_shortest_path(graph, home, cutoff=max_hops)
        if onward := [(a, b) for a in self.software - {home} if a in graph for b in graph[a]]:
            around = nx.single_source_shortest_path(nx.restricted_view(graph, [], onward), home)
            usable = (p for p in (paths | around).values() if len(p) <= max_hops + 1)
            paths = {path[-1]: path for path in sorted(usable, key=len)}
        return [
            Route(tuple(path), tuple(usable_exits[pair] for pair in pairwise(path)))
            for remote, path in paths.items()
            if remote != home
        ]
