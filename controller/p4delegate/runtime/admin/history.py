"""What the controller has done lately, and why. All of it is bounded."""

import time
from collections import Counter, deque
from typing import NamedTuple

from p4delegate.core.events import Outcome
from p4delegate.core.view import SharingFacts, View
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.model.writes import Detour, Op, PermitWrite, RuleWrite, count_entries, writes_in
from p4delegate.runtime.metrics import Metrics

_DECISIONS, _REFUSALS, _PERIODS = 100, 1000, 300
_PAUSE_S = 2  # moves for one reason that are further apart are separate decisions
_FULL_TABLE = "a new rule found no free slot"
_VERBS = {Op.INSERT: "stored entries", Op.DELETE: "removed entries"}
_OPENED = "opened detours"


class Decision(NamedTuple):
    time: float
    switch: str
    """For what a shared table's members do together, it is the table's name."""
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
    shared: SharingFacts | None
    """The table's state at the time, if it is shared."""


class History:
    def __init__(self, view: View, metrics: Metrics) -> None:
        self.decisions: deque[Decision] = deque(maxlen=_DECISIONS)
        self.refusals: deque[Refusal] = deque(maxlen=_REFUSALS)
        self.refused = Counter[str]()
        self.fill: deque[tuple[float, list[int]]] = deque(maxlen=_PERIODS)
        """For each period, the entries in each table."""
        self.openings: dict[tuple[str, Detour], Decision] = {}
        """Why each page was opened, by table and detour."""
        self._moved = Counter[tuple[str, str]]()
        """The rules that the last decision has moved, by owner and switch."""
        self._shared_counts = Counter[tuple[str, str]]()
        """What the last decision about a shared table has done, by verb and switch."""
        self._view = view
        self._metrics = metrics

    def note_outcome(self, switch: str, outcome: Outcome) -> None:
        """Counts an outcome's writes, and notes the moves and the pages among them."""
        self._metrics.switch_updates.labels(switch).inc(count_entries(outcome.steps))
        if members := self._view.members(outcome.table):
            self._note_shared(outcome, members)
            return
        if outcome.results and len(outcome.steps) == 1:
            return
        written = {each.id for each in outcome.results if isinstance(each, Rule)}
        moved = Counter[tuple[str, str]]()
        permits = []
        for write in writes_in(outcome.steps):
            if isinstance(write, PermitWrite):
                permits.append(write)
            elif isinstance(write, RuleWrite) and write.op is Op.INSERT:
                others = [r for r in write.rules if r.id not in written and not r.is_shortcut]
                moved[write.owner, write.switch] += len(others)
        self._metrics.moved_rules.labels(switch).inc(moved.total())
        if moved.total() or permits:
            self._decide(switch, outcome, +moved, permits)

    def _note_shared(self, outcome: Outcome, members: list[str]) -> None:
        """Notes what background work has done to a shared table. Its steps add up to one."""
        if outcome.results or not outcome.why:
            return
        counts = Counter[tuple[str, str]]()
        for write in writes_in(outcome.steps):
            if isinstance(write, PermitWrite) and write.op is Op.INSERT:
                counts[_OPENED, write.switch] += 1
            elif isinstance(write, RuleWrite) and write.switch in members and write.op in _VERBS:
                entries = sum(not rule.is_shortcut for rule in write.rules)
                counts[_VERBS[write.op], write.switch] += entries
                if write.op is Op.INSERT:
                    self._metrics.moved_rules.labels(write.switch).inc(entries)
        if not counts.total():
            return
        table = outcome.table.rpartition("#")[0]
        if self._continues_the_last(table, outcome.why):
            self.decisions.pop()
            counts += self._shared_counts
        self._shared_counts = counts
        self.decisions.append(Decision(time.time(), table, _in_words(+counts), outcome.why))

    def _continues_the_last(self, switch: str, why: str) -> bool:
        if not self.decisions:
            return False
        last = self.decisions[-1]
        return (last.switch, last.why) == (switch, why) and time.time() - last.time < _PAUSE_S

    def _decide(
        self,
        switch: str,
        outcome: Outcome,
        moved: Counter[tuple[str, str]],
        permits: list[PermitWrite],
    ) -> None:
        """The steps of a long move add up to one decision."""
        why = outcome.why or (_FULL_TABLE if outcome.results else "it was no longer of use")
        if self._moved and not permits and self._continues_the_last(switch, why):
            self.decisions.pop()
            moved += self._moved
        self._moved = Counter() if permits else moved
        parts = [
            f"{'opened' if op is Op.INSERT else 'closed'} a detour to {detour.route.remote}"
            for op, detour in permits
        ]
        for (owner, name), count in moved.items():
            rules = f"{count} rule{'s' * (count > 1)}" + f" of {owner}" * (owner != switch)
            parts.append(f"took {rules} home" if name == owner else f"sent {rules} to {name}")
        what = ", ".join(dict.fromkeys(parts))
        if len(self._view.tables(switch)) > 1:
            what += f" in {outcome.table.rpartition('#')[0]}"
        self.decisions.append(decision := Decision(time.time(), switch, what, why))
        self.openings |= {(outcome.table, d): decision for op, d in permits if op is Op.INSERT}

    def note_refusal(
        self, table: str, switch: str, match: Match, priority: int, cause: str
    ) -> None:
        """Keeps a refusal for `explain`, with the state of the tables."""
        view = self._view
        names = switch, *view.remotes(table, switch)
        tables = {name: (view.used(table, name), view.capacity(table, name)) for name in names}
        self.refusals.append(
            Refusal(time.time(), table, switch, match, priority, cause, tables, view.sharing(table))
        )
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
        present = {(each.table, each.entry.detour) for each in view.delegations()}
        self.openings = {key: why for key, why in self.openings.items() if key in present}


def _in_words(counts: Counter[tuple[str, str]]) -> str:
    """Returns words such as "stored entries: 40 on s1, 8 on s2; opened detours: 1 on s3"."""
    parts = []
    for verb in *_VERBS.values(), _OPENED:
        places = [f"{n:,} on {name}" for (its, name), n in sorted(counts.items()) if its == verb]
        if places:
            parts.append(f"{verb}: {', '.join(places)}")
    return "; ".join(parts)
