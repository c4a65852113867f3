"""Each period: read the counters, report, and carry out the planners' moves."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from finsy.proto import p4r

from p4delegate.core.events import Outcome
from p4delegate.from_settings import make_planner
from p4delegate.p4runtime.status import P4Error
from p4delegate.planning.layout.planner import plan_layout
from p4delegate.planning.layout.problem import Layout, LayoutProblem
from p4delegate.planning.snapshot import Assignment, Plan, Planner, Snapshot
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.slices import Pacer
from p4delegate.runtime.southbound.counter_polling import CounterPoller, Idle
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.suspects import ALL_TABLES
from p4delegate.runtime.southbound.writer import Event

_IDLE_ENTRIES_PER_MESSAGE = 500
RULES_PLANNED_PER_S = 10_000  # a snapshot looks at every rule, so large tables get fewer plans
_MOVES, _LAYOUT = "moves", "layouts"
_FAILURES_TO_TELL = 3  # in a row; a busy machine makes a planner late now and then

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class Periods:
    def __init__(
        self,
        network: LiveNetwork,
        history: History,
        switches: Mapping[str, VirtualSwitch],
        to_application: Callable[[str, p4r.StreamMessageResponse], None],
    ) -> None:
        self._network, self._core, self._history = network, network.core, history
        self._switches, self._to_application = switches, to_application
        self._poller = CounterPoller(network)
        self._planners: dict[str, Planner] = defaultdict(lambda: make_planner(network.config))
        self._planned_with, self._failures = network.config, Counter[str]()
        self._solving: asyncio.Future[dict[str, Plan]] | None = None
        self._layouts: asyncio.Future[list[tuple[LayoutProblem, Layout | None]]] | None = None
        self._periods_unplanned = 0
        self._pauses: dict[tuple[str, str], Backoff] = defaultdict(Backoff)
        self._degraded = Counter[str]()
        make_planner(network.config)  # so that a bad one is noticed now

    async def run(self, each_period: Callable[[], None]) -> None:
        while True:
            period_s = self._network.config.period_s
            await asyncio.sleep(period_s - time.monotonic() % period_s)
            try:
                await self._end_period(each_period)
            except Exception:  # applications need not suffer; the core is built afresh
                log.exception("a period failed")
                self._network.writer.suspects.report(self._network.switches)

    async def _end_period(self, each_period: Callable[[], None]) -> None:
        self._report_idle(await self._poller.poll())
        each_period()
        for table, names in self._core.view.switches().items():
            for name in (each for each in sorted(names) if self._has_pages(table, each)):
                await self._try_to("a shortcut", table, name, partial(self._core.tend, table, name))
        self._core.end_period(self._poller.link_bits)  # first, or a load would pass for a calm
        self._lay_out()
        self._network.converger.wake()
        self._history.end_period()
        self._report_degraded()
        view, self._periods_unplanned = self._core.view, self._periods_unplanned + 1
        rules = sum(view.count(t, name) for name in self._switches for t in view.tables(name))
        allowance = self._periods_unplanned * self._network.config.period_s * RULES_PLANNED_PER_S
        if rules <= allowance and (self._solving is None or self._solving.done()):
            self._periods_unplanned = 0
            await self._plan()
        elif self._solving and not self._solving.done():
            self._note(_MOVES, "it takes longer than a period")

    def _has_pages(self, table: str, name: str) -> bool:
        view = self._core.view
        if table not in view.tables(name):
            return False
        use = view.use(table, name)
        return bool(use.aggregation or use.shortcuts)

    def _lay_out(self) -> None:
        """A layout may take several periods to plan, and several more to reach."""
        if self._layouts and self._layouts.done():
            finished = self._layouts
            self._layouts = None
            if error := finished.exception():
                log.error("a layout could not be planned", exc_info=error)
            self._note(_LAYOUT, repr(error) if error else None)
            for problem, layout in () if error else finished.result():
                if layout:
                    self._core.lay_out(problem, layout)
        elif self._layouts is None and (due := self._core.layout_problems()):
            self._layouts = self._timed(_LAYOUT, lambda: [(p, plan_layout(p)) for p in due])

    async def _plan(self) -> None:
        view, recoveries = self._core.view, self._network.recoveries
        if (snapshots := await self._snapshots()) is None:
            return
        is_reloaded, self._planned_with = (
            self._planned_with is not self._network.config,
            self._network.config,
        )
        for gone in self._planners.keys() - (() if is_reloaded else view.switches().keys()):
            del self._planners[gone]
        planners = {table: self._planners[table] for table in snapshots}
        solving = self._solving = self._timed(
            _MOVES, lambda: {table: planners[table].plan(each) for table, each in snapshots.items()}
        )
        await asyncio.wait([solving], timeout=self._network.config.period_s)
        if not solving.done():
            log.warning("the planner is late; the last plan stays in force")
            self._note(_MOVES, "it takes longer than a period")
        elif error := solving.exception():
            log.error("the planner failed; the last plan stays in force", exc_info=error)
            self._note(_MOVES, repr(error))
        else:
            self._note(_MOVES, None)
            for table, plan in solving.result().items():
                if recoveries == self._network.recoveries:
                    await self._follow(table, plan, snapshots[table])

    async def _snapshots(self) -> dict[str, Snapshot] | None:
        """Returns one for each table that is not being recovered, or None if a recovery begins."""
        view = self._core.view
        recoveries = self._network.recoveries
        pacer = Pacer()
        snapshots = {}
        for table in [each for each in view.switches() if each not in self._network.recovering]:
            steps = view.snapshot_in_steps(table)
            while (snapshot := next(steps)) is None:
                await pacer.pause()
                if recoveries != self._network.recoveries:
                    return None
            snapshots[table] = snapshot
        return snapshots

    async def _follow(self, table: str, plan: Plan, snapshot: Snapshot) -> None:
        """What finds no room gets a second try, after the rest."""
        waiting = self._core.assignments(plan)

        def follow(assignment: Assignment) -> Outcome:
            outcome, rest = self._core.follow(table, assignment)
            if rest:
                waiting.append(rest)
            return outcome._replace(why=_planned(snapshot, assignment.template.owner))

        for _ in range(2):
            assignments = waiting.copy()
            waiting.clear()
            for each in assignments:
                await self._try_to(
                    "a planned move", table, each.template.owner, partial(follow, each)
                )
            if assignments:
                self._network.converger.wake()

    def _timed(self, planner: str, work: Callable[[], Result]) -> asyncio.Future[Result]:
        timer = self._network.metrics.planning_seconds.labels(planner).time()
        return asyncio.ensure_future(asyncio.to_thread(timer(work)))

    def _note(self, planner: str, failure: str | None) -> None:
        self._network.metrics.planning_failures.labels(planner).inc(bool(failure))
        self._failures[planner] = self._failures[planner] + 1 if failure else 0
        self._network.problems.pop(planner, None)
        if (count := self._failures[planner]) >= _FAILURES_TO_TELL:
            problem = (
                f"has a planner of {planner} that has failed {count} times in a row: {failure}"
            )
            self._network.problems[planner] = problem

    async def _try_to(self, kind: str, table: str, switch: str, event: Event) -> None:
        pause = self._pauses[kind, switch]
        try:
            if not pause.is_waiting:
                await self._network.converger.try_to(table, switch, event)
        except P4Error as error:
            log.error("%s: %s failed, and waits %g s: %s", switch, kind, pause.fail(), error)

    def _report_degraded(self) -> None:
        view = self._core.view
        for name in (each for each in self._switches if each not in view.obstacles.down):
            if not self._network.writer.suspects.are_clear(ALL_TABLES, {name}):
                continue
            count = sum(view.use(table, name).degraded for table in view.tables(name))
            if count != self._degraded[name]:
                log.warning(
                    "%s: %d rules are degraded: in no table, their packets dropped", name, count
                )
                self._degraded[name] = count

    def _report_idle(self, idle: Idle) -> None:
        view = self._core.view
        for (key, name), rule_ids in idle.items():
            tables = self._switches[name].tables.values() if name in self._switches else ()
            for table in (t for t in tables if t.woven.key == key and key in view.tables(name)):
                rules = [rule for each in rule_ids if (rule := view.rule(key, name, each))]
                for start in range(0, len(rules), _IDLE_ENTRIES_PER_MESSAGE):
                    some = table.reads.idle_entries(
                        rules[start : start + _IDLE_ENTRIES_PER_MESSAGE]
                    )
                    self._to_application(
                        name, p4r.StreamMessageResponse(idle_timeout_notification=some)
                    )


def _planned(snapshot: Snapshot, switch: str) -> str:
    if (outlook := snapshot.switches.get(switch)) is None:
        return "the planner's choice"
    return f"the planner expects {max(outlook.demand):.0f} rules for {outlook.capacity} slots"
