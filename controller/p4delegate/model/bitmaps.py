"""Many matches, turned on their side, so that one operation on an integer looks at them all."""

from collections.abc import Iterator, Sequence

import numpy as np

from p4delegate.model.match import Match


class Bitmaps:
    """Numbers its matches from 0. A set of them is an integer that has those bits."""

    def __init__(self, matches: Sequence[Match] = ()) -> None:
        self.count = 0
        self.columns: dict[int, tuple[int, int]] = {}
        """For each key bit, as a power of two: the matches that want it clear, and set."""
        self.extend(matches)

    def extend(self, matches: Sequence[Match]) -> None:
        size = (max((mask for _, mask in matches), default=0).bit_length() + 7) // 8
        clear = _transposed([value ^ mask for value, mask in matches], size)
        for number, (zeros, ones) in enumerate(
            zip(clear, _transposed([value for value, _ in matches], size), strict=True)
        ):
            if zeros or ones:
                old_zeros, old_ones = self.columns.get(bit := 1 << number, (0, 0))
                self.columns[bit] = old_zeros | zeros << self.count, old_ones | ones << self.count
        self.count += len(matches)

    def overlapping(self, match: Match) -> int:
        (value, mask), apart = match, 0
        for bit, (zeros, ones) in self.columns.items():
            if mask & bit:
                apart |= zeros if value & bit else ones
        return apart ^ (1 << self.count) - 1


def numbers_in(chosen: int) -> Iterator[int]:
    """The highest first."""
    while chosen:
        yield (number := chosen.bit_length() - 1)
        chosen ^= 1 << number


def _transposed(numbers: Sequence[int], size: int) -> list[int]:
    if not size:
        return []
    packed = np.frombuffer(b"".join([each.to_bytes(size, "little") for each in numbers]), np.uint8)
    by_byte = np.ascontiguousarray(packed.reshape(-1, size).T)
    by_bit = [np.packbits(by_byte & 1 << bit, axis=1, bitorder="little") for bit in range(8)]
    return [int.from_bytes(by_bit[n % 8][n // 8].tobytes(), "little") for n in range(8 * size)]
