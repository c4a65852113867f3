"""Everything that can happen to the core.

An event that calls for writes gives an `Outcome`. The core takes those as done, so the caller
carries them out, or takes the outcome back.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from p4delegate.core.counter_budget import CounterBudget, Reading
from p4delegate.core.findings import Findings
from p4delegate.core.moving import migration
from p4delegate.core.moving.admission import Admission
from p4delegate.core.moving.assignments import edits_for
from p4delegate.core.moving.evacuation import evacuate, needs_evacuation
from p4delegate.core.moving.ways import Limit
from p4delegate.core.recovery import recover
from p4delegate.core.relayout import LayoutWatch
from p4delegate.core.shortcuts.cutting import Cutter
from p4delegate.core.shortcuts.heat import Heat, Traffic
from p4delegate.core.shortcuts.refreshing import refresh
from p4delegate.core.snapshots import Outlook
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import STEP, PlacedRule, Placement, Policy, Table
from p4delegate.core.state.usable_routes import UsableRoutes
from p4delegate.core.view import View
from p4delegate.model.batches import batches
from p4delegate.model.fabric import Fabric, Link, LinkBits, Port
from p4delegate.model.match import Field, Match
from p4delegate.model.order import LAST_RESORT, Lookup
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import Batch, Op, RuleEntry, Step
from p4delegate.planning.forecast import Forecaster
from p4delegate.planning.layout import LayoutProblem, PlannedPage
from p4delegate.planning.snapshot import LARGEST_MOVE, Plan
from p4delegate.planning.templates import FoundRegions, TemplateScheme

__all__ = [
    "Core",
    "CoreOptions",
    "DelegatedTable",
    "Findings",
    "Move",
    "Outcome",
    "Progress",
    "Reading",
    "Refusal",
    "Traffic",
    "Update",
]


@dataclass(frozen=True, slots=True)
class CoreOptions:
    max_hops: int = 1
    """How far away a remote switch may be."""
    max_detours: int = LAST_RESORT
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
    plans_layouts: bool = True
    """If not, the pages of overlapping rules stay as admission has made them."""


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
    NO_AGGREGATION_RULE, NO_DETOUR = auto(), auto()
    """Some table has room, but the table has all the pages or layers that it may have."""

    @property
    def is_for_lack_of_room(self) -> bool:
        return self not in (Refusal.EXISTS, Refusal.MISSING)


_BY_LIMIT = {
    None: Refusal.NO_ROOM,
    Limit.PAGES: Refusal.NO_AGGREGATION_RULE,
    Limit.LAYERS: Refusal.NO_DETOUR,
}


class Outcome(NamedTuple):
    steps: Sequence[Step]
    take_back: Callable[[], None]
    results: Sequence[Rule | Refusal] = ()
    """One for each update."""

    def batches(self) -> list[Batch]:
        return batches(self.steps)


class Move(NamedTuple):
    """An event for one switch. The caller is done with its outcome before it asks for the next."""

    table: str
    switch: str
    make: Callable[[], Outcome]


class Progress(NamedTuple):
    """A part of a recovery."""

    steps: Sequence[Step]
    sound: str | None = None
    """A switch whose table may be written to again."""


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
        self._watches: dict[str, dict[str, LayoutWatch]] = {}
        self._tables = {name: self._outlook(name, table) for name, table in tables.items()}
        self.view = View(self._network, self._tables)

    def write(self, table: str, switch: str, updates: Iterable[Update]) -> Outcome:
        """During a recovery of other switches' rules, it ends before one that needs room made."""
        placement = self._tables[table].placement
        change, owner = Change(placement), placement.tables[switch]
        admission, results = Admission(change, owner), []
        for update in updates:
            if (result := self._update(change, owner, admission, update)) is None:
                break
            results.append(result)
        self._watches[table][switch].writes += len(results)
        return Outcome(change.finish(), change.roll_back, results)

    def new_rule_id(self) -> int:
        """For a rule that is to come with a recovery."""
        self._last_rule_id += 1
        return self._last_rule_id

    def skip_rule_ids(self, last: int) -> None:
        """Rules up to this one have got into the journal by other means."""
        self._last_rule_id = max(self._last_rule_id, last)

    def flush(self, table: str, switch: str) -> Outcome:
        """Something that the table's packets meet after their detours is about to change."""
        change = Change(placement := self._tables[table].placement)
        change.flush(placement.tables[switch])
        return Outcome(change.finish(), change.roll_back)

    def next_reading(self, switch: str) -> Reading:
        """The counters to read there in this period."""
        tables = (each.placement.real_tables.get(switch) for each in self._settled().values())
        return self._counter_budget.spend(switch, [*filter(None, tables)])

    def afford_readings(self, entries_per_s: float, sizes: Iterable[int]) -> None:
        """Tells how many counters may be read, and how many each switch has."""
        self._counter_budget.afford(entries_per_s, sizes)

    def measure(self, table: str, bits_by_rule: Mapping[int, float]) -> None:
        """What rules carry in a period."""
        rules = self._tables[table].placement.rules
        for rule_id, bits in bits_by_rule.items():
            if rule := rules.get(rule_id):
                rule.owner.measure(rule, bits)

    def count(self, packets: Mapping[RuleEntry, int]) -> None:
        """What entries have counted since the last time."""
        for entry, count in packets.items():
            if (outlook := self._tables.get(entry.table)) is None:
                continue
            placement = outlook.placement
            if entry.cut is None:
                if rule := placement.rules.get(entry.rule.id):
                    rule.heat += count * (rule.pages[0] is rule.owner.front)
            elif shortcut := placement.tables[entry.owner].shortcuts.get(entry.cut):
                shortcut.heat += count * shortcut.saving
                shortcut.last_hit = placement.period

    def observe(self, table: str, switch: str, traffic: Traffic) -> None:
        if heat := self._heat.get(table, {}).get(switch):
            heat.observe(traffic)

    def refresh_shortcuts(self) -> Iterator[Move]:
        for table, outlook in self._settled().items():
            for switch, heat in self._heat.get(table, {}).items():
                if heat.wishes or heat.owner.shortcuts:
                    edit = partial(refresh, heat=heat)
                    yield Move(table, switch, partial(self._edit, outlook, edit))

    def end_period(self, link_bits: LinkBits) -> None:
        """`link_bits` includes the detours. New ones avoid the links that are full."""
        detours, full = self.view.detour_bits(), set[tuple[str, str]]()
        ordinary = {link: max(0, bits - detours.get(link, 0)) for link, bits in link_bits.items()}
        for outlook in self._settled().values():
            outlook.end_period(ordinary)
            if self._options.bounded_tables:
                left = outlook.link_room(detours)
                full.update(link for link, bits in left.items() if not bits[0])
        full.update([link[::-1] for link in full])
        self._network.avoid(replace(self.view.obstacles, full_links=frozenset(full)))

    def follow(self, table: str, plan: Plan) -> Iterator[Move]:
        outlook = self._tables[table]
        for switch, edit in edits_for(plan, outlook.placement):
            yield Move(table, switch, partial(self._edit, outlook, edit))

    def layout_problems(self) -> list[LayoutProblem]:
        """Once a period: those of the tables whose layout is due to be planned."""
        watches = (watch for table in self._settled() for watch in self._watches[table].values())
        return [*filter(None, (w.end_period() for w in watches if self._options.plans_layouts))]

    def lay_out(self, problem: LayoutProblem, pages: Sequence[PlannedPage]) -> Iterator[Move]:
        """Only opens the pages. `settle` fills them."""
        watch = self._watches.get(problem.table, {}).get(problem.owner)
        if watch and not (migration.is_migrating(watch.owner) or needs_evacuation(watch.owner)):
            if migration.is_too_tight(watch.owner):
                watch.ask_again()
                edit = partial(migration.compact, owner=watch.owner)
            else:
                watch.note_move()
                overhead = problem.most_overhead
                edit = partial(
                    migration.lay_out, owner=watch.owner, planned=pages, overhead=overhead
                )
            outlook = self._tables[problem.table]
            yield Move(problem.table, problem.owner, partial(self._edit, outlook, edit))

    def settle(self) -> Iterator[Move]:
        """A period's steps towards the planned layouts."""
        step = migration.tidy if self._options.plans_layouts else migration.advance
        down = self.view.obstacles.down
        return self._steps(
            step, lambda t: bool(t.pages) and t.switch not in down, LARGEST_MOVE // STEP
        )

    def set_link(self, link: Link, *, is_cut: bool) -> None:
        ends, cut = {link.a, link.b}, self.view.obstacles.cut_ports
        cut = cut | ends if is_cut else cut - ends
        self._network.avoid(replace(self.view.obstacles, cut_ports=cut))

    def set_down(self, switches: Iterable[str]) -> None:
        """A recovery of every table must follow, with those that have changed as suspects."""
        self._network.avoid(replace(self.view.obstacles, down=frozenset(switches)))

    def set_drained(self, switches: Iterable[str], ports: Iterable[Port] = ()) -> None:
        drained = replace(self.view.obstacles, drained=frozenset(switches))
        self._network.avoid(replace(drained, drained_ports=frozenset(ports)))

    def set_shunned(self, switches: Iterable[str]) -> None:
        self._network.avoid(replace(self.view.obstacles, shunned=frozenset(switches)))

    def resize(self, table: str, switch: str, capacity: int) -> None:
        self._tables[table].placement.tables[switch].capacity = capacity

    def reconfigure(self, fabric: Fabric, options: CoreOptions) -> None:
        """All tables go. They must be set again, and a recovery must follow."""
        self._options, self._counter_budget = options, CounterBudget(options.period_s)
        self._network.rewire(fabric, options.max_hops, options.use_full_links)
        for name in list(self._tables):
            self.set_table(name, None)

    def set_table(self, name: str, table: DelegatedTable | None) -> None:
        """It is new, or gone, or on other switches than before. A recovery must follow."""
        self._tables.pop(name, None)
        self._heat.pop(name, None)
        self._watches.pop(name, None)
        if table:
            self._tables[name] = self._outlook(name, table)

    def evacuate(self) -> Iterator[Move]:
        """For the rules that are degraded, or on a switch that is being drained."""
        return self._steps(evacuate, needs_evacuation, sys.maxsize)

    def recover(
        self, table: str, findings: Findings, busy: Callable[[], Iterable[str]] = set
    ) -> Iterator[Progress]:
        """Starts afresh for the switches concerned. Others only lend room, unless they are busy.

        Between its parts, other tables and switches may be written to. It must be run to its end,
        and there is no taking it back: after a failure, the caller recovers again.
        """
        placement, network = self._tables[table].placement, self._network
        change, placement.is_recovering = Change(placement), True
        parts = recover(change, findings, self.view.concerned(table, findings.used.keys()))
        while placement.is_recovering:
            network.avoid(replace(network.obstacles, busy=frozenset(busy())))
            sound = next(parts, "")
            network.avoid(replace(network.obstacles, busy=frozenset()))
            placement.is_recovering = sound != ""
            self.skip_rule_ids(placement.last_rule_id)
            yield Progress(change.take_steps(), sound or None)
        for watch in self._watches[table].values():
            watch.writes += 2 * len(watch.owner.rules)

    def _settled(self) -> dict[str, Outlook]:
        return {name: it for name, it in self._tables.items() if not it.placement.is_recovering}

    def _outlook(self, name: str, table: DelegatedTable) -> Outlook:
        options, layers = self._options, min(self._options.max_detours, LAST_RESORT)
        policy = Policy(
            table.scheme, table.pinned, layers, options.cascades, options.bounded_tables
        )
        placement = Placement(name, table.capacities, self._network, table.lookup, policy)
        owners, cutter = placement.real_tables.items(), Cutter(table.fields)
        self._heat[name] = {switch: Heat(each, cutter) for switch, each in owners if table.fields}
        self._watches[name] = {switch: LayoutWatch(each) for switch, each in owners}
        return Outlook(placement, table.forecaster, options.period_s, options.spares_templates)

    def _steps(
        self, step: Callable[[Change, Table], bool], is_due: Callable[[Table], bool], most: int
    ) -> Iterator[Move]:
        """For each table, until one does nothing or is taken back."""
        done: list[bool] = []

        def make(outlook: Outlook, owner: Table) -> Outcome:
            outcome = self._edit(outlook, lambda change: done.append(step(change, owner)))

            def take_back() -> None:
                outcome.take_back()
                done.clear()

            return outcome._replace(take_back=take_back)

        for table, outlook in self._settled().items():
            for owner in outlook.placement.real_tables.values():
                for _ in range(most):
                    if not is_due(owner):
                        break
                    done.clear()
                    yield Move(table, owner.switch, partial(make, outlook, owner))
                    if not any(done):
                        break

    def _edit(self, outlook: Outlook, edit: Callable[[Change], object]) -> Outcome:
        change = Change(outlook.placement)
        if any(each is outlook for each in self._settled().values()):  # it may be gone by now
            edit(change)
        return Outcome(change.finish(), change.roll_back)

    def _update(
        self, change: Change, owner: Table, admission: Admission, update: Update
    ) -> Rule | Refusal | None:
        (op, match, priority, action, group), placement = update, change.placement
        placed = owner.rules.find(match, priority)
        if op is Op.INSERT and action:
            if placed:
                return Refusal.EXISTS
            placement.last_rule_id = self._last_rule_id = self._last_rule_id + 1
            rule = Rule(self._last_rule_id, match, priority, action)
            placed = PlacedRule(rule, owner, placement.period, group)
            if placement.is_recovering:
                return rule if admission.admit_in_place(placed) else None
            return rule if admission.admit(placed) else _BY_LIMIT[admission.limit]
        if placed is None:
            return Refusal.MISSING
        if op is Op.DELETE:
            change.remove(placed)
        elif action:
            change.modify(placed, action)
        return placed.rule
