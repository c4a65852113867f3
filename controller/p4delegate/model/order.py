"""The order in which a packet meets a switch's rules, and the priorities that bring it about.

    shortcuts → the front → aggregation rules, each leading to a page of remote rules → the back

Within the front, the back or a page, *labels* decide: of two rules that overlap, the one of higher
rank has the higher label. Applications may use every priority, and ties, so labels cannot simply
be their priorities.
"""

import functools
import math
from enum import Enum, auto

from p4delegate.model.rule import MAX_PRIORITY

LAYERS = 12
"""A packet takes one detour in each at most. It notes that in a bit of the key's hidden field."""
LAST_RESORT = LAYERS - 1
"""The layer that has no such bit. It only drops the packets of rules that are in no table."""
SCOPES = 1 << 11
"""A page's id modulo this is its *scope*, which sets its rules apart on the remote switch."""
DIRECTORY_SIZE = 128

HIGHEST_LABEL = 2**30 - 2**25
"""A rule at the back or on a remote switch has its label, from 1 to this, as its priority."""
FRONT = MAX_PRIORITY - 1 - HIGHEST_LABEL
"""A rule in the front has this much more."""
GROUP_PRIORITIES = range(FRONT - LAYERS, FRONT)
"""For the aggregation rules of groups, by layer."""
PAGE_PRIORITIES = range(HIGHEST_LABEL + 2, GROUP_PRIORITIES.start)
LAST_RESORT_PRIORITY = HIGHEST_LABEL + 1
SHORTCUT_PRIORITY = MAX_PRIORITY
"""Shortcuts that overlap are of one rule, so they need no order."""


class Lookup(Enum):
    """How a real table can be made to follow the order. Its match kinds decide that."""

    __hash__ = object.__hash__  # Enum's own is written in Python

    TERNARY = auto()
    """Aggregation rules are among its entries. All others keep them in a small *directory*."""
    RANKED = auto()
    """It has priorities, but some field cannot take a region's mask."""
    PREFIX = auto()
    """It has no priorities, so the front and the back are a lookup each."""
    EXACT = auto()
    """No rules overlap, so it needs no back."""

    @property
    def has_directory(self) -> bool:
        return self is not Lookup.TERNARY

    @property
    def has_priorities(self) -> bool:
        return self in (Lookup.TERNARY, Lookup.RANKED)


@functools.lru_cache(maxsize=4096)
def natural_label(priority: int) -> int:
    """Leaves the widest gaps near either end of the range, where applications' priorities crowd."""
    reach = math.log(MAX_PRIORITY + 1) + 1
    log_odds = math.log((priority + 1) / (MAX_PRIORITY + 1 - priority))
    return round(HIGHEST_LABEL * (1 + log_odds / reach) / 2)
