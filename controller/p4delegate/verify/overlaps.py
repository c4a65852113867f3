"""Finds overlapping matches. It is the proof's own, so that it trusts no index of the core's.

Matches are first split into groups, by bits of the key. Within a group, a query takes a few
operations on integers that have a bit for each member.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from p4delegate.model.match import Match

_CACHED_BYTES = 64 << 20  # enough for every byte that an access list of 50,000 rules matches
_BREAK_EVEN = 16_000  # in a group of this size, a query's long integers cost as much as the rest
_WORTH_A_SPLIT = 0.9  # of a group's cost; its halves must together cost less
_SAMPLE_SIZE = 1024  # members; they tell how a bit splits a group to within a few per cent

_Bytes = NDArray[np.uint8]
"""A row for each byte of the key, the lowest first, and a column for each match."""
_Numbers = NDArray[np.int64]


class Group:
    """Some of the matches. A set of its members is an integer that has the bits of their places."""

    def __init__(
        self, matches: Sequence[Match], numbers: list[int], values: _Bytes, masks: _Bytes
    ) -> None:
        self.numbers = numbers
        """For each place, the member's index among all the matches. They rise."""
        self._matches = matches
        self._size = len(masks)
        cache = functools.lru_cache(_CACHED_BYTES // (1 + len(numbers) // 8))
        self._agreeing = cache(functools.partial(_agreeing_in_a_byte, values, masks))

    def first(self, number: int, among: int) -> int | None:
        """Returns the lowest index among a set of members that overlap the match at an index."""
        match = self._matches[number]
        for row in reversed(range(self._size)):
            if among and (mask := match.mask >> 8 * row & 255):
                among &= self._agreeing(row, match.value >> 8 * row & 255, mask)
        while among:
            lowest = among & -among
            other = self.numbers[lowest.bit_length() - 1]
            if self._matches[other].meets(match):  # their ranges may still be apart
                return other
            among ^= lowest
        return None


def in_groups(matches: Sequence[Match], break_even: int = _BREAK_EVEN) -> Iterator[Group]:
    """Yields groups such that any two matches that overlap are together in at least one.

    That holds whichever bits are chosen, since a match that ignores a bit goes into both halves.
    """

    def cost(numbers: _Numbers) -> float:
        return len(numbers) * (1 + len(numbers) / break_even)

    size = (max((mask for _, mask in matches), default=0).bit_length() + 7) // 8 or 1
    values = _rows([value for value, _ in matches], size)
    masks = _rows([mask for _, mask in matches], size)
    pending = [np.arange(len(matches))] if matches else []
    while pending:
        numbers = pending.pop()
        halves = _halves(numbers, values, masks)
        if sum(map(cost, halves)) < _WORTH_A_SPLIT * cost(numbers):
            pending += halves
        else:
            yield Group(matches, numbers.tolist(), values.take(numbers, 1), masks.take(numbers, 1))


def _halves(numbers: _Numbers, values: _Bytes, masks: _Bytes) -> tuple[_Numbers, _Numbers]:
    """Splits by the bit that leaves the larger half smallest: into who allows a 0, and who a 1."""
    sample = np.random.default_rng(0).choice(numbers, _SAMPLE_SIZE)
    ones = values[:, sample]
    zeros = masks[:, sample] ^ ones
    counts = [np.unpackbits(each, axis=0, bitorder="little").sum(axis=1) for each in (ones, zeros)]
    row, bit = divmod(int(np.minimum(*counts).argmax()), 8)
    value = values[row, numbers] >> bit & 1
    mask = masks[row, numbers] >> bit & 1
    return numbers[value == 0], numbers[value == mask]


def _rows(numbers: Sequence[int], size: int) -> _Bytes:
    data = b"".join([number.to_bytes(size, "little") for number in numbers])
    return np.frombuffer(data, np.uint8).reshape(len(numbers), size).T.copy()


def _agreeing_in_a_byte(values: _Bytes, masks: _Bytes, row: int, value: int, mask: int) -> int:
    agrees = (values[row] ^ value) & masks[row] & mask == 0
    return int.from_bytes(np.packbits(agrees, bitorder="little").tobytes(), "little")
