"""What the controller has done lately, and why. All of it is bounded."""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from p4delegate.core.placement import Placement
from p4delegate.core.script import AggregationEntry, Op, RuleEntry, Step, Write
from p4delegate.model.match import Match

_DECISIONS, _REFUSALS, _PERIODS = 100, 1000, 300
FULL_TABLE = "a new rule found no free slot"


class Decision(NamedTuple):
    time: float
    switch: str
    what: str
    why: str


class Refusal(NamedTuple):
    time: float
    switch: str
    match: Match
    priority: int
    tables: dict[str, tuple[int, int]]
    """The entries and the capacity of each table that was within reach."""


class History:
    def __init__(self, placement: Placement) -> None:
        self.decisions: deque[Decision] = deque(maxlen=_DECISIONS)
        self.refusals: deque[Refusal] = deque(maxlen=_REFUSALS)
        self.refused = Counter[str]()
        self.fill: deque[tuple[float, list[int]]] = deque(maxlen=_PERIODS)
        """For each period, the entries in each table."""
        self.openings: dict[int, Decision] = {}
        """By delegation."""
        self._placement = placement

    def note_script(self, switch: str, script: Sequence[Step], why: str) -> None:
        writes = [step for step in script if isinstance(step, Write)]
        regions = [(op, e) for op, e in writes if isinstance(e, AggregationEntry)]
        left = {e.rule.id for op, e in writes if op is Op.DELETE and isinstance(e, RuleEntry)}
        if not regions and not left:
            return
        moved = Counter(
            entry.switch
            for op, entry in writes
            if op is Op.INSERT and isinstance(entry, RuleEntry) and entry.rule.id in left
        )
        opened = [entry for op, entry in regions if op is Op.INSERT]
        parts = [f"opened a detour to {entry.route.remote}" for entry in opened]
        for name, count in moved.items():
            rules = f"{count} rules" if count > 1 else "1 rule"
            parts.append(f"took {rules} home" if name == switch else f"sent {rules} to {name}")
        parts += [f"closed a detour to {e.route.remote}" for op, e in regions if op is Op.DELETE]
        if parts:
            decision = Decision(time.time(), switch, ", ".join(dict.fromkeys(parts)), why)
            self.decisions.append(decision)
            self.openings |= {entry.delegation: decision for entry in opened}

    def note_refusal(self, switch: str, match: Match, priority: int) -> None:
        switches = self._placement.switches
        names = switch, *(route.remote for route in switches[switch].routes)
        tables = {name: (switches[name].used, switches[name].capacity) for name in names}
        self.refusals.append(Refusal(time.time(), switch, match, priority, tables))
        self.refused[switch] += 1
        decision = Decision(time.time(), switch, "refused rules", "no table within reach has room")
        if not self.decisions or self.decisions[-1][1:] != decision[1:]:
            self.decisions.append(decision)

    def end_period(self) -> None:
        self.fill.append((time.time(), [s.used for s in self._placement.real_switches().values()]))
        for closed in self.openings.keys() - self._placement.delegations.keys():
            del self.openings[closed]
