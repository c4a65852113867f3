"""Finds the smallest capacity at which no rule is refused."""

import math
from collections import Counter
from itertools import islice

from p4delegate_testbed.fitting.dry_run import DryRun
from p4delegate_testbed.fitting.workload import Workload

_LEAST = 2
_TELLING = 50  # refusals: they are slow, and the first few show how far off a capacity is


def smallest_capacity(workload: Workload) -> int:
    """With it on all but the software switches nothing is refused, and with one less something is.

    Each trial is a whole load. The first is at the least that counting allows, and each later one
    adds what the last lacked, so there are only a few. No trial more than doubles the capacity: a
    tiny table refuses rules for lack of aggregation rules, however much room there is elsewhere.
    """
    capacity, sharing = _by_counting(workload)
    too_small = capacity - 1
    enough = math.inf
    while enough - too_small > 1:
        if lacking := _lacking(workload, capacity):
            too_small = capacity
            capacity += min(capacity, math.ceil(lacking / sharing))
        else:
            enough = capacity
        if capacity >= enough:
            capacity = (too_small + int(enough) + 1) // 2
    return int(enough)


def _lacking(workload: Workload, capacity: int) -> int:
    """About how many rules are refused."""
    refused = [each for each, _ in islice(DryRun(workload, capacity).load(), _TELLING)]
    if len(refused) < _TELLING:
        return len(refused)
    rest = workload.arrivals[workload.arrivals.index(refused[-1]) + 1 :]
    return len(refused) + sum(each[:2] == refused[-1][:2] for each in rest)


def _by_counting(workload: Workload) -> tuple[int, int]:
    """A capacity below which the rules outnumber the slots in reach; and the switches in reach."""
    run, switches, bounds = DryRun(workload), workload.config.switches, [(_LEAST, 1)]
    counts = Counter(each[:2] for each in workload.arrivals)
    for table, capacities in run.capacities.items():
        owners = [name for name in capacities if counts[table, name]]
        for some in [owners, *([name] for name in owners)]:
            reach = {*some, *(remote for name in some for remote in run.view.remotes(table, name))}
            software = {name for name in reach if switches[name].software}
            rules = sum(counts[table, name] for name in some) - sum(
                map(capacities.__getitem__, software)
            )
            if sharing := len(reach - software):
                bounds.append((math.ceil(rules / sharing), sharing))
    return max(bounds)
