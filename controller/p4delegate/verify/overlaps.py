"""Finds overlapping matches. It is the proof's own, so that it trusts no index of the core's."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from p4delegate.model.match import Match

_CACHED_BYTES = 64 << 20  # enough for every byte that an access list of 50,000 rules matches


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
