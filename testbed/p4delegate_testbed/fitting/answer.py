"""All that `fit` says. Its trials run side by side, each in a copy of this process."""

import gc
import multiprocessing
import os
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

from p4delegate.core.events import Refusal
from p4delegate.errors import RunError
from p4delegate_testbed.fitting.detours import DetourCost, detour_cost
from p4delegate_testbed.fitting.dry_run import DryRun
from p4delegate_testbed.fitting.smallest import smallest_capacity
from p4delegate_testbed.fitting.workload import Refused, Workload

Json = dict[str, Any]
Result = TypeVar("Result")

# Roughly how much of the time has passed after the load, the layouts and the trials of failures.
_LOADED = 0.4
_SETTLED = 0.7
_TRIED = 0.9
_CAUSES = {
    Refusal.NO_ROOM: "no table within reach has room",
    Refusal.NO_PAGE: "the table has rules on as many switches as it may use",
    Refusal.NO_CELL: "the switch has no counter left for the rule",
    Refusal.NO_DETOUR: "a packet would need more detours than max_detours",
}


def answer(workload: Workload, on_progress: Callable[[float], None] = lambda _: None) -> Json:
    gc.freeze()  # or each collection would walk through all rules
    software = [each.software for each in workload.config.switches.values()]
    can_help = not (workload.refused or all(software))
    smallest = _Forked(lambda: smallest_capacity(workload) if can_help else None)
    run = DryRun(workload)
    refusals = run.load(lambda share: on_progress(_LOADED * share))
    refused = [*workload.refused, *(Refused(each.place, _CAUSES[why]) for each, why in refusals)]
    run.settle()
    on_progress(_SETTLED)
    uses = _uses(workload, run)
    rules = sum(use["rules"] for use in uses)
    means = {
        name: round(sum(use["rules"] * use[name] for use in uses) / max(1, rules), 3)
        for name in DetourCost._fields
    }
    losses = _losses(run, workload.config.switches)
    on_progress(_TRIED)
    return {
        "rules": rules + len(refused),
        "refused": len(refused),
        "refusals": [each._asdict() for each in refused],
        **means,
        "smallest_capacity": smallest.result(),
        "tables": uses,
        "losses": losses,
    }


def _uses(workload: Workload, run: DryRun) -> list[Json]:
    uses = []
    for key, (table, capacities) in workload.tables().items():
        for name in capacities:
            use = run.view.use(key, name)
            is_delegating = use.rules > use.own
            layout = table.visible.layout
            cost = detour_cost(run.view, key, name, layout) if is_delegating else DetourCost()
            facts = use._asdict() | {name: round(mean, 3) for name, mean in cost._asdict().items()}
            uses.append({"table": table.visible.name, "switch": name, "is_delegated": True} | facts)
    for (name, number), count in workload.kept.items():
        schema = workload.programs[name].schemas[number]
        facts = {"capacity": schema.size, "used": count, "rules": count, "own": count}
        facts |= dict.fromkeys(("aggregation", "degraded", "hosted", "shortcuts"), 0)
        place = {"table": schema.name, "switch": name, "is_delegated": False}
        uses.append(place | facts | DetourCost()._asdict())
    return uses


def _losses(run: DryRun, switches: Iterable[str]) -> Json:
    """For each switch: the others' rules that are on it or behind it, and those left degraded."""
    behind = Counter[str]()
    for each in run.view.delegations():
        behind.update(dict.fromkeys(each.route.switches[1:], each.rules))
    degraded: dict[str, int] = {}
    names = list(behind)
    cores = os.cpu_count() or 1
    for start in range(0, len(names), cores):
        trials = {name: _Forked(partial(run.lose, name)) for name in names[start : start + cores]}
        degraded |= {name: trial.result() for name, trial in trials.items()}
    return {n: {"displaced": behind[n], "degraded": degraded.get(n, 0)} for n in switches}


class _Forked(Generic[Result]):
    """Work on a copy of all that this process has: far quicker than building the core again."""

    def __init__(self, work: Callable[[], Result]) -> None:
        context = multiprocessing.get_context("fork")
        self._result, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=lambda: sender.send(work()), daemon=True)
        self._process.start()
        sender.close()

    def result(self) -> Result:
        try:
            result: Result = self._result.recv()
        except EOFError:
            raise RunError("a trial ended without a result") from None
        self._process.join()
        return result
