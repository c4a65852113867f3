"""Finds the smallest capacity at which no rule is refused, and the smallest that is safe."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from p4delegate_testbed.fitting.dry_run import DryRun
from p4delegate_testbed.fitting.failures import most_degraded
from p4delegate_testbed.fitting.workload import Workload

LEAST_CAPACITY = 2
_AMPLE = 4  # slots for each rule; if one table of that size refuses some, slots are not the cause
_GALLOP = 4  # each trial on the way back goes this many times as far as the last
_TELLING = 50  # refusals: they are slow, and the first few show how far off a capacity is


def smallest_capacity(workload: Workload) -> int | None:
    """With it on all but the software switches nothing is refused, and with one less something is.

    Returns None if no capacity helps, as when no member may hold a shared table's entries.
    """
    workload = workload.for_sizing()
    capacity, switches = _by_counting(workload)
    return _search(partial(_lacking, workload), capacity, switches, len(workload.arrivals))


def surviving_capacity(workload: Workload, smallest: int) -> int | None:
    """With it no failure of one switch or link leaves a rule degraded, and with one less one does.

    The rules of a switch that has failed do not count. `smallest` is the least that takes them all.
    """
    workload = workload.with_any_classes()
    switches = len(workload.config.switches)
    return _search(partial(_at_risk, workload), smallest, switches, len(workload.arrivals))


def _search(lacking: Callable[[int], int], least: int, switches: int, rules: int) -> int | None:
    """Returns a capacity from `least` on at which no rule lacks a slot, while one less is too few.

    Each trial is a whole load. Each adds what the last lacked, shared among the switches, so there
    are only a few. If that has helped too little, fewer switches must be taking those rules. No
    trial more than doubles the capacity: a tiny table refuses rules for lack of aggregation rules,
    however much room there is elsewhere.
    """
    capacity = least
    too_small = least - 1
    lacked = math.inf
    while lacks := lacking(capacity):
        if capacity > _AMPLE * rules:
            return None
        gain_per_slot = max(1, min(switches, (lacked - lacks) / (capacity - too_small)))
        too_small = capacity
        lacked = lacks
        capacity += min(capacity, math.ceil(lacks / gain_per_slot))
    enough = capacity
    step = 1  # the estimate is seldom far off, so the search back starts with small steps
    while enough - too_small > 1:
        capacity = max(enough - step, (too_small + enough + 1) // 2)
        step *= _GALLOP
        if lacking(capacity):
            too_small = capacity
        else:
            enough = capacity
    return enough


def _at_risk(workload: Workload, capacity: int) -> int:
    """Returns how many rules are refused, or else degraded by the worst failure."""
    run = DryRun(workload, capacity)
    if refused := sum(1 for _ in islice(run.load(), _TELLING)):
        return refused
    run.settle()
    return most_degraded(run)


def _lacking(workload: Workload, capacity: int) -> int:
    """About how many rules are refused."""
    run = DryRun(workload, capacity)
    refused = [each for each, _ in islice(run.load(), _TELLING)]
    if len(refused) < _TELLING:
        return len(refused)
    last = refused[-1]
    rest = workload.arrivals[workload.arrivals.index(last) + 1 :]
    if run.view.members(last.table):  # most of the later rules would have joined an entry
        return len(refused)
    return len(refused) + sum(each[:2] == last[:2] for each in rest)


def _by_counting(workload: Workload) -> tuple[int, int]:
    """A capacity below which the rules outnumber the slots in reach; and the switches in reach."""
    run = DryRun(workload)
    switches = workload.config.switches
    bounds = [(LEAST_CAPACITY, 1)]
    for table, capacities in run.capacities.items():
        for entries, reach in _demands(workload, run, table):
            software = {name for name in reach if switches[name].software}
            rest = entries - sum(capacities[name] for name in software)
            if count := len(reach - software):
                bounds.append((math.ceil(rest / count), count))
    return max(bounds)


def _demands(workload: Workload, run: DryRun, table: str) -> Iterator[tuple[int, set[str]]]:
    """Yields numbers of entries, each with the only switches that could hold them."""
    arrivals = [each for each in workload.arrivals if each.table == table]
    if members := run.view.members(table):
        keys = {(each.update.match, each.update.priority) for each in arrivals}
        holders = {holder for name in members for holder in run.view.remotes(table, name)}
        yield len(keys), holders or set(members)
        return
    counts = Counter(each.switch for each in arrivals)
    for owners in [list(counts), *([name] for name in counts)]:
        remotes = (remote for name in owners for remote in run.view.remotes(table, name))
        yield sum(counts[name] for name in owners), {*owners, *remotes}
