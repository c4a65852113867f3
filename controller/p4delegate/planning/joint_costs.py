"""What the joint planner's choices cost, all counted in table writes."""

import math
from dataclasses import dataclass

from p4delegate.model.fabric import HOP_MS, Route
from p4delegate.planning.snapshot import QUIET_SHARE, TemplateOutlook

MOVE = 2.0
"""A rule that changes place is written once and deleted once."""
OPENING = 4.0
"""More than an aggregation rule's two writes: with `MOVE`, it is what keeps plans from flapping."""

_AGGREGATION_RULE = 0.5  # a period
_HOSTED_RULE = 0.15  # a period and a hop, even with no traffic
_FARTHEST = 16  # hops; so hosting a quiet rule always costs less than leaving it to admission
_LONGEST_HORIZON = 20  # periods
_TRAFFIC_HORIZON = 5  # a rate says little about the periods after these
_CLEARLY_LOUDER = 2  # times; rules that differ by less could trade places for ever
_LEAST_TYPICAL_BITS_PER_S = 10_000  # a stray packet among silent rules makes no elephant


@dataclass(frozen=True, slots=True)
class Candidate:
    """A template, in whole rules at the end of the coming period."""

    outlook: TemplateOutlook
    size: int
    quiet: int
    """How many of them are cheap to delegate."""
    staying: int
    """Those that are remote already."""
    arriving: int
    """New ones, which can go straight to the remote switch at no cost in writes."""
    quiet_bits: float
    loud_bits: float
    """The means of the quiet rules, and of the rest."""
    quiet_limit: float
    stray_bits: float
    """A rule that carries no more than this is never an elephant by comparison alone."""
    horizon: float
    """The periods that one of its rules can be expected to last."""
    cost_per_bit: float
    hop_cost: float
    """The `Route.cost` that counts as one hop: the least that a hop from its owner costs."""

    @property
    def cost_of_keeping(self) -> float:
        return _AGGREGATION_RULE * self.horizon

    @property
    def has_loud_rules(self) -> bool:
        """Whether it is worth a move to choose which of its rules are delegated."""
        return self.cost_per_bit * (self.loud_bits - self.quiet_bits) > MOVE

    def distance(self, route: Route) -> float:
        """Returns a route's cost in hops. Without delays, that is the number of its hops."""
        return min(_FARTHEST, route.cost / self.hop_cost)

    def cost_of_hosting(self, bits: float, route: Route) -> float:
        """Returns what a rule with this traffic costs behind a route."""
        return self.distance(route) * (_HOSTED_RULE * self.horizon + self.cost_per_bit * bits)

    def elephants(self, route: Route) -> int:
        """Counts the remote rules that are worth exchanging for quiet ones.

        While new rules land on the remote switch by chance, every clearly louder one counts.
        """
        pairs = zip(reversed(self.outlook.away_bits), self.outlook.home_bits, strict=False)
        cost_per_bit = self.distance(route) * self.cost_per_bit
        limit = self.stray_bits if self.arriving and self.has_loud_rules else math.inf
        return sum(
            cost_per_bit * (loud - quiet) > 2 * MOVE or loud > max(limit, _CLEARLY_LOUDER * quiet)
            for loud, quiet in pairs
        )


@dataclass(frozen=True, slots=True)
class Costs:
    link_weight: float
    """What a rule of typical traffic costs in a period and a hop."""
    period_s: float

    def of(self, outlook: TemplateOutlook, hop_cost: float = HOP_MS) -> Candidate:
        """Prices a template."""
        bits = sorted(outlook.away_bits + outlook.home_bits) or [0.0]
        lasting = outlook.staying + outlook.staying_at_home
        size = round(lasting + outlook.arriving)
        split = max(1, round(len(bits) * QUIET_SHARE))
        horizon = min(_LONGEST_HORIZON, len(bits) / max(1e-9, len(bits) - lasting))
        stray_bits = _LEAST_TYPICAL_BITS_PER_S * self.period_s
        typical = max(outlook.typical_bits, stray_bits)
        return Candidate(
            outlook,
            size,
            quiet=round(size * QUIET_SHARE),
            staying=round(outlook.staying),
            arriving=round(outlook.arriving),
            quiet_bits=sum(bits[:split]) / split,
            loud_bits=sum(bits[split - 1 :]) / (len(bits) - split + 1),
            quiet_limit=max(bits[split - 1], typical / 2),
            stray_bits=stray_bits,
            horizon=horizon,
            cost_per_bit=self.link_weight * min(horizon, _TRAFFIC_HORIZON) / typical,
            hop_cost=hop_cost,
        )
