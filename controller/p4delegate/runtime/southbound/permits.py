"""Keeps each page's permits on its two switches for as long as packets may ask it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from p4delegate.core.view import View
from p4delegate.model.fabric import Route
from p4delegate.model.writes import Detour, Op, PermitWrite
from p4delegate.pipeline.guards import Guest, Permit, permits_for
from p4delegate.runtime.southbound.real_switch import RealSwitch


@dataclass(frozen=True, slots=True)
class Permits:
    """Only a new page gets them. So one that lacks a permit has outlived a switch's rules."""

    view: View
    switches: Mapping[str, RealSwitch]

    def are_intact(self, table: str, detour: Detour) -> bool:
        """Returns whether both switches have the detour's permits, as far as is known."""
        return all(each in self.switches[name].permits for name, each in self._of(table, detour))

    async def write(self, table: str, write: PermitWrite) -> None:
        """Grants or revokes a detour's permits. Two routes of one page may share one of them."""
        wanted = self._wanted(table) if write.op is Op.DELETE else {}
        for name, permit in self._of(table, write.detour):
            if write.op is Op.INSERT:
                await self.switches[name].grant({permit})
            elif name not in self.view.obstacles.down and permit not in wanted.get(name, ()):
                await self.switches[name].revoke({permit})

    async def revoke_unused(self, table: str, real: RealSwitch) -> None:
        """Leaves those of owners that are down, since they may still be forwarding."""
        number = real.program.by_key[table].number
        unattended = self.view.unattended_scopes(table, real.name)
        ours = {each for each in real.permits if each.table_number == number}
        kept = {each for each in ours if isinstance(each, Guest) and each.scope in unattended}
        await real.revoke(ours - kept - self._wanted(table)[real.name])

    def guests_of_the_dead(self, real: RealSwitch) -> Iterator[tuple[Guest, Route]]:
        """Yields a switch's permits for owners that are down, each with its route backwards."""
        down = self.view.obstacles.down
        for permit in (each for each in real.permits if down and isinstance(each, Guest)):
            route = self.view.fabric.follow(real.name, permit.ports)
            if route and route.remote in down:
                yield permit, route

    def _wanted(self, table: str) -> dict[str, set[Permit]]:
        permits = defaultdict[str, set[Permit]](set)
        for detour in self.view.detours(table):
            for name, permit in self._of(table, detour):
                permits[name].add(permit)
        return permits

    def _of(self, table: str, detour: Detour) -> Iterable[tuple[str, Permit]]:
        route = detour.route
        home = route.switches[0]
        woven = self.switches[home].program.by_key.get(table)
        if not (woven and route.hops):
            return []
        is_known = self.view.fabric.follow(home, route.ports) == route
        way_back = self.view.fabric.way_back(route) if is_known else []
        awaited, guest = permits_for(woven.number, detour.scope, route.ports[0], way_back)
        return [(home, awaited), (route.remote, guest)] if is_known else [(home, awaited)]
