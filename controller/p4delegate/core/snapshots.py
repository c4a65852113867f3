"""Turns the placement and a forecast into the snapshot that planners work from."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from p4delegate.core.moving.openings import free_templates
from p4delegate.core.state.layout import bound_for
from p4delegate.core.state.placement import Page, PlacedRule, Placement, Table
from p4delegate.core.state.usable_routes import FULL_LINK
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
        guests = _hosted(table) * self.placement.policy.cascades
        return max(self.forecaster.demand(table.switch)) + guests > table.usable

    def _needs_a_plan(self, table: Table) -> bool:
        return bool(table.pages or self._is_pressed(table)) and _has_templates(table)

    def _table(self, table: Table) -> SwitchOutlook:
        name = table.switch
        demand, arriving = self.forecaster.demand(name), self.forecaster.arrivals(name)
        # Pages that the planner is not shown count as a change of capacity, on both switches.
        hidden = sum(len(page.members) for page in table.guests if not _has_templates(page.owner))
        capacity = table.usable - len(table.shortcuts) - hidden
        if not self._needs_a_plan(table):
            away = len(table.rules) - table.at_home - table.aggregation_slots * len(table.pages)
            return SwitchOutlook(name, capacity + away, demand, arriving=arriving)
        templates = [self._delegated(page) for page in table.pages]
        if self._is_pressed(table) and not (self.is_sparing and self._will_do(table, templates)):
            templates += self._free_templates(table)
        routes = tuple(route for route in table.routes if table.network.cost(route) < FULL_LINK)
        return SwitchOutlook(name, capacity, demand, routes, tuple(templates), arriving)

    def _will_do(self, table: Table, templates: list[TemplateOutlook]) -> bool:
        """Whether their quiet rules, and their remote switches, leave room for the next period."""
        lacking = self._lacking(table)
        for page, each in zip(table.pages, templates, strict=True):
            quiet = QUIET_SHARE * (each.staying + each.staying_at_home + each.arriving)
            is_usable = page.holder.switch != BACKUP and page.cost < FULL_LINK
            share = -self._lacking(page.holder) / len(page.holder.guests) if is_usable else 0
            lacking -= min(quiet - each.staying, max(0, share))
        return lacking < 0

    def _lacking(self, table: Table) -> float:
        """Slots, at the end of the next period, if no rule were to move."""
        growth = self.forecaster.demand(table.switch)[0] - len(table.rules)
        return table.used + growth - table.usable + table.capacity // HEADROOM

    def _delegated(self, page: Page) -> TemplateOutlook:
        owner, route = page.owner, None if page.holder.switch == BACKUP else page.route
        template = Template(owner.switch, page.region, page.id)
        return self._outlook(owner, template, route, page.members, bound_for(page))

    def _free_templates(self, table: Table) -> Iterable[TemplateOutlook]:
        for region, rules in free_templates(table):
            yield self._outlook(table, Template(table.switch, region), None, (), rules)

    def _outlook(
        self,
        owner: Table,
        template: Template,
        route: Route | None,
        members: Collection[PlacedRule],
        at_home: Collection[PlacedRule],
    ) -> TemplateOutlook:
        period, typical = self.placement.period - 1, owner.typical_bits
        away, home = (
            RuleFacts(
                [rule.rule.id for rule in rules],
                [period - rule.born for rule in rules],
                [typical if rule.bits is None else rule.bits for rule in rules],
            )
            for rules in (members, at_home)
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


def _hosted(table: Table) -> int:
    return sum(len(page.members) for page in table.guests)


def _has_templates(table: Table) -> bool:
    return not (table.is_laid_out or any(page.is_lost for page in table.pages))
