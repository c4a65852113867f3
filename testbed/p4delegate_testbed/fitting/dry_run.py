"""The core, with nothing to carry its writes out."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

from p4delegate.core.events import Core, Findings, HomeFindings, Outcome, Refusal
from p4delegate.core.instant import InstantDriver
from p4delegate.from_settings import (
    configured_links,
    core_options,
    delegated_table,
    fabric_of,
    make_planner,
)
from p4delegate.model.writes import count_entries
from p4delegate.rules.transfer import BATCH
from p4delegate_testbed.fitting.workload import Arrival, Workload

_QUIET_PERIODS = 4  # a layout is planned only once the table has been steady for a period or two
_MOST_PERIODS = 200  # a user's planner need never come to rest


class DryRun:
    """One load of a workload."""

    def __init__(self, workload: Workload, capacity: int | None = None) -> None:
        """`capacity` is for all but the software switches."""
        config = workload.config
        tables = {}
        self.capacities: dict[str, dict[str, int]] = {}
        """By table and switch."""
        for key, (table, own) in workload.tables().items():
            self.capacities[key] = {
                name: size if config.switches[name].software else capacity or size
                for name, size in own.items()
            }
            delegated = delegated_table(config, table, self.capacities[key])
            # A switch's counters are sized for all the slots within reach, so they limit nothing.
            tables[key] = replace(delegated, counts_rules=False)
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
                results = self._core.write(table, switch, [each.update for each in batch]).results
                pairs = zip(batch, results, strict=True)
                yield from ((each, why) for each, why in pairs if isinstance(why, Refusal))
                done += len(batch)
                on_progress(done / len(self._workload.arrivals))

    def settle(self) -> None:
        """Ends periods until nothing moves."""
        planners = {table: make_planner(self._workload.config) for table in self.capacities}
        quiet = 0
        for _ in range(_MOST_PERIODS):
            before = self._writes
            self._core.end_period({})
            self._driver.converge()
            plans = {name: each.plan(self.view.snapshot(name)) for name, each in planners.items()}
            self._driver.finish_period(plans)
            quiet = quiet + 1 if self._writes == before else 0
            if quiet == _QUIET_PERIODS:
                return

    def lose(self, switch: str) -> int:
        """Returns how many rules of the other switches are degraded once they have recovered."""
        core = self._core
        view = self.view
        core.set_down({switch})
        for table in view.tables(switch):
            home = HomeFindings(view.rules(table, switch), [], 0)
            for recovery in core.recover(table, Findings({switch: home}, {})):
                for _ in recovery.build():
                    pass
                core.finish_recovery(recovery)
        self._driver.converge()
        others = ((t, name) for t, names in self.capacities.items() for name in names)
        return sum(view.use(table, name).degraded for table, name in others if name != switch)

    def _count_writes(self, outcome: Outcome) -> None:
        self._writes += count_entries(outcome.steps)
