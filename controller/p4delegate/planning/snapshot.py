"""What a planner is given, and what it answers.

A *slot* is one period. Every series has a value for each slot of the look-ahead, beginning with
the one that starts now; a count of rules is taken at its slot's end.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from p4delegate.model.fabric import Route
from p4delegate.model.match import Match

Series = tuple[float, ...]
LARGEST_MOVE = 4096
"""The most rules that one assignment moves in a period."""
HEADROOM = 128
"""This fraction of each table is left to admission."""
QUIET_SHARE = 0.75
"""Of a template's rules: the quietest, which count as cheap to delegate."""


class Template(NamedTuple):
    """A region of one switch's header space, whose rules can be delegated together."""

    owner: str
    region: Match
    delegation: int | None = None
    """The id of the delegation that serves the region now."""


@dataclass(frozen=True, slots=True)
class TemplateOutlook:
    """What to expect of a template if it is selected: its new rules go to the remote switch."""

    template: Template
    route: Route | None
    """Where it is delegated now."""
    remote_rules: Series = ()
    """Rules on the remote switch: those there now while they last, and all that are to come."""
    remote_bits: Series = ()
    """Bits that take the detour for those rules."""
    past_bits: float = 0
    """Bits that took the detour in the slot that just ended."""
    rules_now: int = 0
    """Rules on the remote switch at this moment."""
    later_rules: tuple[Series, ...] = ()
    """`remote_rules` if it is selected afresh in the second slot, in the third, and so on."""
    later_bits: tuple[Series, ...] = ()
    staying: float = 0
    """Of the rules on the remote switch, those that will last to the end of the first slot."""
    staying_at_home: float = 0
    """The same for the region's rules that are at home."""
    arriving: float = 0
    """New rules in the first slot."""
    away_bits: tuple[float, ...] = ()
    """Each remote rule's traffic in a slot, quietest first."""
    home_bits: tuple[float, ...] = ()
    typical_bits: float = 0
    """The mean over all of the switch's rules. It stands in for a rule that is not measured yet."""

    @property
    def is_selected(self) -> bool:
        return self.template.delegation is not None


@dataclass(frozen=True, slots=True)
class SwitchOutlook:
    name: str
    capacity: int
    demand: Series
    """The switch's own rules, wherever they are."""
    routes: tuple[Route, ...] = ()
    """To the switches that it may delegate to, by rising `cost`. Empty if `templates` is."""
    templates: tuple[TemplateOutlook, ...] = ()
    """Empty while it neither delegates nor is expected to overflow."""
    arriving: float = 0
    """Its new rules in the first slot."""
    is_plannable: bool = True
    """If False, this table is not the planner's to plan, and it has no templates.

    Prefixes and access lists get a layout instead, and degraded rules are restored first. Its
    `capacity` then includes the slots that its rules have on other switches.
    """


@dataclass(frozen=True, slots=True)
class Snapshot:
    switches: Mapping[str, SwitchOutlook]
    link_room: Mapping[tuple[str, str], Series]
    """Bits that ordinary traffic leaves free, from switch to switch."""
    peak_rules: int
    """The largest demand of any switch. Planners measure table costs against it."""
    period_s: float = 1.0


class Exchange(NamedTuple):
    send: int = 0
    """How many of the quietest rules at home are to move out."""
    fetch: int = 0
    """How many of the loudest remote rules are to come home. Only quieter ones make room."""
    credit: int = 0
    """How many more quiet rules may move out, to make room at home for the new ones."""
    quiet_bits: float = math.inf
    """A rule that carries more than this in a period is not quiet."""


class Assignment(NamedTuple):
    template: Template
    route: Route | None
    """Where the template is to be delegated; None brings its rules home."""
    exchange: Exchange | None = None
    """Without one, no rule moves out and all new rules go to the remote switch, as in the paper.

    With one, new rules go there only when the table at home is full.
    """


@dataclass(frozen=True, slots=True)
class Plan:
    """Templates that a plan does not name stay as they are."""

    assignments: tuple[Assignment, ...] = ()
    unplaced: tuple[Template, ...] = ()
    """Templates that ought to be delegated, but for which no remote switch has room."""
    solving_s: float = 0
    """How much of the planning time a solver took, for the metrics."""


class Planner(Protocol):
    def plan(self, snapshot: Snapshot) -> Plan:
        """Runs once a period, in a thread of its own."""
