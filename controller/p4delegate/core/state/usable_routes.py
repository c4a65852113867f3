"""Which remote switches each switch can use at present, and by which routes."""

import math
from dataclasses import dataclass

from p4delegate.model.fabric import LOST, Fabric, Port, Route

# What a route costs, in moves of one rule. Each outweighs a chain of moves that would avoid it.
FURTHER_HOP, FULL_LINK, SOFTWARE = 6, 100, 1000

Links = frozenset[tuple[str, str]]
"""Each in both directions."""


@dataclass(frozen=True, slots=True)
class Obstacles:
    full_links: Links = frozenset()
    cut_ports: frozenset[Port] = frozenset()
    """Both ends of each link that does not work."""
    down: frozenset[str] = frozenset()
    drained: frozenset[str] = frozenset()
    """Switches that neither host for others nor carry their detours."""
    drained_ports: frozenset[Port] = frozenset()
    shunned: frozenset[str] = frozenset()
    """Switches that get no new guests for now, having rejected some."""
    busy: frozenset[str] = frozenset()
    """During a recovery: those that other writes are going to, and that it must leave alone."""


class UsableRoutes:
    def __init__(self, fabric: Fabric, max_hops: int, may_use_full_links: bool) -> None:
        self.obstacles = Obstacles()
        self.rewire(fabric, max_hops, may_use_full_links)

    def rewire(self, fabric: Fabric, max_hops: int, may_use_full_links: bool) -> None:
        self.fabric, self._max_hops, self._may_use_full_links = fabric, max_hops, may_use_full_links
        self._routes: dict[str, tuple[Route, ...]] = {}
        self._costs: dict[Route, float] = {}

    def avoid(self, obstacles: Obstacles) -> None:
        if obstacles != self.obstacles:
            self.obstacles, self._routes, self._costs = obstacles, {}, {}

    def works(self, route: Route) -> bool:
        is_cut = not self.obstacles.cut_ports.isdisjoint(route.exits())
        return (
            route.hops > 0
            and route.remote != LOST
            and not is_cut
            and self.obstacles.down.isdisjoint(route.switches)
        )

    def is_welcome(self, route: Route) -> bool:
        """If not, the rules behind it are to be placed elsewhere."""
        is_drained = not self.obstacles.drained.isdisjoint(route.switches[1:])
        is_drained |= not self.obstacles.drained_ports.isdisjoint(route.exits())
        return self.works(route) and not is_drained and route.remote not in self.fabric.barred

    def cost(self, route: Route) -> float:
        """Of putting a further rule behind it. Infinite if that is not allowed."""
        if route not in self._costs:
            obstacles, remote = self.obstacles, route.remote
            is_full = not obstacles.full_links.isdisjoint(route.directed_links())
            is_allowed = (
                self.is_welcome(route)
                and remote not in obstacles.busy | obstacles.shunned
                and (self._may_use_full_links or not is_full)
            )
            cost = FURTHER_HOP * (route.hops - 1) + FULL_LINK * is_full
            cost += SOFTWARE * (remote in self.fabric.software)
            self._costs[route] = cost if is_allowed else math.inf
        return self._costs[route]

    def routes(self, home: str) -> tuple[Route, ...]:
        """The cheapest to each switch that may be used, and the cheapest of those first."""
        if home not in self._routes:
            obstacles, cheapest = self.obstacles, dict[str, Route]()
            switches = (obstacles.down | obstacles.drained) - {home}
            barred = obstacles.cut_ports | obstacles.drained_ports
            ends = (way for k in self.fabric.links for way in ((k.a, k.b), (k.b, k.a)))
            full = {a for a, b in ends if (a.switch, b.switch) in obstacles.full_links}
            for ports in dict.fromkeys([barred | full, barred]):
                for route in self.fabric.routes(home, self._max_hops, switches, ports):
                    cheapest.setdefault(route.remote, route)
            allowed = (route for route in cheapest.values() if self.cost(route) < math.inf)
            self._routes[home] = tuple(sorted(allowed, key=self.cost))
        return self._routes[home]
