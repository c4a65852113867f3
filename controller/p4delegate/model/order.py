"""The order in which a packet meets a switch's rules, and the priorities that bring it about.

A lookup passes through *positions*. Even ones are tiers of rules at home, and odd ones are
layers of aggregation rules, each of which leads to the remote rules of one delegation. A packet
that misses on the remote switch goes on with the next position. One invariant makes that exact:

    Of two overlapping rules, the one of higher rank is not at a later position.

Within a position, *labels* decide: the higher rank has the higher label. Applications may use
every priority, and ties, so labels cannot simply be their priorities.
"""

import functools
from collections.abc import Iterable
from enum import Enum, auto
from itertools import pairwise

from p4delegate.model.match import Match
from p4delegate.model.rule import MAX_PRIORITY

LAYERS = 12
"""The last has no bit in a real key: it only drops the packets of rules that are in no table."""
SCOPES = 1 << 11
"""A delegation's id modulo this is its *scope*, which sets its rules apart on the remote switch."""
DIRECTORY_SIZE = 128
FIRST_POSITION = 0
_LAYER_SPACING = 2

_TIER_SPAN = (MAX_PRIORITY + 1) // 64
LOWEST_LABEL = 1 << 13  # what lies below is for aggregation rules
HIGHEST_LABEL = _TIER_SPAN - 1
SHORTCUT_PRIORITY = (LAYERS + 1) * _TIER_SPAN
"""Before the first tier. Shortcuts that overlap are of one rule, so they need no order."""

_SPREAD_PRIORITIES = 1 << 16
_SPREAD = 64
_MARGIN = 1 << 23


class Lookup(Enum):
    """How a real table can be made to follow the order. Its match kinds decide that."""

    __hash__ = object.__hash__  # Enum's own is written in Python

    TERNARY = auto()
    """Aggregation rules are among its entries. All others keep them in a small *directory*."""
    RANKED = auto()
    """It has priorities, but some field cannot take a region's mask."""
    PREFIX = auto()
    """It has no priorities, so each tier is a lookup of its own, and there are only two."""
    EXACT = auto()
    """No rules overlap, so all at home are in the first tier."""

    @property
    def has_directory(self) -> bool:
        return self is not Lookup.TERNARY

    @property
    def has_priorities(self) -> bool:
        return self in (Lookup.TERNARY, Lookup.RANKED)

    @property
    def last_resort(self) -> int:
        return LAYERS - 1 if self.has_priorities else 1

    @property
    def main_layer(self) -> int:
        """Where delegation starts. It counts as in use even while it is empty."""
        return self.last_resort // 2

    def free_layers(self, in_use: Iterable[int]) -> list[int]:
        """A layer in each gap between those in use, placed so as to leave gaps on both sides."""
        used = sorted(in_use)
        first = max(used[0] - _LAYER_SPACING, (used[0] - 1) // 2)
        last = min(used[-1] + _LAYER_SPACING, (used[-1] + self.last_resort + 1) // 2)
        between = [(a + b) // 2 for a, b in pairwise(used)]
        return [n for n in (first, last, *between) if 0 <= n < self.last_resort and n not in used]


def position_of_layer(layer: int) -> int:
    return 2 * layer + 1


def first_tier_from(position: int) -> int:
    """`position` itself if it is at home, else the tier that follows."""
    return position + position % 2


def home_priority(position: int, label: int) -> int:
    return (LAYERS - position // 2) * _TIER_SPAN + label


def home_place(priority: int) -> tuple[int, int]:
    """The position and the label that `home_priority` was given."""
    tier, label = divmod(priority, _TIER_SPAN)
    return 2 * (LAYERS - tier), label


def aggregation_priority(layer: int, region: Match) -> int:
    """Below the tier before the layer. A region inside another comes first.

    The number is even; the odd one above it is for a successor with the same region.
    """
    return home_priority(position_of_layer(layer), 2 * region.mask.bit_count())


@functools.lru_cache(maxsize=4096)
def natural_label(priority: int) -> int:
    """Spreads out the priorities near either end of the range, where applications crowd."""
    low = min(priority, _SPREAD_PRIORITIES)
    high = max(0, priority - (MAX_PRIORITY - _SPREAD_PRIORITIES))
    return _MARGIN + (low + high) * _SPREAD + (priority - low - high) // 256
