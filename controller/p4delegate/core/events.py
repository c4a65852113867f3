"""Everything that can happen to the core.

An event that calls for writes gives an `Outcome`. The core takes those as done, so the caller
carries them out, or takes the outcome back.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.admission.new_rules import Admission
from p4delegate.core.batches import batches
from p4delegate.core.counter_budget import CounterBudget, Reading
from p4delegate.core.findings import Findings
from p4delegate.core.rebalancing.assignments import edits_for
from p4delegate.core.rebalancing.evacuation import evacuate, needs_evacuation
from p4delegate.core.recovery import recover
from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.core.shortcuts.heat import Heat, Traffic
from p4delegate.core.shortcuts.refreshing import refresh
from p4delegate.core.snapshots import Outlook
from p4delegate.core.state import indexes
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import PlacedRule, Placement
from p4delegate.core.state.usable_routes import UsableRoutes
from p4delegate.core.view import View
from p4delegate.model.fabric import Fabric, LinkBits
from p4delegate.model.match import Field, Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import Batch, Op, RuleEntry, Step
from p4delegate.planning.forecast import Forecaster
from p4delegate.planning.snapshot import Plan
from p4delegate.planning.templates import FoundRegions, TemplateScheme

__all__ = [
    "Core",
    "CoreOptions",
    "DelegatedTable",
    "Findings",
    "Move",
    "Outcome",
    "Reading",
    "Refusal",
    "Traffic",
    "Update",
]


@dataclass(frozen=True, slots=True)
class CoreOptions:
    max_hops: int = 1
    """How far away a remote switch may be."""
    max_detours: int = 8
    """How many detours one lookup may take."""
    period_s: float = 1.0
    bounded_tables: bool = True
    """False is the paper's evaluation: tables may overflow, and there is a backup switch."""
    cascades: bool = True
    """Whether a switch that has room for its own rules may delegate them, to host another's."""
    use_full_links: bool = True
    """Whether a rule that fits nowhere else may go behind a full link."""
    spares_templates: bool = False
    """Whether the planner wants free templates only when its delegations may not suffice."""


@dataclass(frozen=True, slots=True)
class DelegatedTable:
    capacities: Mapping[str, int]
    """On each switch that has it."""
    forecaster: Forecaster
    scheme: TemplateScheme = field(default_factory=FoundRegions)
    """How its header space is cut into regions."""
    pinned: Mapping[str, tuple[Match, ...]] = field(default_factory=dict)
    """By switch: the rules inside these never leave it."""
    lookup: Lookup = Lookup.TERNARY
    fields: Sequence[tuple[Field, str]] = ()
    """Those of its key, each with its match kind. Without them it gets no shortcuts."""


class Update(NamedTuple):
    """An application's write. A MODIFY without an action keeps the action."""

    op: Op
    match: Match
    priority: int
    action: Action | None = None
    group: int | None = None
    """Rules of one group may be delegated together even though no region sets them apart."""


class Refusal(Enum):
    EXISTS, MISSING, NO_ROOM = auto(), auto(), auto()


class Outcome(NamedTuple):
    steps: Sequence[Step]
    take_back: Callable[[], None]
    results: Sequence[Rule | Refusal] = ()
    """One for each update."""

    def batches(self) -> list[Batch]:
        return batches(self.steps)


class Move(NamedTuple):
    """An event for one switch. The caller is done with its outcome before it asks for the next."""

    switch: str
    make: Callable[[], Outcome]


