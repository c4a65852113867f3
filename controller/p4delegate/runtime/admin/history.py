"""What the controller has done lately, and why. All of it is bounded."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from p4delegate.core.view import View
from p4delegate.model.match import Match
from p4delegate.model.writes import AggregationEntry, Op, RuleEntry, Step, Write
from p4delegate.runtime.metrics import Metrics

_DECISIONS, _REFUSALS, _PERIODS = 100, 1000, 300
_FULL_TABLE = "a new rule found no free slot"


class Decision(NamedTuple):
    time: float
    switch: str
    what: str
    why: str


class Refusal(NamedTuple):
    time: float
    table: str
    switch: str
    match: Match
    priority: int
    cause: str
    tables: dict[str, tuple[int, int]]
    """The entries and the capacity of each table that was within reach."""


class History:
    def __init__(self, view: View, metrics: Metrics) -> None:
        self.decisions: deque[Decision] = deque(maxlen=_DECISIONS)
        self.refusals: deque[Refusal] = deque(maxlen=_REFUSALS)
        self.refused = Counter[str]()
        self.fill: deque[tuple[float, list[int]]] = deque(maxlen=_PERIODS)
        """For each period, the entries in each table."""
        self.openings: dict[tuple[str, int], Decision] = {}
        """By table and delegation."""
        self._view, self._metrics = view, metrics

    def note_steps(self, switch: str, steps: Sequence[Step], why: str | None) -> None:
        """With no reason given, it was an application's write."""
        self._metrics.switch_updates.labels(switch).inc(sum(isinstance(s, Write) for s in steps))
        if len(steps) == 1 and not why:
            return
        writes = [
            s for s in steps if isinstance(s, Write) and getattr(s.entry, "cut", None) is None
        ]
        regions = [(op, e) for op, e in writes if isinstance(e, AggregationEntry)]
        left = {e.rule.id for op, e in writes if op is Op.DELETE and isinstance(e, RuleEntry)}
        if not regions and not left:
            return
        moved = Counter(
            entry.switch
            for op, entry in writes
            if op is Op.INSERT and isinstance(entry, RuleEntry) and entry.rule.id in left
        )
        self._metrics.moved_rules.labels(switch).inc(moved.total())
        table = writes[0].entry.table.rpartition("#")[0]
        opened = [entry for op, entry in regions if op is Op.INSERT]
        parts = [f"opened a detour to {entry.route.remote}" for entry in opened]
        for name, count in moved.items():
            rules = f"{count} rules" if count > 1 else "1 rule"
            parts.append(f"took {rules} home" if name == switch else f"sent {rules} to {name}")
        parts += [f"closed a detour to {e.route.remote}" for op, e in regions if op is Op.DELETE]
        if parts:
            what = ", ".join(dict.fromkeys(parts))
            what += f" in {table}" if len(self._view.tables(switch)) > 1 else ""
            decision = Decision(time.time(), switch, what, why or _FULL_TABLE)
            self.decisions.append(decision)
            self.openings |= {(each.table, each.delegation): decision for each in opened}

    def note_refusal(
        self, table: str, switch: str, match: Match, priority: int, cause: str
    ) -> None:
        uses = {n: self._view.use(table, n) for n in (switch, *self._view.remotes(table, switch))}
        tables = {name: (use.used, use.capacity) for name, use in uses.items()}
        self.refusals.append(Refusal(time.time(), table, switch, match, priority, cause, tables))
        self.refused[switch] += 1
        decision = Decision(time.time(), switch, "refused rules", cause)
        if not self.decisions or self.decisions[-1][1:] != decision[1:]:
            self.decisions.append(decision)

    def end_period(self) -> None:
        view = self._view
        used = [sum(view.used(t, name) for t in view.tables(name)) for name in view.fabric.switches]
        if self.fill and len(self.fill[-1][1]) != len(used):  # a switch has come or gone
            self.fill.clear()
        self.fill.append((time.time(), used))
        present = {(each.entry.table, each.entry.delegation) for each in view.delegations()}
        self.openings = {key: why for key, why in self.openings.items() if key in present}
