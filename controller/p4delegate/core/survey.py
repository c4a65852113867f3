"""Turns the placement and a forecast into the snapshot that planners work from."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from p4delegate.core.openings import OpeningFinder
from p4delegate.core.placement import (
    BACKUP,
    Delegation,
    PlacedRule,
    Placement,
    Switch,
    rules_by_region,
)
from p4delegate.model.fabric import Route
from p4delegate.planning.forecast import Forecaster, RuleFacts
from p4delegate.planning.snapshot import Snapshot, SwitchOutlook, Template, TemplateOutlook


@dataclass(frozen=True, slots=True)
class Survey:
    placement: Placement
    forecaster: Forecaster
    openings: OpeningFinder
    link_capacities: Mapping[tuple[str, str], float]
    """Bits a period."""
    period_s: float

    def take(self, link_bits: Mapping[tuple[str, str], float]) -> Snapshot:
        switches = self.placement.real_switches()
        now = self.placement.period
        ages = {
            name: {now - born: count for born, count in switch.births.items()}
            for name, switch in switches.items()
        }
        detours = self.placement.detour_bits()
        ordinary = {link: max(0, bits - detours.get(link, 0)) for link, bits in link_bits.items()}
        self.forecaster.observe(ages, ordinary)
        link_room = {
            link: tuple(max(0.0, capacity - bits) for bits in self.forecaster.link_bits(link))
            for link, capacity in self.link_capacities.items()
        }
        if BACKUP not in self.placement.switches:
            full = [link for link, room in link_room.items() if room[0] <= detours.get(link, 0)]
            self.placement.reach.update(full_links=frozenset([*full, *((b, a) for a, b in full)]))
        outlooks = {name: self._switch(switch) for name, switch in switches.items()}
        return Snapshot(outlooks, link_room, max(1, self.forecaster.peak_rules), self.period_s)

    def _switch(self, switch: Switch) -> SwitchOutlook:
        demand, arriving = (
            self.forecaster.demand(switch.name),
            self.forecaster.arrivals(switch.name),
        )
        guests = sum(len(guest.members) for guest in switch.guests) * self.openings.cascades
        is_pressed = max(demand) + guests > switch.usable
        if not (is_pressed or switch.layers) or switch.has_lost_rules:
            return SwitchOutlook(switch.name, switch.usable, demand, arriving=arriving)
        measured = [rule.bits for rule in switch.rules.values() if rule.bits is not None]
        switch.typical_bits = sum(measured) / max(1, len(measured))
        templates = [self._delegated(delegation) for delegation in switch.delegations()]
        if is_pressed:
            templates += self._free_templates(switch)
        return SwitchOutlook(
            switch.name, switch.usable, demand, switch.routes, tuple(templates), arriving
        )

    def _delegated(self, delegation: Delegation) -> TemplateOutlook:
        owner, region = delegation.owner, delegation.region
        route = None if delegation.remote.name == BACKUP else delegation.route
        stayers: Collection[PlacedRule] = delegation.stayers
        for inner in owner.layers[delegation.layer]:
            if inner is not delegation and region.contains(inner.region):
                stayers = [rule for rule in stayers if not inner.region.overlaps(rule.match)]
        template = Template(owner.name, region, delegation.id)
        return self._outlook(owner, template, route, delegation.members, stayers)

    def _free_templates(self, switch: Switch) -> Iterable[TemplateOutlook]:
        taken, free = switch.uncovered()
        size = self.openings.template_size(switch)
        regions = self.openings.scheme.regions([rule.match for rule in free], taken, size)
        for region, inside in rules_by_region(free, regions).items():
            if not any(region.overlaps(other) for other in taken):
                yield self._outlook(switch, Template(switch.name, region), None, (), inside)

    def _outlook(
        self,
        owner: Switch,
        template: Template,
        route: Route | None,
        members: Collection[PlacedRule],
        stayers: Collection[PlacedRule],
    ) -> TemplateOutlook:
        period, typical = self.placement.period, owner.typical_bits
        away, home = (
            RuleFacts(
                [rule.rule.id for rule in rules],
                [period - rule.born for rule in rules],
                [typical if rule.bits is None else rule.bits for rule in rules],
            )
            for rules in (members, stayers)
        )
        now = TemplateOutlook(
            template,
            route,
            past_bits=sum(away.bits),
            rules_now=len(members),
            away_bits=tuple(sorted(away.bits)),
            home_bits=tuple(sorted(home.bits)),
            typical_bits=typical,
        )
        return self.forecaster.outlook(now, away, home)
