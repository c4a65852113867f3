"""Turns a pool and a forecast into the snapshot that planners work from."""

from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass
from itertools import takewhile

from p4delegate.core.converging.assignments import at_home_in
from p4delegate.core.placing.covering import free_templates
from p4delegate.core.state.placement import Delegation, Owner, Pool
from p4delegate.core.state.routes import Tier
from p4delegate.model.fabric import BACKUP, LinkBits, Route
from p4delegate.model.rule import Rule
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
    """The future of one pool."""

    pool: Pool
    forecaster: Forecaster
    period_s: float
    is_sparing: bool
    """Whether to leave out free templates, which are slow to find, while delegated ones will do."""

    def end_period(self, ordinary_bits: LinkBits, last_rule_id: int) -> None:
        """Tells the forecaster about the period that has ended."""
        owners = self.pool.homes()
        self.forecaster.observe({n: o.usage.ages() for n, o in owners.items()}, ordinary_bits)
        for owner in filter(self._needs_a_plan, owners.values()):
            usage = owner.usage
            unmeasured = takewhile(usage.measured_up_to.__lt__, reversed(owner.where))
            usage.typical_bits = sum(usage.bits.values()) / max(1, len(owner) - len([*unmeasured]))
        self.pool.calendar.end_period(last_rule_id)

    def link_room(self, taken: LinkBits) -> dict[tuple[str, str], Series]:
        """Returns what ordinary traffic and `taken` leave of each link."""
        room = {}
        for link, rate in self.pool.network.fabric.bandwidths().items():
            left = rate * self.period_s - taken.get(link, 0)
            room[link] = tuple([max(0.0, left - bits) for bits in self.forecaster.link_bits(link)])
        return room

    def snapshot(self, other_tables_bits: LinkBits) -> Iterator[Snapshot | None]:
        """Yields None after each template, and then what a planner is given.

        Rules may be written in between, since any plan is for a state that has passed.
        """
        switches = {}
        for name, owner in self.pool.homes().items():
            switches[name] = yield from self._switch(owner)
        peak = max(1, self.forecaster.peak_rules)
        yield Snapshot(switches, self.link_room(other_tables_bits), peak, self.period_s)

    def _is_pressed(self, owner: Owner) -> bool:
        guests = sum(page.size for page in owner.table.guests.values()) * self.pool.policy.cascades
        return max(self.forecaster.demand(owner.switch)) + guests > owner.table.usable

    def _needs_a_plan(self, owner: Owner) -> bool:
        return bool(owner.delegations or self._is_pressed(owner)) and _is_plannable(owner)

    def _switch(self, owner: Owner) -> Generator[None, None, SwitchOutlook]:
        name = owner.switch
        table = owner.table
        demand = self.forecaster.demand(name)
        arriving = self.forecaster.arrivals(name)
        # Pages that the planner is not shown count as a change of capacity, on both switches.
        guests = table.guests.items()
        hidden = sum(page.size for n, page in guests if not _is_plannable(self.pool.owners[n]))
        capacity = table.usable - len(owner.shortcuts) - hidden - sum(table.unattended.values())
        if not self._needs_a_plan(owner):
            slots = self.pool.policy.aggregation_slots * len(owner.delegations)
            capacity += len(owner) - len(owner.home.rules) - slots
            return SwitchOutlook(name, capacity, demand, (), (), arriving, _is_plannable(owner))
        if not self.pool.policy.aggregation_slots:  # planners count a slot for each
            capacity += len(owner.delegations)
        at_home = at_home_in(owner, [each.cover.region for each in owner.delegations])
        pairs = zip(owner.delegations, at_home, strict=True)
        delegated = {each: _delegated(owner, each, rules) for each, rules in pairs}
        outlooks = {}
        for delegation, contents in delegated.items():
            outlooks[delegation] = self._outlook(owner, *contents)
            yield
        templates = list(outlooks.values())
        if self._is_pressed(owner) and not (self.is_sparing and self._will_do(owner, outlooks)):
            regions = free_templates(owner, [rule.match for rule in owner.home.rules.values()])
            for region, rules in zip(regions, at_home_in(owner, regions), strict=True):
                templates.append(self._outlook(owner, Template(name, region), None, (), rules))
                yield
        routes = tuple(offer.route for offer in owner.offers(Tier.ORDINARY))
        return SwitchOutlook(name, capacity, demand, routes, tuple(templates), arriving)

    def _will_do(self, owner: Owner, outlooks: dict[Delegation, TemplateOutlook]) -> bool:
        """Returns whether their quiet rules, and their switches, leave room for the next period."""
        lacking = self._lacking(owner)
        usable = {offer.holder for offer in owner.offers(Tier.ORDINARY)}
        for delegation, each in outlooks.items():
            holder = delegation.page.holder
            quiet = QUIET_SHARE * (each.staying + each.staying_at_home + each.arriving)
            share = 0.0
            if holder in usable:
                sharers = sum(len(page.delegations) for page in holder.guests.values())
                share = -self._lacking(self.pool.owners[holder.switch]) / max(1, sharers)
            lacking -= min(quiet - each.staying, max(0, share))
        return lacking < 0

    def _lacking(self, owner: Owner) -> float:
        """Returns the slots that it would lack at the end of the next period, if no rule moved."""
        growth = self.forecaster.demand(owner.switch)[0] - len(owner)
        return owner.table.used + growth - owner.table.usable + owner.table.capacity // HEADROOM

    def _outlook(
        self,
        owner: Owner,
        template: Template,
        route: Route | None,
        members: Collection[Rule],
        at_home: Collection[Rule],
    ) -> TemplateOutlook:
        away = self._facts(owner, members)
        home = self._facts(owner, at_home)
        now = TemplateOutlook(
            template,
            route,
            past_bits=sum(away.bits),
            rules_now=len(members),
            away_bits=tuple(sorted(away.bits)),
            home_bits=tuple(sorted(home.bits)),
            typical_bits=owner.usage.typical_bits,
        )
        return self.forecaster.outlook(now, away, home)

    def _facts(self, owner: Owner, rules: Collection[Rule]) -> RuleFacts:
        ids = [rule.id for rule in rules]
        ages = [max(0, age - 1) for age in map(self.pool.calendar.age, ids)]
        return RuleFacts(ids, ages, list(map(owner.usage.traffic, ids)))


def _delegated(
    owner: Owner, delegation: Delegation, at_home: Collection[Rule]
) -> tuple[Template, Route | None, list[Rule], Collection[Rule]]:
    """Returns a delegation's template, its route, its rules, and those of its region at home."""
    page = delegation.page
    route = None if page.holder.switch == BACKUP else page.detour.route
    template = Template(owner.switch, delegation.cover.region, delegation.id)
    rules = owner.resting(delegation) if owner.moving else delegation.rules.values()
    return template, route, list(rules), at_home


def _is_plannable(owner: Owner) -> bool:
    is_busy = owner.lost.delegations or owner.migration
    return owner.is_active and owner.has_flows and not is_busy
