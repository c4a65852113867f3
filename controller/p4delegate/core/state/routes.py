"""Which remote switches each switch can use at present, and by which routes."""

from dataclasses import dataclass
from enum import IntEnum

from p4delegate.model.fabric import LOST, Fabric, Link, Port, Route


class Tier(IntEnum):
    """A route gets further rules only if no route of a lower tier can be given room."""

    ORDINARY = 0
    FULL_LINK = 1
    SOFTWARE = 2
    LAST_RESORT = 3
    """A route that loses some packets."""
    FORBIDDEN = 4


@dataclass(frozen=True, slots=True)
class Obstacles:
    """All that keeps detours off some switches and links."""

    full_links: frozenset[tuple[str, str]] = frozenset()
    """Each is there in both directions."""
    cut_ports: frozenset[Port] = frozenset()
    """Both ends of each link that does not work."""
    lossy_ports: frozenset[Port] = frozenset()
    down: frozenset[str] = frozenset()
    drained: frozenset[str] = frozenset()
    """Switches that neither host for others nor carry their detours."""
    drained_ports: frozenset[Port] = frozenset()
    shunned: frozenset[str] = frozenset()
    """Switches that get no new guests for now, having rejected some."""


class UsableRoutes:
    """The fabric's routes, less those that meet an obstacle."""

    def __init__(self, fabric: Fabric, max_hops: int, may_use_full_links: bool) -> None:
        self.obstacles = Obstacles()
        self.version = 0
        """Rises whenever the answers given here may change."""
        self.rewire(fabric, max_hops, may_use_full_links)

    def rewire(self, fabric: Fabric, max_hops: int, may_use_full_links: bool) -> None:
        """Takes other switches, links or settings. The obstacles stay."""
        self.fabric = fabric
        self._max_hops = max_hops
        self._may_use_full_links = may_use_full_links
        self._forget()

    def avoid(self, obstacles: Obstacles) -> None:
        """Replaces the obstacles."""
        if obstacles != self.obstacles:
            self.obstacles = obstacles
            self._forget()

    def set_delay(self, link: Link, delay_ms: float) -> None:
        """Notes what has been measured of a link, in one direction."""
        self.fabric.delays_ms |= {link.a: delay_ms, link.b: delay_ms}
        self._forget()

    def works(self, route: Route) -> bool:
        """Returns whether packets get round the route, as far as is known."""
        return (
            route.remote != LOST
            and self.obstacles.cut_ports.isdisjoint(route.exits())
            and self.obstacles.down.isdisjoint(route.switches)
        )

    def is_welcome(self, route: Route) -> bool:
        """Returns False if the rules behind the route are to be placed elsewhere."""
        return (
            self.works(route)
            and self.obstacles.drained.isdisjoint(route.switches[1:])
            and self.obstacles.drained_ports.isdisjoint(route.exits())
            and route.remote not in self.fabric.barred
        )

    def is_lossy(self, route: Route) -> bool:
        """Returns whether one of the route's links loses packets."""
        return not self.obstacles.lossy_ports.isdisjoint(route.exits())

    def tier(self, route: Route) -> Tier:
        """Returns how readily further rules go behind the route."""
        is_full = not self.obstacles.full_links.isdisjoint(route.directed_links())
        if not self.is_welcome(route) or route.remote in self.obstacles.shunned:
            return Tier.FORBIDDEN
        if is_full and not self._may_use_full_links:
            return Tier.FORBIDDEN
        if self.is_lossy(route):
            return Tier.LAST_RESORT
        if route.remote in self.fabric.software:
            return Tier.SOFTWARE
        return Tier.FULL_LINK if is_full else Tier.ORDINARY

    def routes(self, home: str) -> tuple[Route, ...]:
        """Returns the best route to each switch within reach, even if its tier is forbidden."""
        if home not in self._routes:
            obstacles = self.obstacles
            switches = obstacles.down | obstacles.drained
            barred = obstacles.cut_ports | obstacles.drained_ports
            ends = (way for k in self.fabric.links for way in ((k.a, k.b), (k.b, k.a)))
            full = {a for a, b in ends if (a.switch, b.switch) in obstacles.full_links}
            best: dict[str, Route] = {}
            lossy = obstacles.lossy_ports
            for ports in dict.fromkeys([barred | lossy | full, barred | lossy, barred]):
                for route in self.fabric.routes(home, self._max_hops, switches, ports):
                    best.setdefault(route.remote, route)
            self._routes[home] = tuple(filter(self.is_welcome, best.values()))
        return self._routes[home]

    def working_routes(self, home: str) -> dict[str, Route]:
        """Returns a route that works to each switch within reach. It is a welcome one if any is."""
        obstacles = self.obstacles
        routes = self.fabric.routes(home, self._max_hops, obstacles.down, obstacles.cut_ports)
        return {route.remote: route for route in (*routes, *self.routes(home))}

    def reach_of(self, home: str) -> set[str]:
        """Returns the switches that would be within reach if there were no obstacle."""
        return {route.remote for route in self.fabric.routes(home, self._max_hops, (), ())}

    def _forget(self) -> None:
        self._routes: dict[str, tuple[Route, ...]] = {}
        self.version += 1
