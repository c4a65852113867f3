"""Finds the smallest capacity at which no rule is refused."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from p4delegate_testbed.fitting.dry_run import DryRun
from p4delegate_testbed.fitting.workload import Workload

_LEAST = 2
_AMPLE = 4  # slots for each rule; if one table of that size refuses some, slots are not the cause
_TELLING = 50  # refusals: they are slow, and the first few show how far off a capacity is


def smallest_capacity(workload: Workload) -> int | None:
    """With it on all but the software switches nothing is refused, and with one less something is.

    Each trial is a whole load. The first is at the least that counting allows, and each later one
    adds what the last lacked, so there are only a few. No trial more than doubles the capacity: a
    tiny table refuses rules for lack of aggregation rules, however much room there is elsewhere.
    Returns None if no capacity helps, as when no member may hold a shared table's entries.
    """
    workload = workload.for_sizing()
    capacity, switches = _by_counting(workload)
    too_small = capacity - 1
    enough = math.inf
    while enough - too_small > 1:
        if lacking := _lacking(workload, capacity):
            if capacity > _AMPLE * len(workload.arrivals):
                return None
            too_small = capacity
            capacity += min(capacity, math.ceil(lacking / switches))
        else:
            enough = capacity
        if capacity >= enough:
            capacity = (too_small + int(enough) + 1) // 2
    return int(enough)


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
    bounds = [(_LEAST, 1)]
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
