"""What the layout planner is given, and what it answers."""

from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from typing import NamedTuple

from p4delegate.model.cover import Cover, Selector
from p4delegate.model.rule import Rule


class Holder(NamedTuple):
    """A switch that could hold some of the rules."""

    switch: str
    room: int
    """The slots that are free, or that these rules and their aggregation rules have now."""
    cost: float
    """What a detour to it costs a packet. It is 0 for the home switch."""
    is_last_resort: bool = False


@dataclass(frozen=True, slots=True)
class LayoutProblem:
    """One switch's table at one moment. The planner may read it in a thread of its own."""

    table: str
    home: str
    rules: Mapping[str, Sequence[Rule]]
    """By the switch that holds them now."""
    holders: Sequence[Holder]
    """The home switch first, and then the others by rising cost."""
    directory: Sequence[tuple[str, Cover]]
    """The present aggregation rules, each with its remote switch."""
    immovable: AbstractSet[int]
    """The ids of the rules that must stay at home."""
    aggregation_slots: int
    """How many slots an aggregation rule takes at home: 1 or 0."""
    most_aggregation_rules: int
    move_cost: float
    """Moving all of the rules is worth it if that spares each packet this much of a detour."""
    keys: Sequence[int] = ()
    """A sample of those that real packets have had."""
    selectors: Sequence[Selector] = ()
    """Those of the last layout's groups. A plan that keeps them moves fewer rules."""
    is_overfull: bool = False
    """Whether some switch holds more than its room, so that any layout is better than none."""


class Group(NamedTuple):
    """Rules that are to lie on one switch, behind one aggregation rule unless at home."""

    selector: Selector
    """Says which later rules should join them."""
    switch: str
    rules: Sequence[Rule]


class Layout(NamedTuple):
    """Where every rule of a problem should lie."""

    groups: Sequence[Group]
    moves: Mapping[tuple[str, str], Sequence[int]]
    """The ids of the rules that have to go from one switch to another."""
