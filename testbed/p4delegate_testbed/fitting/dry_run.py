"""The core, with nothing to carry its writes out."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from p4delegate.core.events import Core, Findings, HomeFindings, Outcome, Refusal, Traffic
from p4delegate.core.instant import InstantDriver
from p4delegate.from_settings import (
    configured_links,
    core_options,
    delegated_table,
    fabric_of,
    make_planner,
)
from p4delegate.model.fabric import Link, LinkBits
from p4delegate.model.writes import count_entries
from p4delegate.pipeline.answers import CELL_BITS
from p4delegate.planning.snapshot import Planner
from p4delegate.rules.transfer import BATCH
from p4delegate_testbed.fitting.workload import Arrival, Workload

_QUIET_PERIODS = 4  # a layout is planned only once the table has been steady for a period or two
_MOST_PERIODS = 200  # a user's planner need never come to rest


class Loss(NamedTuple):
    """What the failure of one switch does to the rules of the others."""

    displaced: int = 0
    """The rules whose packets are dropped at first. A copy that is in reach spares a rule that."""
    degraded: int = 0
    """The rules whose packets are still dropped once all has been moved that can be."""


class DryRun:
    """One load of a workload."""

    def __init__(self, workload: Workload, capacity: int | None = None) -> None:
        """`capacity` is for all but the software switches."""
        config = workload.config
        tables = {}
        numbers = {name: number for number, name in enumerate(config.switches)}
        self.capacities: dict[str, dict[str, int]] = {}
        """By table and switch."""
        for key, (table, own) in workload.tables().items():
            self.capacities[key] = {
                name: size if config.switches[name].software else capacity or size
                for name, size in own.items()
            }
            delegated = delegated_table(config, table, self.capacities[key], numbers)
            # A switch's counters are sized for all the slots within reach, so they limit nothing.
            cells = dict.fromkeys(own, 1 << CELL_BITS)
            tables[key] = replace(delegated, counts_rules=False, cells=cells)
        self._workload = workload
        self._core = Core(fabric_of(config, configured_links(config)), core_options(config), tables)
        self._driver = InstantDriver(self._core, self._count_writes)
        self._writes = 0
        self.view = self._core.view

    def load(
        self, on_progress: Callable[[float], None] = lambda _: None
    ) -> Iterator[tuple[Arrival, Refusal]]:
        """Writes the rules as `rules load` would, and yields those that are refused."""
        done = 0
        for (table, switch), group in groupby(
            self._workload.arrivals, attrgetter("table", "switch")
        ):
            arrivals = list(group)
            for batch in (arrivals[n : n + BATCH] for n in range(0, len(arrivals), BATCH)):
                yield from self._write(table, switch, batch)
                done += len(batch)
                on_progress(done / len(self._workload.arrivals))

    def settle(self) -> None:
        """Ends periods until nothing moves."""
        quiet = 0
        for _ in range(_MOST_PERIODS):
            before = self._writes
            self.end_period({})
            quiet = quiet + 1 if self._writes == before else 0
            if quiet == _QUIET_PERIODS:
                return

    def end_period(self, link_bits: LinkBits, *, plans: bool = True) -> None:
        """Does all that is due once a period. Without `plans`, the planners skip this one."""
        self._core.end_period(link_bits)
        self._driver.converge()
        planners = self._planners.items() if plans else ()
        self._driver.finish_period({n: each.plan(self.view.snapshot(n)) for n, each in planners})

    def report(
        self,
        table: str,
        switch: str,
        traffic: Traffic,
        packets_by_cell: Mapping[int, int],
        packets_by_rule: Mapping[int, int],
        bits_by_rule: Mapping[int, float],
    ) -> None:
        """Tells the core what a switch has counted and sampled in a period."""
        self._core.observe(table, switch, traffic)
        self._core.measure(table, switch, bits_by_rule, max(bits_by_rule, default=0))
        self._core.count(table, switch, packets_by_cell, packets_by_rule)

    def lose(self, switch: str) -> Loss:
        """Has a switch fail, and returns what that does to the rules of the others."""
        core = self._core
        view = self.view
        shared = [table for table in self.capacities if view.members(table)]
        displaced = sum(
            each.rules
            for each in view.delegations()
            if each.table not in shared and switch in each.route.switches[1:]
        )
        core.set_down({switch})
        for table in shared:
            if others := [name for name in view.members(table) if name != switch]:
                core.wait(table, others[0])  # any event has the directories turn to the copies
        displaced += self._degraded(shared, switch)
        for table in (each for each in view.tables(switch) if each not in shared):
            home = HomeFindings(view.rules(table, switch), [], 0)
            for recovery in core.recover(table, Findings({switch: home}, {})):
                for _ in recovery.build():
                    pass
                core.finish_recovery(recovery)
        self._driver.converge()
        return Loss(displaced, self._degraded(self.capacities, switch))

    def cut(self, link: Link) -> int:
        """Has a link fail. Returns the rules that are degraded once all has moved that can."""
        self._core.set_links(cut=[link])
        for table in self.capacities:
            for member in self.view.members(table)[:1]:
                self._core.wait(table, member)  # any event has the directories turn to the copies
        self._driver.converge()
        return self._degraded(self.capacities, None)

    @cached_property
    def _planners(self) -> dict[str, Planner]:
        return {table: make_planner(self._workload.config) for table in self.capacities}

    def _degraded(self, tables: Iterable[str], dead: str | None) -> int:
        places = ((table, name) for table in tables for name in self.capacities[table])
        return sum(self.view.use(table, name).degraded for table, name in places if name != dead)

    def _write(
        self, table: str, switch: str, batch: list[Arrival]
    ) -> Iterator[tuple[Arrival, Refusal]]:
        """A batch stops at a rule that has to wait, as for unused classes to be freed."""
        while batch:
            results = self._core.write(table, switch, [each.update for each in batch]).results
            pairs = zip(batch, results, strict=False)
            yield from ((each, why) for each, why in pairs if isinstance(why, Refusal))
            if batch := batch[len(results) :]:
                self._driver.converge()

    def _count_writes(self, outcome: Outcome) -> None:
        self._writes += count_entries(outcome.steps)
