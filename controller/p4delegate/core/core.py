"""The core as the live controller and the simulator use it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from p4delegate.core.admission import Admission
from p4delegate.core.change import Change
from p4delegate.core.following import follow
from p4delegate.core.merging import merge_small_delegations
from p4delegate.core.openings import OpeningFinder
from p4delegate.core.placement import BACKUP, PlacedRule, Placement
from p4delegate.core.recovery import recover
from p4delegate.core.rescue import needs_rescue, rescue
from p4delegate.core.script import Entry
from p4delegate.core.survey import Survey
from p4delegate.model.fabric import Fabric, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.planning.forecast import Forecaster
from p4delegate.planning.snapshot import Assignment, Plan, Snapshot
from p4delegate.planning.templates import FoundRegions, TemplateScheme


@dataclass(frozen=True, slots=True)
class CoreOptions:
    scheme: TemplateScheme = field(default_factory=FoundRegions)
    """How the header space is cut into regions."""
    max_hops: int = 1
    """How far away a remote switch may be."""
    max_detours: int = 8
    """How many detours one packet may take at one switch."""
    period_s: float = 1.0
    """The time between two snapshots."""
    bounded_tables: bool = True
    """False is the paper's evaluation: tables may overflow, and there is a backup switch."""
    cascades: bool = True
    """Whether a switch that has room for its own rules may delegate them, to host another's."""
    pinned: Mapping[str, tuple[Match, ...]] = field(default_factory=dict)
    """By switch: the rules inside these never leave it."""


class Move(NamedTuple):
    switch: str
    edit: Callable[[Change], object]


class Core:
    """Every event adds to a `Change`. The caller carries out its script, or rolls it back."""

    def __init__(self, fabric: Fabric, options: CoreOptions, forecaster: Forecaster) -> None:
        self.placement = Placement(fabric, options.max_hops, options.bounded_tables, options.pinned)
        self._openings = OpeningFinder(options.scheme, options.max_detours, options.cascades)
        capacities = {link: rate * options.period_s for link, rate in fabric.bandwidths().items()}
        self._survey = Survey(
            self.placement, forecaster, self._openings, capacities, options.period_s
        )

    def begin(self) -> Change:
        return Change(self.placement)

    def find(self, switch: str, match: Match, priority: int) -> PlacedRule | None:
        return self.placement.switches[switch].rules.get((match, priority))

    def insert(
        self,
        change: Change,
        switch: str,
        match: Match,
        priority: int,
        action: Action,
        group: int | None = None,
    ) -> PlacedRule | None:
        """Adds a rule that the switch does not have yet. None if it fits nowhere.

        Rules of one `group` may be delegated together even though no region sets them apart.
        """
        placement = self.placement
        placement.last_rule_id += 1
        rule = Rule(placement.last_rule_id, match, priority, action)
        placed = PlacedRule(rule, placement.switches[switch], placement.period, group)
        return placed if Admission(change, self._openings, placed.owner).admit(placed) else None

    def end_period(self, link_bits: Mapping[tuple[str, str], float]) -> Snapshot:
        """`link_bits` is all that each link carried in the period, detours included."""
        snapshot = self._survey.take(link_bits)
        self.placement.period += 1
        return snapshot

    def recover(
        self, change: Change, rules: Mapping[str, Sequence[Rule]], found: Iterable[Entry]
    ) -> None:
        """Starts afresh from the acknowledged rules, and the entries that the switches have."""
        recover(change, self._openings, rules, found)

    def rescues(self) -> Iterator[Move]:
        """Moves for the rules that are degraded, or on a switch that is being drained."""
        for name, switch in self.placement.real_switches().items():
            if needs_rescue(switch):
                yield Move(name, partial(rescue, owner=switch, openings=self._openings))

    def moves(self, plan: Plan) -> Iterator[Move]:
        """What follows from a plan. The caller applies each move before it asks for the next."""
        unplaced = plan.unplaced if BACKUP in self.placement.switches else ()
        to_backup = [Assignment(each, Route((each.owner, BACKUP), (0,))) for each in unplaced]
        postponed: dict[Assignment, None] = {}

        def attempt(change: Change, assignment: Assignment) -> None:
            if not follow(change, assignment):
                postponed[assignment] = None

        for assignment in *plan.assignments, *to_backup:
            yield Move(assignment.template.owner, partial(attempt, assignment=assignment))
        for assignment in list(postponed):  # the later ones may have freed the room
            yield Move(assignment.template.owner, partial(follow, assignment=assignment))
        scheme = self._openings.scheme
        for name, switch in self.placement.switches.items():
            if len(list(switch.delegations())) > 1:
                yield Move(name, partial(merge_small_delegations, owner=switch, scheme=scheme))
