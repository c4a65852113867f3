"""Turns the placement and a forecast into the snapshot that planners work from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from p4delegate.core import order
from p4delegate.core.openings import OpeningFinder
from p4delegate.core.placement import BACKUP, PlacedRule, Placement, Switch, rules_by_region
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

    def take(self, link_bits: Mapping[tuple[str, str], float]) -> Snapshot:
        switches = {n: s for n, s in self.placement.switches.items() if n != BACKUP}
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
        outlooks = {name: self._switch(switch) for name, switch in switches.items()}
        return Snapshot(outlooks, link_room, max(1, self.forecaster.peak_rules))

    def _switch(self, switch: Switch) -> SwitchOutlook:
        demand = self.forecaster.demand(switch.name)
        templates = [
            self._template(
                Template(switch.name, d.region, d.id),
                None if d.remote.name == BACKUP else d.route,
                [*d.members, *d.stayers],
            )
            for d in switch.delegations()
        ]
        if switch.routes and max(demand) > switch.usable:
            templates += self._free_templates(switch)
        return SwitchOutlook(switch.name, switch.usable, demand, switch.routes, tuple(templates))

    def _free_templates(self, switch: Switch) -> Iterable[TemplateOutlook]:
        delegations = switch.layers.get(order.MAIN_LAYER, [])
        taken = [delegation.region for delegation in delegations]
        covered = {rule for delegation in delegations for rule in delegation.stayers}
        free = [rule for rule in switch.at_home if rule not in covered]
        size = self.openings.template_size(switch) // 2
        regions = self.openings.scheme.regions([rule.match for rule in free], taken, size)
        for region, inside in rules_by_region(free, regions).items():
            if not any(region.overlaps(other) for other in taken):
                yield self._template(Template(switch.name, region), None, inside)

    def _template(
        self, template: Template, route: Route | None, rules: list[PlacedRule]
    ) -> TemplateOutlook:
        now = self.placement.period
        facts = [
            RuleFacts(r.rule.id, now - r.born, r.bits, r.delegation is not None) for r in rules
        ]
        return self.forecaster.outlook(template, route, facts)
