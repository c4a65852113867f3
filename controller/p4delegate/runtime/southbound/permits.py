"""Keeps each delegation's permits on its two switches for as long as packets may use it."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from collections.abc import Set as AbstractSet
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
            await self.switches[name].grant(permits)

    async def revoke_unused(
        self,
        table: str,
        names: Iterable[str],
        unsure: AbstractSet[str],
        closing: Iterable[AggregationEntry] = (),
    ) -> None:
        """Of one table, but not of the switches that are `unsure` or down.

        Packets may still be on their way for those `closing`.
        """
        known = (each.entry for each in self.view.delegations() if each.entry.table == table)
        wanted, writes = self._by_switch([*known, *closing]), []
        for real in (self.switches[name] for name in names):
            if real.is_up and real.is_primary:
                others = {t.number for key, t in real.program.by_key.items() if key != table}
                kept = {p for p, _ in self._guests(real, unsure | self.view.obstacles.down)}
                unused = real.permits - wanted[real.name] - kept
                writes.append(real.revoke({p for p in unused if p.table_number not in others}))
        for failure in filter(None, await asyncio.gather(*writes, return_exceptions=True)):
            raise failure

    def unseen_routes(self) -> list[Route]:
        """Those that switches which are down may still send packets along, from the far end."""
        down = self.view.obstacles.down
        return [route for real in self.switches.values() for _, route in self._guests(real, down)]

    def _guests(self, real: RealSwitch, owners: AbstractSet[str]) -> Iterator[tuple[Guest, Route]]:
        for permit in (each for each in real.permits if owners and isinstance(each, Guest)):
            route = self.view.fabric.follow(real.name, permit.ports)
            if route and route.remote in owners:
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
