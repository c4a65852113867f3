"""The core, with nothing to carry its writes out."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter

from p4delegate.core.events import Core, Findings, Move, Refusal
from p4delegate.from_settings import (
    configured_links,
    core_options,
    delegated_table,
    fabric_of,
    make_planner,
)
from p4delegate.planning.layout import plan_layout
from p4delegate.rules.transfer import BATCH
from p4delegate_testbed.fitting.workload import Arrival, Workload

_QUIET_PERIODS = 4  # a layout is planned only once the table has been steady for a period or two
_MOST_PERIODS = 200  # a user's planner need never come to rest


class DryRun:
    def __init__(self, workload: Workload, capacity: int | None = None) -> None:
        """`capacity` is for all but the software switches."""
        config, tables = workload.config, {}
        self.capacities: dict[str, dict[str, int]] = {}
        """By table and switch."""
        for key, (table, own) in workload.tables().items():
            self.capacities[key] = {
                name: size if config.switches[name].software else capacity or size
                for name, size in own.items()
            }
            tables[key] = delegated_table(config, table, self.capacities[key])
        self._workload = workload
        self._core = Core(fabric_of(config, configured_links(config)), core_options(config), tables)
        self.view = self._core.view

    def load(self) -> Iterator[tuple[Arrival, Refusal]]:
        """Writes the rules as `rules load` would, and yields those that are refused."""
        for (table, switch), group in groupby(
            self._workload.arrivals, attrgetter("table", "switch")
        ):
            arrivals = list(group)
            for batch in (arrivals[n : n + BATCH] for n in range(0, len(arrivals), BATCH)):
                results = self._core.write(table, switch, [each.update for each in batch]).results
                pairs = zip(batch, results, strict=True)
                yield from ((each, why) for each, why in pairs if isinstance(why, Refusal))

    def settle(self) -> None:
        """Ends periods until nothing moves."""
        planners = {table: make_planner(self._workload.config) for table in self.capacities}
        core, quiet = self._core, 0
        for _ in range(_MOST_PERIODS):
            core.end_period({})
            steps = 0
            for table, planner in planners.items():
                steps += _make(core.follow(table, planner.plan(self.view.snapshot(table))))
            for problem in core.layout_problems():
                steps += (
                    _make(core.lay_out(problem, pages)) if (pages := plan_layout(problem)) else 0
                )
            steps += _make(core.evacuate()) + _make(core.settle())
            if (quiet := 0 if steps else quiet + 1) == _QUIET_PERIODS:
                return

    def lose(self, switch: str) -> int:
        """Gives how many rules of the other switches are degraded once they have recovered."""
        core, view = self._core, self.view
        rules = {table: view.rules(table, switch) for table in view.tables(switch)}
        core.set_down({switch})
        for table in self.capacities:
            its = {switch: rules[table]} if table in rules else {}
            for _ in core.recover(table, Findings(dict.fromkeys(its, 0), its, [], {})):
                pass
        _make(core.evacuate())
        others = ((t, name) for t, names in self.capacities.items() for name in names)
        return sum(view.use(table, name).degraded for table, name in others if name != switch)


def _make(moves: Iterable[Move]) -> int:
    return sum(len(move.make().steps) for move in moves)
