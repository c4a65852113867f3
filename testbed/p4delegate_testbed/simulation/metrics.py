"""What a simulation measures. docs/simulation.md has the definitions."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TextIO

import numpy as np

from p4delegate.core.view import View
from p4delegate.model.fabric import BACKUP
from p4delegate.model.writes import HOME_SCOPE, DirectoryWrite, Op, RuleWrite, Step, writes_in
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.scenario import Ints

TABLE = "flows"
LOG_COLUMNS = "time_s", "op", "switch", "kind", "owner", "flow", "template"


@dataclass(frozen=True, slots=True)
class Metrics:
    capacity: int
    peak_rules: int
    capacity_reduction_pct: float
    refused_rules: int
    failure_rate_pct: float
    unavoidable_failure_pct: float
    table_overhead: float
    link_overhead_mbps: float
    control_overhead: float
    over_utilisation_pct: float
    under_utilisation_pct: float
    detoured_gbit: float
    extra_writes: int
    writes_per_rule: float
    planned_periods: int
    plan_ms_p50: float
    plan_ms_p99: float
    modelling_ms_p50: float
    modelling_ms_p99: float
    solving_ms_p50: float
    solving_ms_p99: float


@dataclass(slots=True)
class TableUse:
    """One switch, in each slot."""

    capacity: int
    demand: Ints
    own: Ints
    aggregation: Ints
    hosted: Ints
    peak: int = 0
    """The most entries that it held after a new rule, or at the end of a slot."""


@dataclass(slots=True)
class Recorder:
    """Follows the writes, and the tables at the end of each slot."""

    demand: Demand
    capacity: int
    flow_of_rule: Mapping[int, int]
    log: TextIO | None = None
    capacities: dict[str, int] = field(init=False)
    tables: dict[str, TableUse] = field(init=False)
    rates: list[float] = field(init=False)
    """By flow. Lists are much quicker to index than arrays."""
    _ends: list[float] = field(init=False)
    refused_flows: list[int] = field(default_factory=list)
    """Once for each refused rule."""
    plan_s: list[float] = field(default_factory=list)
    solving_s: list[float] = field(default_factory=list)
    _extra_writes: int = 0
    _on_backup: int = 0
    _detoured_bits: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    _returned: Counter[str] = field(default_factory=Counter)
    _aggregation_rules: Counter[tuple[str, int]] = field(default_factory=Counter)
    """By owner and scope."""

    def __post_init__(self) -> None:
        self.capacities = self.demand.capacities(self.capacity)
        # A switch whose rules the simulator does not bother the core with holds just those.
        self.tables = {
            name: TableUse(
                self.capacities[name], raw, raw.copy(), np.zeros_like(raw), np.zeros_like(raw)
            )
            for name, raw in self.demand.raw.items()
        }
        self.rates = self.demand.scenario.bits_per_s.tolist()
        self._ends = self.demand.scenario.end.tolist()
        self._write_row(LOG_COLUMNS)

    def record(self, now: float, steps: Sequence[Step], own_writes: int) -> None:
        """`own_writes` of the steps would have been needed without delegation too."""
        self._extra_writes -= own_writes
        for write in writes_in(steps):
            if isinstance(write, RuleWrite):
                self._note_rules(now, write)
            elif isinstance(write, DirectoryWrite) and write.op is not Op.MODIFY:
                self._note_aggregation_rules(now, write)

    def _note_rules(self, now: float, write: RuleWrite) -> None:
        op, switch, owner, scope, rules = write
        self._extra_writes += len(rules)
        for rule in rules:
            flow = self.flow_of_rule[rule.id]
            if scope != HOME_SCOPE:
                # All that the flow has yet to send is charged now, and refunded if the rule leaves.
                bits = self.rates[flow] * (self._ends[flow] - now)
                self._detoured_bits[owner] += bits if op is Op.INSERT else -bits
            elif op is Op.INSERT and now > self.demand.scenario.start[flow]:
                self._returned[owner] += 1
            if self.log:
                kind, template = ("local", "") if scope == HOME_SCOPE else ("remote", scope)
                self._write_row((now, op.value, switch, kind, owner, flow, template))

    def _note_aggregation_rules(self, now: float, write: DirectoryWrite) -> None:
        """Names a page's first one by its scope, and adds `+1`, `+2` and so on for the others."""
        op, owner, entries = write
        self._extra_writes += len(entries)
        for scope in (entry.detour.scope for entry in entries):
            self._aggregation_rules[owner, scope] -= op is Op.DELETE
            others = self._aggregation_rules[owner, scope]
            self._aggregation_rules[owner, scope] += op is Op.INSERT
            name = f"{scope}+{others}" if others else scope
            self._write_row((now, op.value, owner, "aggregation", owner, "", name))

    def refuse(self, now: float, switch: str, flow: int) -> None:
        self.refused_flows.append(flow)
        self._write_row((now, "refuse", switch, "local", switch, flow, ""))

    def note_peak(self, new_rule: Step, view: View) -> None:
        """Notes how full the table is that a new rule has gone to."""
        for write in writes_in([new_rule]):
            if use := self.tables.get(write.switch):
                use.peak = max(use.peak, view.used(TABLE, write.switch))

    def end_slot(self, slot: int, view: View, left_out: Mapping[str, Ints]) -> None:
        """`left_out` counts, by switch and slot, the rules that the core has not been told of."""
        for name, use in self.tables.items():
            now = view.use(TABLE, name)
            use.own[slot] = now.own + left_out[name][slot]
            use.aggregation[slot], use.hosted[slot] = now.aggregation, now.hosted
            use.peak = max(use.peak, now.used)
        # fdeval counts what a template would save its switch: its rules, less one.
        unplaced = (each for each in view.delegations() if each.route.remote == BACKUP)
        self._on_backup += sum(max(0, each.rules - 1) for each in unplaced)

    def metrics(self) -> Metrics:
        demand, capacity = self.demand, self.capacity
        pressed = {n: use for n, use in self.tables.items() if use.demand.max() > use.capacity}
        overloaded = slots = excess = over = under = 0
        for use in pressed.values():
            is_overloaded, own = use.demand > use.capacity, use.own + use.aggregation
            overloaded += int(is_overloaded.sum())
            slots += use.capacity * int(is_overloaded.sum())
            excess += int((use.demand - use.capacity)[is_overloaded].sum())
            over += int(np.maximum(0, own - use.capacity).sum())
            under += int(np.maximum(0, use.capacity - own)[is_overloaded].sum())

        def per_overloaded_slot(amounts: Iterable[float]) -> float:
            return round(float(sum(amounts)) / max(1, overloaded), 3)

        failed = self._on_backup + demand.alive(np.array(self.refused_flows, dtype=np.int64)).sum()
        rules = sum(len(each.flow) for each in demand.rules.values())
        plan, solving = np.array(self.plan_s or [0]), np.array(self.solving_s or [0])
        times = (
            np.percentile(each * 1000, q)
            for each in (plan, plan - solving, solving)
            for q in (50, 99)
        )
        return Metrics(
            capacity,
            demand.peak_rules,
            round(100 * (1 - capacity / max(1, demand.peak_rules)), 2),
            len(self.refused_flows),
            round(float(100 * failed / max(1, sum(raw.sum() for raw in demand.raw.values()))), 6),
            round(demand.unavoidable_failure_pct(capacity), 6),
            per_overloaded_slot(use.aggregation.sum() for use in pressed.values()),
            per_overloaded_slot(
                self._detoured_bits[name] / demand.period_s / 1e6 for name in pressed
            ),
            per_overloaded_slot(self._returned[name] for name in pressed),
            round(100 * over / max(1, excess), 3),
            round(100 * under / max(1, slots), 3),
            round(sum(self._detoured_bits.values()) / 1e9, 3),
            self._extra_writes,
            round((2 * (rules - len(self.refused_flows)) + self._extra_writes) / rules, 3),
            len(self.plan_s),
            *(round(float(each), 2) for each in times),
        )

    def _write_row(self, cells: Iterable[object]) -> None:
        if self.log:  # names have no comma or quote in them
            self.log.write(",".join(map(str, cells)) + "\n")
