"""Packs steps into as few rounds of Write calls as their order allows."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter
from typing import cast

from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.writes import Batch, Flush, LooseWrite, Op, Step, Write


def batches(in_order: Iterable[Step]) -> list[Batch]:
    result: list[Batch] = []
    for kind, group in groupby(in_order, key=type):
        steps = list(group)
        writes = cast(list[Write], steps)
        if kind is LooseWrite:
            result += [list(alike) for _, alike in groupby(writes, key=attrgetter("op"))]
        else:
            result += cast(list[Flush], steps) if kind is Flush else _pack(writes)
    return result


def _pack(writes: list[Write]) -> list[list[Write]]:
    """Two writes keep their order if a packet can match both, or one frees the other's slot."""
    if len(writes) == 1 or _are_independent(writes):
        return [writes]
    packed: list[list[Write]] = []
    earlier: dict[str, OverlapIndex[tuple[int, int]]] = defaultdict(OverlapIndex)
    slots_free_from: dict[str, int] = defaultdict(int)
    for number, write in enumerate(writes):
        op, entry = write
        index = earlier[entry.owner]
        batch = max([before + 1 for before, _ in index.overlapping(entry.match)], default=0)
        if op is Op.INSERT:
            batch = max(batch, slots_free_from[entry.switch])
        elif op is Op.DELETE:
            slots_free_from[entry.switch] = max(slots_free_from[entry.switch], batch + 1)
        index.add((batch, number), entry.match)
        if batch == len(packed):
            packed.append([])
        packed[batch].append(write)
    return packed


def _are_independent(writes: list[Write]) -> bool:
    """A quick test for the usual batch: one operation on distinct values under one mask."""
    matches = {write.entry.match[:] for write in writes}  # without their ranges
    is_uniform = len({write.op for write in writes}) == len({mask for _, mask in matches}) == 1
    return is_uniform and len(matches) == len(writes)
