"""Turns the placement and a forecast into the snapshot that planners work from."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.state.placement import (
    Delegation,
    PlacedRule,
    Placement,
    Table,
    rules_by_region,
)
from p4delegate.model.fabric import BACKUP, LinkBits, Route
from p4delegate.planning.forecast import Forecaster, RuleFacts
from p4delegate.planning.snapshot import (
    HEADROOM,
    QUIET_SHARE,
    Series,
    Snapshot,
    SwitchOutlook,
    Template,
    TemplateOutlook,
)


@dataclass(frozen=True, slots=True)
class Outlook:
    """The future of one placement."""

    placement: Placement
    forecaster: Forecaster
    proposer: Proposer
    period_s: float
    is_sparing: bool
    """Whether to leave out free templates, which are slow to find, while delegated ones will do."""

    def end_period(self, ordinary_bits: LinkBits) -> None:
        tables, now = self.placement.real_tables, self.placement.period
        ages = {
            switch: {now - born: count for born, count in table.births.items()}
            for switch, table in tables.items()
        }
        self.forecaster.observe(ages, ordinary_bits)
        for table in filter(self._needs_a_plan, tables.values()):
            table.typical_bits = max(0, table.measured_bits) / max(1, table.measured_rules)
        self.placement.period += 1

    def link_room(self, taken: LinkBits) -> dict[tuple[str, str], Series]:
        """What ordinary traffic and `taken` leave of each link."""
        room, link_bits = {}, self.forecaster.link_bits
        for link, rate in self.placement.network.fabric.bandwidths().items():
            left = rate * self.period_s - taken.get(link, 0)
            room[link] = tuple([left - bits if bits < left else 0.0 for bits in link_bits(link)])
        return room

    def snapshot(self, other_tables_bits: LinkBits) -> Snapshot:
        tables = {name: self._table(table) for name, table in self.placement.real_tables.items()}
        peak = max(1, self.forecaster.peak_rules)
        return Snapshot(tables, self.link_room(other_tables_bits), peak, self.period_s)

    def _is_pressed(self, table: Table) -> bool:
        guests = sum(len(guest.members) for guest in table.guests) * self.proposer.cascades
        return max(self.forecaster.demand(table.switch)) + guests > table.usable

    def _needs_a_plan(self, table: Table) -> bool:
        return bool(table.layers or self._is_pressed(table)) and not table.has_lost_rules

    def _table(self, table: Table) -> SwitchOutlook:
        name = table.switch
        demand, arriving = self.forecaster.demand(name), self.forecaster.arrivals(name)
        capacity = table.usable - len(table.shortcuts)
        if not self._needs_a_plan(table):
            return SwitchOutlook(name, capacity, demand, arriving=arriving)
        templates = [self._delegated(delegation) for delegation in table.delegations()]
        if self._is_pressed(table) and not (self.is_sparing and self._will_do(table, templates)):
            templates += self._free_templates(table)
        return SwitchOutlook(name, capacity, demand, table.routes, tuple(templates), arriving)

    def _will_do(self, table: Table, templates: list[TemplateOutlook]) -> bool:
        """Whether their quiet rules, and their remote switches, leave room for the next period."""
        lacking = self._lacking(table)
        for delegation, each in zip(table.delegations(), templates, strict=True):
            quiet = QUIET_SHARE * (each.staying + each.staying_at_home + each.arriving)
            remote = delegation.remote
            is_usable = remote.switch != BACKUP and delegation.is_open
            share = -self._lacking(remote) / len(remote.guests) if is_usable else 0
            lacking -= min(quiet - each.staying, max(0, share))
        return lacking < 0

    def _lacking(self, table: Table) -> float:
        """Slots, at the end of the next period, if no rule were to move."""
        away = sum(len(each.members) - table.aggregation_slots for each in table.delegations())
        guests = sum(len(each.members) for each in table.guests) + len(table.shortcuts)
        needed = self.forecaster.demand(table.switch)[0] - away + guests
        return needed - table.usable + table.capacity // HEADROOM

    def _delegated(self, delegation: Delegation) -> TemplateOutlook:
        owner, region = delegation.owner, delegation.region
        route = None if delegation.remote.switch == BACKUP else delegation.route
        stayers: Collection[PlacedRule] = delegation.stayers
        for inner in owner.layers[delegation.layer]:
            if inner is not delegation and region.contains(inner.region):
                stayers = [rule for rule in stayers if not inner.region.overlaps(rule.match)]
        template = Template(owner.switch, region, delegation.id)
        return self._outlook(owner, template, route, delegation.members, stayers)

    def _free_templates(self, table: Table) -> Iterable[TemplateOutlook]:
        taken, free = table.uncovered()
        size = self.proposer.template_size(table)
        regions = self.proposer.scheme.regions([rule.match for rule in free], taken, size)
        for region, inside in rules_by_region(free, regions).items():
            if not any(region.overlaps(other) for other in taken):
                yield self._outlook(table, Template(table.switch, region), None, (), inside)

    def _outlook(
        self,
        owner: Table,
        template: Template,
        route: Route | None,
        members: Collection[PlacedRule],
        stayers: Collection[PlacedRule],
    ) -> TemplateOutlook:
        period, typical = self.placement.period - 1, owner.typical_bits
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
