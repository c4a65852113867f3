"""Tries the failures of switches and links on a dry run, each on a copy of it."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from p4delegate_testbed.fitting.dry_run import DryRun, Loss
from p4delegate_testbed.fitting.forking import Forked

Result = TypeVar("Result")


def switch_losses(run: DryRun) -> dict[str, Loss]:
    """Returns what each switch's failure would do. Only those that others rely on are tried."""
    switches = run.view.fabric.switches
    relied_on = {name for each in run.view.delegations() for name in each.route.switches[1:]}
    losses = _side_by_side({n: partial(run.lose, n) for n in switches if n in relied_on})
    return {name: losses.get(name, Loss()) for name in switches}


def most_degraded(run: DryRun) -> int:
    """Returns how many rules the worst failure of one switch or one link would leave degraded."""
    exits = {port for route in run.view.routes() for port in route.exits()}
    used = (link for link in run.view.fabric.links if link.a in exits or link.b in exits)
    cuts = _side_by_side({str(link): partial(run.cut, link) for link in used})
    return max([*cuts.values(), *(each.degraded for each in switch_losses(run).values())])


def _side_by_side(trials: Mapping[str, Callable[[], Result]]) -> dict[str, Result]:
    names = list(trials)
    results: dict[str, Result] = {}
    cores = os.cpu_count() or 1
    for start in range(0, len(names), cores):
        running = {name: Forked(trials[name]) for name in names[start : start + cores]}
        results |= {name: each.result() for name, each in running.items()}
    return results
