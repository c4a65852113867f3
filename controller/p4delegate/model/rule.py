"""Rules as applications write them, and the ranks by which their answers are compared."""

from typing import NamedTuple

from p4delegate.model.match import Match

MAX_PRIORITY = 2**31 - 1
RANK_BITS = 30
"""An aggregation rule's priority needs one bit more than its ceiling, and priorities have 31."""
SHORTCUT_RANK = (1 << RANK_BITS) - 1
HIGHEST_RANK = SHORTCUT_RANK - 1
"""The highest that a rule can have. The lowest is 1, since 0 stands for no answer."""


class Action(NamedTuple):
    """A P4Info action id, and its arguments in the P4Info's order."""

    id: int
    arguments: tuple[int, ...] = ()


DEFAULT_ACTION = Action(-2)
"""Stands for a table's default action, whatever that is at the time."""


class Rule(NamedTuple):
    """One of an application's rules, or a shortcut that stands in for a part of one."""

    id: int
    """Unique in the network, and larger for a later rule. A shortcut has its rule's, or else 0."""
    match: Match
    priority: int
    action: Action
    rank: int = 0
    """Of two rules that overlap, the one that wins has the higher rank."""
    cell: int = 0
    """Its index in the home switch's arrays of counters and meters, or 0 if it needs none."""

    @property
    def precedence(self) -> tuple[int, int]:
        """Sorts rules by who wins: the higher priority, and of equal ones the older rule."""
        return self.priority, -self.id

    @property
    def is_shortcut(self) -> bool:
        """Whether this is a further entry at home, which outranks every rule."""
        return self.rank == SHORTCUT_RANK