class Core:
    def __init__(
        self,
        fabric: Fabric,
        options: CoreOptions,
        tables: Mapping[str, DelegatedTable],
        last_rule_id: int = 0,
    ) -> None:
        self._options = options
        self._last_rule_id = last_rule_id
        self._network = UsableRoutes(fabric, options.max_hops, options.use_full_links)
        self._counter_budget = CounterBudget(options.period_s)
        self._heat: dict[str, dict[str, Heat]] = {}
        self._tables = {name: self._outlook(name, table) for name, table in tables.items()}
        self.view = View(self._network, self._tables)

    def write(self, table: str, switch: str, updates: Iterable[Update]) -> Outcome:
        outlook = self._tables[table]
        change = Change(outlook.placement, is_a_batch=True)
        admission = Admission(change, outlook.proposer, outlook.placement.tables[switch])
        results = [self._update(change, admission, update) for update in updates]
        return Outcome(change.finish(), change.roll_back, results)

    def new_rule_id(self) -> int:
        """For a rule that is to come with a recovery."""
        self._last_rule_id += 1
        return self._last_rule_id

    def flush(self, table: str, switch: str) -> Outcome:
        """Something that the table's packets meet after their detours is about to change."""
        outlook = self._tables[table]
        return self._edit(outlook, lambda change: change.flush(outlook.placement.tables[switch]))

    def next_reading(self, switch: str) -> Reading:
        """The counters to read there in this period."""
        placements = (self._tables[table].placement for table in self.view.tables(switch))
        return self._counter_budget.spend(switch, [each.tables[switch] for each in placements])

    def measure(self, table: str, bits_by_rule: Mapping[int, float]) -> None:
        """What rules carry in a period."""
        rules = self._tables[table].placement.rules
        for rule_id, bits in bits_by_rule.items():
            if rule := rules.get(rule_id):
                indexes.measure(rule, bits)

    def count(self, packets: Mapping[RuleEntry, int]) -> None:
        """What entries have counted since the last time."""
        for entry, count in packets.items():
            if (outlook := self._tables.get(entry.table)) is None:
                continue
            placement = outlook.placement
            if entry.cut is None:
                if rule := placement.rules.get(entry.rule.id):
                    rule.heat += count * (rule.delegation is None)
            elif shortcut := placement.tables[entry.owner].shortcuts.get(entry.cut):
                shortcut.heat += count * shortcut.saving
                shortcut.last_hit = placement.period

    def observe(self, table: str, switch: str, traffic: Traffic) -> None:
        if heat := self._heat.get(table, {}).get(switch):
            heat.observe(traffic)

    def refresh_shortcuts(self) -> Iterator[Move]:
        for table, outlook in list(self._tables.items()):
            for switch, heat in self._heat.get(table, {}).items():
                if heat.wishes or heat.owner.shortcuts:
                    edit = partial(refresh, heat=heat, proposer=outlook.proposer)
                    yield Move(switch, partial(self._edit, outlook, edit))

    def end_period(self, link_bits: LinkBits) -> None:
        """`link_bits` includes the detours. New ones avoid the links that are full."""
        detours, full = self.view.detour_bits(), set[tuple[str, str]]()
        ordinary = {link: max(0, bits - detours.get(link, 0)) for link, bits in link_bits.items()}
        for outlook in self._tables.values():
            outlook.end_period(ordinary)
            if self._options.bounded_tables:
                left = outlook.link_room(detours)
                full.update(link for link, bits in left.items() if not bits[0])
        full.update([link[::-1] for link in full])
        self._network.avoid(replace(self.view.obstacles, full_links=frozenset(full)))

    def follow(self, table: str, plan: Plan) -> Iterator[Move]:
        outlook = self._tables[table]
        for switch, edit in edits_for(plan, outlook.placement, outlook.proposer.scheme):
            yield Move(switch, partial(self._edit, outlook, edit))

    def set_link(self, a: str, b: str, *, is_cut: bool) -> None:
        link, cut = {(a, b), (b, a)}, self.view.obstacles.cut_links
        cut = cut | link if is_cut else cut - link
        self._network.avoid(replace(self.view.obstacles, cut_links=cut))

    def set_drained(self, switches: Iterable[str]) -> None:
        self._network.avoid(replace(self.view.obstacles, drained=frozenset(switches)))

    def set_shunned(self, switches: Iterable[str]) -> None:
        self._network.avoid(replace(self.view.obstacles, shunned=frozenset(switches)))

    def resize(self, table: str, switch: str, capacity: int) -> None:
        self._tables[table].placement.resize(switch, capacity)

    def set_table(self, name: str, table: DelegatedTable | None) -> None:
        """It is new, or gone, or on other switches than before. A recovery must follow."""
        self._tables.pop(name, None)
        self._heat.pop(name, None)
        if table:
            self._tables[name] = self._outlook(name, table)

    def evacuate(self) -> Iterator[Move]:
        """For the rules that are degraded, or on a switch that is being drained."""
        for outlook in list(self._tables.values()):
            for owner in filter(needs_evacuation, outlook.placement.real_tables.values()):
                edit = partial(evacuate, owner=owner, proposer=outlook.proposer)
                yield Move(owner.switch, partial(self._edit, outlook, edit))

    def recover(self, findings: Findings) -> Outcome:
        """Starts afresh for the switches concerned. Others only lend room, unless they are busy.

        There is no taking this back: after a failure, the caller recovers again.
        """
        owners = self.view.concerned(findings.suspects)
        obstacles = replace(self.view.obstacles, down=frozenset(findings.down))
        self._network.avoid(replace(obstacles, busy=frozenset(findings.busy)))
        steps: list[Step] = []
        for outlook in self._tables.values():
            change = Change(outlook.placement)
            recover(change, outlook.proposer, findings, owners)
            self._last_rule_id = max(self._last_rule_id, outlook.placement.last_rule_id)
            steps += change.finish()
        self._network.avoid(obstacles)
        return Outcome(steps, lambda: None)

    def _outlook(self, name: str, table: DelegatedTable) -> Outlook:
        options = self._options
        placement = Placement(
            name,
            table.capacities,
            self._network,
            options.bounded_tables,
            table.pinned,
            table.lookup,
        )
        proposer = Proposer(table.scheme, options.max_detours, options.cascades)
        owners = placement.real_tables.items() if table.fields else ()
        self._heat[name] = {switch: Heat(each, Cutter(table.fields)) for switch, each in owners}
        return Outlook(
            placement, table.forecaster, proposer, options.period_s, options.spares_templates
        )

    def _edit(self, outlook: Outlook, edit: Callable[[Change], object]) -> Outcome:
        change = Change(outlook.placement)
        if any(each is outlook for each in self._tables.values()):  # a move may outlive its table
            edit(change)
        return Outcome(change.finish(), change.roll_back)

    def _update(self, change: Change, admission: Admission, update: Update) -> Rule | Refusal:
        (op, match, priority, action, group), placement = update, change.placement
        owner = admission.owner
        placed = owner.rules.get((match, priority))
        if op is Op.INSERT and action:
            if placed:
                return Refusal.EXISTS
            placement.last_rule_id = self.new_rule_id()
            rule = Rule(placement.last_rule_id, match, priority, action)
            fits = admission.admit(PlacedRule(rule, owner, placement.period, group))
            return rule if fits else Refusal.NO_ROOM
        if placed is None:
            return Refusal.MISSING
        if op is Op.DELETE:
            change.remove(placed)
        elif action:
            change.modify(placed, action)
        return placed.rule
