"""Finds, for each match of a list, the first one that contains it.

A match can only lie within one whose mask is a part of its own, and whose value is its own under
that mask. So the matches are grouped by mask, and each costs one look into a hash table for every
such mask that comes early enough. A routing table, with its longest prefixes first, has one.
"""

from collections import defaultdict
from collections.abc import Sequence

from p4delegate.model.match import Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.output import counted


class _Group:
    """The positions of the matches that have one mask, in rising order."""

    def __init__(self) -> None:
        self.positions: list[int] = []
        self.by_value: dict[int, list[int]] = {}
        """Only ranges tell those with one value apart. Of equal matches, it has the first."""


def first_containers(matches: Sequence[Match]) -> list[int]:
    """Returns a position for each match: its own, if no earlier one contains it."""
    groups = _by_mask(matches)
    all_bits = (1 << max(groups, default=0).bit_length()) - 1
    masks = OverlapIndex[int]()
    for mask in groups:
        masks.add(mask, Match(mask, all_bits))
    firsts = list(range(len(matches)))
    for mask, group in counted("Masks", groups.items(), len(groups)):
        values = [matches[position].value for position in group.positions]
        for part in masks.overlapping(Match(0, all_bits ^ mask)):
            wider = groups[part]
            if wider.positions[0] >= group.positions[-1]:
                continue
            if wider.by_value.keys().isdisjoint(map(part.__and__, values)):
                continue
            for position, value in zip(group.positions, values, strict=True):
                for other in wider.by_value.get(value & part, ()):
                    if other < firsts[position] and matches[other].contains(matches[position]):
                        firsts[position] = other
    return firsts


def _by_mask(matches: Sequence[Match]) -> dict[int, _Group]:
    groups = defaultdict[int, _Group](_Group)
    seen = set[Match]()
    for position, match in enumerate(matches):
        group = groups[match.mask]
        group.positions.append(position)
        if match not in seen:
            seen.add(match)
            group.by_value.setdefault(match.value, []).append(position)
    return groups
