"""Many matches, turned on their side, so that one operation on an integer looks at them all."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from p4delegate.model.match import Match

_QUICK_MEMBERS = 32  # taking so many off one by one costs as much as listing them all


class Bitmaps:
    """Numbers its matches from 0. A set of them is an integer that has those bits."""

    def __init__(self, matches: Sequence[Match] = ()) -> None:
        self.count = 0
        self.columns: dict[int, tuple[int, int]] = {}
        """For each key bit, as a power of two: the matches that want it clear, and set."""
        self.extend(matches)

    @property
    def everything(self) -> int:
        """The set of all the matches."""
        return (1 << self.count) - 1

    def extend(self, matches: Sequence[Match]) -> None:
        """Adds matches, which get the next numbers."""
        size = (max((mask for _, mask in matches), default=0).bit_length() + 7) // 8
        wanting_0 = _transposed((value ^ mask for value, mask in matches), size)
        wanting_1 = _transposed((value for value, _ in matches), size)
        for number, (zeros, ones) in enumerate(zip(wanting_0, wanting_1, strict=True)):
            if zeros or ones:
                old_zeros, old_ones = self.columns.get(bit := 1 << number, (0, 0))
                self.columns[bit] = old_zeros | zeros << self.count, old_ones | ones << self.count
        self.count += len(matches)

    def overlapping(self, match: Match) -> int:
        """Returns the set of the matches that have a key in common with this one."""
        value, mask = match
        apart = 0
        for bit, (zeros, ones) in self.columns.items():
            if mask & bit:
                apart |= zeros if value & bit else ones
        return apart ^ self.everything


def numbers_in(chosen: int) -> list[int]:
    """Returns the members of a set, the lowest first."""
    data = np.frombuffer(chosen.to_bytes((chosen.bit_length() + 7) // 8, "little"), np.uint8)
    occupied = np.flatnonzero(data)
    rows, columns = np.nonzero(np.unpackbits(data[occupied, None], axis=1, bitorder="little"))
    numbers: list[int] = (8 * occupied[rows] + columns).tolist()
    return numbers


def each_number_in(chosen: int) -> Iterator[int]:
    """Yields the members of a set, the highest first. The first few are quick to get."""
    for _ in range(_QUICK_MEMBERS):
        if not chosen:
            return
        yield (highest := chosen.bit_length() - 1)
        chosen ^= 1 << highest
    yield from reversed(numbers_in(chosen))


def set_of(flags: Sequence[bool] | NDArray[np.bool_]) -> int:
    """Returns the set of the numbers whose flags are true."""
    return int.from_bytes(np.packbits(np.array(flags, bool), bitorder="little").tobytes(), "little")


def _transposed(numbers: Iterable[int], size: int) -> list[int]:
    if not size:
        return []
    encoded = (each.to_bytes(size, "little") for each in numbers)
    packed = np.fromiter(encoded, f"S{size}").view(np.uint8)
    by_byte = np.ascontiguousarray(packed.reshape(-1, size).T)
    by_bit = [np.packbits(by_byte & 1 << bit, axis=1, bitorder="little") for bit in range(8)]
    return [int.from_bytes(by_bit[n % 8][n // 8].tobytes(), "little") for n in range(8 * size)]
