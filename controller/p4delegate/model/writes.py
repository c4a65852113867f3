"""What the core asks of the switches: rounds of writes, and waits for the packets on their way.

Every packet is served correctly after each single write, in whatever order a round is carried out.
"""

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Route
from p4delegate.model.rule import Action, Rule

HOME_SCOPE = 0
SCOPES = (1 << 12) - 1
"""A page's *scope*, below this, sets its entries apart on its switch. Home entries have 0."""
MOST_PAGES = 64
"""A packet has one bit for each page of a table, to note that it has asked there."""
MOST_AGGREGATION_RULES = 64
"""No plan gives one table more. Admission adds one only for a switch that has none."""
DIRECTORY_SIZE = 160
"""It holds those aggregation rules, 32 that drop, and those that are being replaced."""


class Op(str, Enum):
    """The kinds of write."""

    INSERT = "insert"
    MODIFY = "modify"
    DELETE = "delete"

    __hash__ = str.__hash__  # Enum's own is written in Python


class Detour(NamedTuple):
    """How packets get to one page. Those of degraded rules have a route without any hop."""

    route: Route
    scope: int
    bit: int
    """Which of a packet's "asked" bits stands for the page."""


class AggregationRule(NamedTuple):
    """An entry of a directory. It sends the packets that its cover could serve on a detour."""

    cover: Cover
    detour: Detour


class RuleWrite(NamedTuple):
    """Writes the entries of some rules or shortcuts, all in one scope of one switch."""

    op: Op
    switch: str
    owner: str
    scope: int
    rules: list[Rule]


class DirectoryWrite(NamedTuple):
    """Writes some aggregation rules."""

    op: Op
    switch: str
    entries: Sequence[AggregationRule]


class PermitWrite(NamedTuple):
    """Lets a detour's packets be answered and come home, or stops them."""

    op: Op
    detour: Detour

    @property
    def switch(self) -> str:
        """The detour's home. The remote switch gets a permit too."""
        return self.detour.route.switches[0]


class CellReset(NamedTuple):
    """Clears the counters and meters of cells that no rule has any more."""

    switch: str
    cells: Sequence[int]


class ClassWrite(NamedTuple):
    """Writes what some classes of a shared table mean on one switch."""

    op: Op
    switch: str
    entries: Sequence[tuple[int, Action]]


class Stray(NamedTuple):
    """An entry that makes no sense to the controller. As a write, it stands for its deletion."""

    switch: str
    key: bytes
    """Whatever the switch needs to tell which entry is meant."""


class Grace(NamedTuple):
    """A wait for the packets that are in the middle of a lookup in one switch's table."""

    switch: str
    routes: frozenset[Route]
    rounds: int
    """How many detours such a packet may take in a row."""


Write = RuleWrite | DirectoryWrite | PermitWrite | CellReset | ClassWrite | Stray
Step = list[Write] | Grace
"""A round of writes may be carried out in any order, but only after the step before it."""


def writes_in(steps: Iterable[Step]) -> Iterator[Write]:
    """Yields the writes of all rounds."""
    for step in steps:
        if not isinstance(step, Grace):
            yield from step


def count_entries(steps: Iterable[Step]) -> int:
    """Returns how many entries of delegated tables, directories and classes the steps write."""
    count = 0
    for write in writes_in(steps):
        if isinstance(write, RuleWrite):
            count += len(write.rules)
        elif isinstance(write, DirectoryWrite | ClassWrite):
            count += len(write.entries)
        elif isinstance(write, Stray):
            count += 1
    return count
