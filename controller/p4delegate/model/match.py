"""Ternary matches over a table's whole key."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Match(NamedTuple):
    """A set of keys: those that equal `value` under `mask`. `value` has no bit outside `mask`."""

    value: int = 0
    mask: int = 0

    @property
    def ranges(self) -> tuple[Range, ...]:
        return ()

    def overlaps(self, other: Match) -> bool:
        return (self.value ^ other.value) & self.mask & other.mask == 0

    def contains(self, other: Match) -> bool:
        return other.mask & self.mask == self.mask and other.value & self.mask == self.value

    def meets(self, other: Match) -> bool:
        """Like `overlaps`, which is quicker, but exact for ranges too."""
        return self.overlaps(other) and all(
            a.low <= b.high and b.low <= a.high
            for a in self.ranges
            for b in other.ranges
            if a.field == b.field
        )

    def has(self, key: int) -> bool:
        return key & self.mask == self.value and all(
            low <= key >> field.shift & field.full_mask <= high for field, low, high in self.ranges
        )

    def halves(self, bit: int) -> tuple[Match, Match]:
        """The parts in which `bit`, a power of two outside the mask, is clear and set."""
        return Match(self.value, self.mask | bit), Match(self.value | bit, self.mask | bit)

    def draw_key(self, width: int, rng: random.Random) -> int:
        """Returns a random key of this width that matches."""
        key = self.value | rng.getrandbits(width) & ~self.mask
        for field, low, high in self.ranges:
            key = key & ~field.matching(0).mask | rng.randint(low, high) << field.shift
        return key


EVERYTHING = Match()


class Field(NamedTuple):
    """One field's place in the key."""

    name: str
    width: int
    shift: int

    @property
    def full_mask(self) -> int:
        return (1 << self.width) - 1

    def of(self, match: Match) -> Match:
        """What `match` asks of this field alone."""
        full = self.full_mask
        return Match(match.value >> self.shift & full, match.mask >> self.shift & full)

    def matching(self, value: int, mask: int | None = None) -> Match:
        """The match over the whole key that looks at this field only."""
        mask = self.full_mask if mask is None else mask
        return Match((value & mask) << self.shift, mask << self.shift)


class Range(NamedTuple):
    field: Field
    low: int
    high: int

    @property
    def prefix(self) -> Match:
        """The longest that contains it."""
        return self.field.matching(self.low, self.field.full_mask & -1 << self._open_bits)

    def contains(self, other: Match) -> bool:
        value, mask = self.field.of(other)
        bounds = [(value, value | self.field.full_mask & ~mask)]
        bounds += [each[1:] for each in other.ranges if each.field == self.field]
        return any(self.low <= low and high <= self.high for low, high in bounds)

    @property
    def _open_bits(self) -> int:
        return (self.low ^ self.high).bit_length()


class RangeMatch(Match):
    """A match that intervals narrow further.

    Its value and mask cover each interval with one prefix. Whoever looks only at those sees too
    many overlaps, never too few, so placement needs to know nothing of ranges.
    """

    _ranges: tuple[Range, ...]

    @staticmethod
    def narrowing(match: Match, ranges: Iterable[Range]) -> Match:
        (value, mask), ranges = match, tuple(sorted(ranges))
        for each in ranges:
            value, mask = value | each.prefix.value, mask | each.prefix.mask
        if not ranges:
            return Match(value, mask)
        result = RangeMatch(value, mask)
        result._ranges = ranges
        return result

    @property
    def ranges(self) -> tuple[Range, ...]:
        return self._ranges

    def contains(self, other: Match) -> bool:
        return super().contains(other) and all(each.contains(other) for each in self._ranges)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Match) and (*self, self.ranges) == (*other, other.ranges)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((*self, self._ranges))


class KeyLayout:
    """Named fields laid end to end, the first in the highest bits."""

    def __init__(self, widths: Iterable[tuple[str, int]]) -> None:
        widths = list(widths)
        self.width = shift = sum(width for _, width in widths)
        self._fields: dict[str, Field] = {}
        for name, width in widths:
            shift -= width
            self._fields[name] = Field(name, width, shift)

    def __iter__(self) -> Iterator[Field]:
        return iter(self._fields.values())

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def match(self, **fields: int | tuple[int, int]) -> Match:
        """Builds a match from exact values and (value, mask) pairs."""
        parts = [
            self[name].matching(*wanted if isinstance(wanted, tuple) else (wanted,))
            for name, wanted in fields.items()
        ]
        return Match(sum(part.value for part in parts), sum(part.mask for part in parts))
