"""Finds overlapping matches. It is the proof's own, so that it trusts no index of the core's.

Matches are first split into groups, by bits of the key. Within a group, a query takes a few
operations on integers that have a bit for each member.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from p4delegate.model.match import Match
from p4delegate.model.split_bits import best_split_bit

_CACHED_BYTES = 64 << 20  # enough for every byte that an access list of 50,000 rules matches
_SMALL_GROUP = 8192  # up to here, an operation on a set costs about as much as any other step
_MOST_GROWTH = 1.25  # by a split, whose two halves both get the matches that ignore its bit


def in_groups(
    matches: Sequence[Match], needing: int = 0, small: int = _SMALL_GROUP
) -> Iterator[Sequence[int]]:
    """Yields groups of rising numbers. Any two matches that overlap are together in one of them.

    That holds whichever bits are chosen. A group with no number from `needing` up is left out.
    """
    pending: list[Sequence[int]] = [range(len(matches))]
    while pending:
        group = pending.pop()
        if not group or group[-1] < needing:
            continue
        halves = _halves(matches, group) if len(group) > small else []
        pending += halves
        if not halves:
            yield group


def _halves(matches: Sequence[Match], group: Sequence[int]) -> list[list[int]]:
    """Returns the members that allow a 0 in some bit, and those that allow a 1; or else nothing."""
    members = [matches[number] for number in group]
    bit = best_split_bit(members)
    zeros = [n for n, (value, _) in zip(group, members, strict=True) if not value & bit]
    ones = [n for n, (value, mask) in zip(group, members, strict=True) if not (value ^ mask) & bit]
    # Each half must be clearly smaller, or splitting would cost more than it saves.
    is_even = max(len(zeros), len(ones)) * _MOST_GROWTH <= len(group)
    return [zeros, ones] if is_even and len(zeros) + len(ones) <= _MOST_GROWTH * len(group) else []


class Overlaps:
    """Numbers its matches from 0. A set of them is an integer that has those bits."""

    def __init__(self, matches: Sequence[Match]) -> None:
        self._matches = matches
        self._size = (max((mask for _, mask in matches), default=0).bit_length() + 7) // 8
        self._values = self._columns([value for value, _ in matches])
        self._masks = self._columns([mask for _, mask in matches])
        cache = functools.lru_cache(_CACHED_BYTES // (1 + len(matches) // 8))
        self._agreeing = cache(self._agreeing_in_a_byte)

    def first(self, match: Match, among: int) -> int | None:
        """Returns the lowest number in a set whose match has a key in common with this one."""
        for place in reversed(range(self._size)):
            if among and (mask := match.mask >> 8 * place & 255):
                among &= self._agreeing(place, match.value >> 8 * place & 255, mask)
        while among:
            lowest = among & -among
            number = lowest.bit_length() - 1
            if self._matches[number].meets(match):  # their ranges may still be apart
                return number
            among ^= lowest
        return None

    def _columns(self, numbers: Sequence[int]) -> NDArray[np.uint8]:
        """Returns a row for each byte of the key, the lowest first."""
        data = b"".join([number.to_bytes(self._size, "little") for number in numbers])
        return np.frombuffer(data, np.uint8).reshape(len(numbers), self._size).T.copy()

    def _agreeing_in_a_byte(self, place: int, value: int, mask: int) -> int:
        agrees = (self._values[place] ^ value) & self._masks[place] & mask == 0
        return int.from_bytes(np.packbits(agrees, bitorder="little").tobytes(), "little")
