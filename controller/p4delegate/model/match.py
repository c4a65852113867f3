"""Ternary matches over a table's whole key."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Match(NamedTuple):
    """A set of keys: those that equal `value` under `mask`. `value` has no bit outside `mask`."""

    value: int = 0
    mask: int = 0

    def overlaps(self, other: Match) -> bool:
        return (self.value ^ other.value) & self.mask & other.mask == 0

    def contains(self, other: Match) -> bool:
        return other.mask & self.mask == self.mask and other.value & self.mask == self.value

    def halves(self, bit: int) -> tuple[Match, Match]:
        """The parts in which `bit`, a power of two outside the mask, is clear and set."""
        return Match(self.value, self.mask | bit), Match(self.value | bit, self.mask | bit)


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
