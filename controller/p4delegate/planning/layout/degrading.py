"""Chooses which rules to do without, and sums them up, so that the fewest packets are dropped."""

import heapq
from collections.abc import Sequence
from itertools import count

from p4delegate.model.bitmaps import Bitmaps, numbers_in
from p4delegate.model.cover import Cover
from p4delegate.model.rule import Rule
from p4delegate.model.split_bits import best_split_bit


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


def narrow_groups(rules: Sequence[Rule], most: int) -> list[Sequence[Rule]]:
    """Divides rules into at most so many groups, by cutting the widest region again and again."""
    ticks = count()
    queue = [(0, next(ticks), rules)]
    groups: list[Sequence[Rule]] = []
    while queue and len(queue) + len(groups) + 2 <= most:
        *_, group = heapq.heappop(queue)
        if len(group) == 1:
            groups.append(group)
            continue
        for part in _parts(group):
            heapq.heappush(queue, (Cover.of(part).region.mask.bit_count(), next(ticks), part))
    return groups + [group for *_, group in queue]


def _parts(rules: Sequence[Rule]) -> list[Sequence[Rule]]:
    """Cuts by a key bit if one divides them, and else parts the wide rules from the narrow."""
    if bit := best_split_bit([rule.match for rule in rules]):
        sides: dict[tuple[int, int], list[Rule]] = {}
        for rule in rules:
            sides.setdefault((rule.match.value & bit, rule.match.mask & bit), []).append(rule)
        return list(sides.values())
    ordered = sorted(rules, key=lambda rule: rule.match.mask.bit_count())
    return [ordered[: len(rules) // 2], ordered[len(rules) // 2 :]]
