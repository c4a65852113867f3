"""Chooses which rules to do without, and sums them up, so that the fewest packets are dropped."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from p4delegate.model.bitmaps import Bitmaps, numbers_in
from p4delegate.model.cover import Cover
from p4delegate.model.rule import Rule
from p4delegate.model.split_bits import best_split_bit

_QUICK_RULES = 1000  # going through these takes a millisecond


def least_missed_first(rules: Sequence[Rule]) -> list[Rule]:
    """Sorts rules so that any number of the first ones lie in a narrow region.

    Each step keeps the rules that agree on one more key bit, and takes the bit that keeps most.
    """
    bitmaps = Bitmaps([rule.match for rule in rules])
    sides = [side for both in bitmaps.columns.values() for side in both]
    kept = bitmaps.everything
    dropped = []
    while sides := [side for each in sides if (side := each & kept) not in (0, kept)]:
        narrower = max(sides, key=int.bit_count)
        dropped.append(kept ^ narrower)
        kept = narrower
    return [rules[number] for some in (kept, *reversed(dropped)) for number in numbers_in(some)]


class DroppedGroup(NamedTuple):
    """Degraded rules that are to share an aggregation rule, and their narrowest cover."""

    rules: Sequence[Rule]
    cover: Cover


def narrow_groups(rules: Sequence[Rule], most: int) -> Iterator[list[DroppedGroup] | None]:
    """Divides rules into at most so many groups, by cutting the widest region again and again.

    It yields None after each long piece of work, so that the caller may pause, and then the groups.
    """
    ticks = count()
    queue: list[tuple[int, int, DroppedGroup]] = []
    singles: list[DroppedGroup] = []
    parts = [rules] if rules else []
    while True:
        for part in parts:
            cover = Cover.of(part)
            width = cover.region.mask.bit_count()
            heapq.heappush(queue, (width, next(ticks), DroppedGroup(part, cover)))
            if len(part) > _QUICK_RULES:
                yield None
        if not queue or len(queue) + len(singles) + 2 > most:
            break
        *_, widest = heapq.heappop(queue)
        if len(widest.rules) == 1:
            singles.append(widest)
            parts = []
        else:
            parts = _parts(widest.rules)
    yield singles + [group for *_, group in queue]


def _parts(rules: Sequence[Rule]) -> list[Sequence[Rule]]:
    """Cuts by a key bit if one divides them, and else parts the wide rules from the narrow."""
    if bit := best_split_bit([rule.match for rule in rules]):
        sides: dict[tuple[int, int], list[Rule]] = {}
        for rule in rules:
            sides.setdefault((rule.match.value & bit, rule.match.mask & bit), []).append(rule)
        return list(sides.values())
    ordered = sorted(rules, key=lambda rule: rule.match.mask.bit_count())
    return [ordered[: len(rules) // 2], ordered[len(rules) // 2 :]]
