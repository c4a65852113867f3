"""Keeps each delegation's permits on its two switches for as long as packets may use it."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from p4delegate.core.view import View
from p4delegate.model.fabric import Route
from p4delegate.model.writes import AggregationEntry
from p4delegate.pipeline.guards import Guest, Permit, permits_for
from p4delegate.runtime.southbound.real_switch import RealSwitch


@dataclass(frozen=True, slots=True)
class Permits:
    """Only a new delegation gets them. So one that lacks a permit has outlived a switch's rules."""

    view: View
    switches: Mapping[str, RealSwitch]

    def are_intact(self, delegation: AggregationEntry) -> bool:
        return all(permit in self.switches[name].permits for name, permit in self._of(delegation))

    async def grant(self, delegations: Iterable[AggregationEntry]) -> None:
        for name, permits in self._by_switch(delegations).items():
            await self.switches[name].set_permits(self.switches[name].permits | permits)

    async def revoke_unused(
        self, names: Iterable[str], closing: Iterable[AggregationEntry] = ()
    ) -> None:
        """The caller holds the switches. Packets may still be on their way for those `closing`."""
        wanted = self._by_switch([*(each.entry for each in self.view.delegations()), *closing])
        writes = []
        for real in (self.switches[name] for name in names):
            if real.is_up and real.is_primary:
                orphaned = {permit for permit, _ in self._orphaned(real)}
                if real.permits - (kept := wanted[real.name] | orphaned):
                    writes.append(real.set_permits(real.permits & kept))
        for failure in filter(None, await asyncio.gather(*writes, return_exceptions=True)):
            raise failure

    def unseen_routes(self) -> list[Route]:
        """Those that switches which are down may still send packets along, from the far end."""
        return [route for real in self.switches.values() for _, route in self._orphaned(real)]

    def _orphaned(self, real: RealSwitch) -> Iterator[tuple[Guest, Route]]:
        down = self.view.obstacles.down
        for permit in (each for each in real.permits if down and isinstance(each, Guest)):
            route = self.view.fabric.follow(real.name, permit.ports)
            if route and route.remote in down:
                yield permit, route

    def _by_switch(self, delegations: Iterable[AggregationEntry]) -> dict[str, set[Permit]]:
        permits = defaultdict[str, set[Permit]](set)
        for delegation in delegations:
            for name, permit in self._of(delegation):
                permits[name].add(permit)
        return permits

    def _of(self, delegation: AggregationEntry) -> Iterator[tuple[str, Permit]]:
        route = delegation.route
        table = self.switches[delegation.owner].program.by_key.get(delegation.table)
        if table and route.hops and route.remote in self.switches:
            way_back = self.view.fabric.way_back(route)
            both = permits_for(table.number, delegation.delegation, route.ports[0], way_back)
            yield from zip((delegation.owner, route.remote), both, strict=True)
