"""The core as the live controller and the simulator use it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from p4delegate.core.admission import Admission
from p4delegate.core.change import Change
from p4delegate.core.following import follow
from p4delegate.core.merging import merge_small_delegations
from p4delegate.core.openings import OpeningFinder
from p4delegate.core.placement import PlacedRule, Placement
from p4delegate.core.survey import Survey
from p4delegate.model.fabric import Fabric
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.planning.forecast import Forecaster
from p4delegate.planning.snapshot import Assignment, Snapshot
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


class Core:
    """Every event adds to a `Change`. The caller carries out its script, or rolls it back."""

    def __init__(self, fabric: Fabric, options: CoreOptions, forecaster: Forecaster) -> None:
        self.placement = Placement(fabric, options.max_hops)
        self._openings = OpeningFinder(options.scheme, options.max_detours)
        capacities = {link: rate * options.period_s for link, rate in fabric.bandwidths().items()}
        self._survey = Survey(self.placement, forecaster, self._openings, capacities)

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
        return placed if Admission(change, self._openings).admit(placed) else None

    def end_period(self, link_bits: Mapping[tuple[str, str], float]) -> Snapshot:
        """`link_bits` is all that each link carried in the period, detours included."""
        snapshot = self._survey.take(link_bits)
        self.placement.period += 1
        return snapshot

    def follow(self, change: Change, assignment: Assignment) -> bool:
        """False if there was not the room to carry the assignment out in full."""
        return follow(change, assignment)

    def tidy(self, change: Change, switch: str) -> None:
        """Merges two of the switch's delegations, if they have become needlessly small."""
        owner = self.placement.switches[switch]
        merge_small_delegations(change, owner, self._openings.scheme)
