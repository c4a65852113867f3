"""Rules as applications write them."""

from typing import NamedTuple

from p4delegate.model.match import EVERYTHING, Match

MAX_PRIORITY = 2**31 - 1
TOP, BOTTOM = 1 << 96, -1 << 64
"""Above every rule's rank, and below."""


class Action(NamedTuple):
    """A P4Info action id, and its arguments in the P4Info's order."""

    id: int
    arguments: tuple[int, ...] = ()


class Rule(NamedTuple):
    id: int
    """Unique in the network, and larger for a later rule."""
    match: Match
    priority: int
    action: Action

    @property
    def rank(self) -> int:
        """Of two rules that match a packet, the higher rank wins: priority first, then age."""
        return (self.priority << 64) - self.id


DEFAULT_RULE = Rule(0, EVERYTHING, 0, Action(-2))
"""Stands for a table's default action, whatever that is at the time."""
