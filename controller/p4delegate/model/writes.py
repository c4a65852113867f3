"""What the core asks of the switches: writes and flushes, exact after every single one."""

from enum import Enum
from typing import NamedTuple

from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule


class RuleEntry(NamedTuple):
    """An application's rule in a real table: at home, as a remote rule, or as a shortcut."""

    table: str
    switch: str
    owner: str
    rule: Rule
    delegation: int
    """0 at home."""
    priority: int
    """In the real table."""
    cut: Match | None = None
    """In a shortcut: the part of the rule that it serves."""

    @property
    def match(self) -> Match:
        return self.rule.match if self.cut is None else self.cut


class AggregationEntry(NamedTuple):
    """Sends the packets of a region on a detour, unless they have taken one in this layer."""

    table: str
    owner: str
    match: Match
    delegation: int
    priority: int
    layer: int
    route: Route

    @property
    def switch(self) -> str:
        return self.owner


class Stray(NamedTuple):
    """An entry that the controller did not write. It can only be deleted."""

    table: str
    switch: str
    match: Match
    priority: int
    key: bytes
    """Whatever the switch needs to tell which one is meant."""
    replaces: int = 0
    """The rule that it was adopted as, whose own entry is to replace it."""
    delegation: int = 0
    is_in_directory: bool = False

    @property
    def owner(self) -> str:
        return self.switch


Entry = RuleEntry | AggregationEntry | Stray


class Op(str, Enum):
    INSERT = "insert"
    MODIFY = "modify"
    DELETE = "delete"

    __hash__ = str.__hash__  # Enum's own is written in Python


class Write(NamedTuple):
    op: Op
    entry: Entry


class LooseWrite(Write):
    """No packet depends on its order among the like writes next to it."""

    __slots__ = ()


class Flush(NamedTuple):
    """Wait for the packets that are on a detour now, so that later writes do not overtake them."""

    owner: str
    routes: frozenset[Route]
    rounds: int
    """How many detours such a packet may take in a row."""


Step = Write | Flush
Batch = list[Write] | Flush
"""Its writes may be carried out in any order, but only after the batch before."""
