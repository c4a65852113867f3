"""The switches and the links between them."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

LinkBits = Mapping[tuple[str, str], float]
"""What links carry in a period, from switch to switch."""

LOST = "(lost)"
"""Stands for the remote switch of rules that are in no table. Their packets are dropped at home."""
BACKUP = "(backup)"
"""The paper's virtual switch: next to every other, and never full."""
HOP_MS = 0.1
"""About what a switch adds to a journey. It makes hops decide among links of equal delay."""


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
    delay_ms: float | None = None
    """In each direction, if the config states it."""

    def __str__(self) -> str:
        return f"{self.a} to {self.b}"


@dataclass(frozen=True, slots=True)
class Route:
    """The way out of a detour. The packet comes back over the same links."""

    switches: tuple[str, ...]
    """From the home switch to the remote switch."""
    ports: tuple[int, ...]
    """The egress port on each switch but the last."""
    delay_ms: float = field(default=0, compare=False)
    """What the links add to a packet's journey there and back, as stated or measured."""

    @property
    def cost(self) -> float:
        """What a detour costs a packet: its delay in milliseconds, and a little for each hop."""
        return self.delay_ms + HOP_MS * self.hops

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
    """Returns the route of a switch's degraded rules, which leads nowhere."""
    return Route((owner, LOST), ())


class Fabric:
    """The switches of one controller, and the links that detours may take."""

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
        self.delays_ms = {end: link.delay_ms or 0.0 for link in self.links for end in link[:2]}
        """The delay of each port's link, in one direction."""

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
        """Returns the route that these ports make, or None if they lead to no other switch."""
        route = Route((home,), ())
        for number in ports:
            if Port(route.remote, number) not in self._peers:
                return None
            route = self._extended(route, number)
        return route if route.remote != home else None

    def routes(
        self, home: str, max_hops: int, switches: Collection[str], ports: Collection[Port]
    ) -> list[Route]:
        """Returns the cheapest route to each switch within reach, the cheapest first.

        The routes avoid the given switches and ports. One passes through a software switch only if
        there is no other way, of any length.
        """
        exits = defaultdict[str, list[int]](list)
        for near, far in self._parallel:
            if far not in switches and (port := self.port(near, far, ports)) is not None:
                exits[near].append(port)
        routes = self._cheapest(home, max_hops, exits)
        if others := self.software - {home}:
            direct = {name: its for name, its in exits.items() if name not in others}
            for remote in self._cheapest(home, len(self.switches), direct):
                routes.pop(remote, None)
            routes |= self._cheapest(home, max_hops, direct)
        return sorted(routes.values(), key=lambda route: route.cost)

    def _cheapest(
        self, home: str, max_hops: int, exits: Mapping[str, Sequence[int]]
    ) -> dict[str, Route]:
        """Runs Bellman and Ford's algorithm for `max_hops` rounds."""
        best = {home: Route((home,), ())}
        improved = dict(best)
        for _ in range(max_hops):
            shorter = improved.values()
            improved = {}
            for route in (self._extended(r, n) for r in shorter for n in exits.get(r.remote, ())):
                if route.remote not in best or route.cost < best[route.remote].cost:
                    best[route.remote] = improved[route.remote] = route
        del best[home]
        return best

    def _extended(self, route: Route, number: int) -> Route:
        port = Port(route.remote, number)
        switches = *route.switches, self._peers[port].switch
        return Route(switches, (*route.ports, number), route.delay_ms + 2 * self.delays_ms[port])
