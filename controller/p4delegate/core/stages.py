"""Packs a script into as few rounds of Write calls as its order allows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby

from p4delegate.core.script import Drain, Op, Step, Write
from p4delegate.model.overlap_index import OverlapIndex

Stage = list[Write] | Drain


def stages(script: Iterable[Step]) -> list[Stage]:
    """The writes of one stage may be carried out in any order, but only after the stage before."""
    result: list[Stage] = []
    for _, group in groupby(script, key=type):
        steps = list(group)
        result += [step for step in steps if isinstance(step, Drain)]
        result += _pack([step for step in steps if isinstance(step, Write)])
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
        stage = max([before + 1 for before, _ in index.overlapping(entry.match)], default=0)
        if op is Op.INSERT:
            stage = max(stage, slots_free_from[entry.switch])
        elif op is Op.DELETE:
            slots_free_from[entry.switch] = max(slots_free_from[entry.switch], stage + 1)
        index.add((stage, number), entry.match)
        if stage == len(packed):
            packed.append([])
        packed[stage].append(write)
    return packed


def _are_independent(writes: list[Write]) -> bool:
    """A quick test for the usual batch: one operation on distinct values under one mask."""
    matches = {write.entry.match for write in writes}
    is_uniform = len({write.op for write in writes}) == len({mask for _, mask in matches}) == 1
    return is_uniform and len(matches) == len(writes)
