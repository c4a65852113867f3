"""Which remote switches each switch can use at present, and by which routes."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from p4delegate.model.fabric import Fabric, Route

Links = frozenset[tuple[str, str]]
"""Each in both directions."""


@dataclass(frozen=True, slots=True)
class Obstacles:
    full_links: Links = frozenset()
    cut_links: Links = frozenset()
    down: frozenset[str] = frozenset()
    drained: frozenset[str] = frozenset()
    """Switches that neither host for others nor carry their detours."""
    shunned: frozenset[str] = frozenset()
    """Switches that get no new guests for now, having rejected some."""
    busy: frozenset[str] = frozenset()
    """During a recovery: those that other writes are going to, and that it must leave alone."""


class UsableRoutes:
    def __init__(self, fabric: Fabric, max_hops: int, may_use_full_links: bool) -> None:
        self.fabric = fabric
        self._may_use_full_links = may_use_full_links
        self.obstacles = Obstacles()
        self._max_hops = max_hops
        self._routes: dict[str, tuple[Route, ...]] = {}
        self._is_open: dict[Route, bool] = {}

    def avoid(self, obstacles: Obstacles) -> None:
        if obstacles != self.obstacles:
            self.obstacles, self._routes, self._is_open = obstacles, {}, {}

    @property
    def has_a_last_resort(self) -> bool:
        return self._may_use_full_links and bool(self.obstacles.full_links)

    @contextlib.contextmanager
    def opening_full_links(self) -> Iterator[None]:
        """For a rule that has no other place: without one, all of its packets would be lost."""
        before = self.obstacles, self._routes, self._is_open
        self.avoid(replace(self.obstacles, full_links=frozenset()))
        try:
            yield
        finally:
            self.obstacles, self._routes, self._is_open = before

    def works(self, route: Route) -> bool:
        is_cut = not self.obstacles.cut_links.isdisjoint(route.directed_links())
        return route.hops > 0 and not is_cut and self.obstacles.down.isdisjoint(route.switches)

    def is_welcome(self, route: Route) -> bool:
        """If not, the rules behind it are to be placed elsewhere."""
        is_drained = not self.obstacles.drained.isdisjoint(route.switches[1:])
        return self.works(route) and not is_drained and route.remote not in self.fabric.barred

    def is_open(self, route: Route) -> bool:
        """Whether more rules may be put behind it."""
        if route not in self._is_open:
            has_room = self.obstacles.full_links.isdisjoint(route.directed_links())
            is_at_hand = route.remote not in self.obstacles.busy | self.obstacles.shunned
            self._is_open[route] = has_room and is_at_hand and self.is_welcome(route)
        return self._is_open[route]

    def routes(self, home: str) -> tuple[Route, ...]:
        """The open ones, nearest first."""
        if home not in self._routes:
            obstacles = self.obstacles
            switches = (obstacles.down | obstacles.drained) - {home}
            links = obstacles.full_links | obstacles.cut_links
            routes = self.fabric.routes(home, self._max_hops, switches, links)
            self._routes[home] = tuple(filter(self.is_open, routes))
        return self._routes[home]
