"""Which remote switches each switch can use at present, and by which routes."""

from __future__ import annotations

from p4delegate.model.fabric import Fabric, Route


class Reach:
    def __init__(self, fabric: Fabric, max_hops: int) -> None:
        self._fabric = fabric
        self._max_hops = max_hops
        self._full_links: frozenset[tuple[str, str]] = frozenset()
        self._routes: dict[str, tuple[Route, ...]] = {}

    def avoid(self, full_links: frozenset[tuple[str, str]]) -> None:
        """Routes go round these from now on. Each must be named in both directions."""
        if full_links != self._full_links:
            self._full_links = full_links
            self._routes.clear()

    def is_open(self, route: Route) -> bool:
        return not self._full_links or self._full_links.isdisjoint(route.directed_links())

    def routes(self, home: str) -> tuple[Route, ...]:
        """Nearest first."""
        if home not in self._routes:
            routes = self._fabric.routes(home, self._max_hops, self._full_links)
            self._routes[home] = tuple(r for r in routes if r.remote not in self._fabric.barred)
        return self._routes[home]
