"""Where a rule could be, as far as the rules that it overlaps allow."""

from typing import NamedTuple

from p4delegate.core.state.overlaps.queries import BEYOND_ALL, Bounds
from p4delegate.core.state.placement import Delegation, PlacedRule, Table
from p4delegate.model import order


class Place(NamedTuple):
    table: Table
    position: int
    delegation: Delegation | None


def places_for(rule: PlacedRule, bounds: Bounds) -> list[Place]:
    """The best first: at home, unless that is behind a delegation which would take it."""
    owner, first = rule.owner, bounds.first
    last = bounds.last if bounds.last < BEYOND_ALL else owner.last_position
    tier = order.first_tier_from(first)
    # In a burst, the last slots at home are for the rules that have no other place.
    in_burst = owner.last_crowded == rule.born and owner.free <= owner.chunk * (
        1 + owner.is_tangled
    )
    better: list[Place] = []
    others = [Place(owner, tier, None)] if tier <= last else []
    for layer in owner.layers:
        position = order.position_of_layer(layer)
        if first <= position <= last and (host := owner.host_for(rule, layer)) and host.is_open:
            is_better = position < tier or (in_burst and not better) or host.intake.takes_new_rules
            (better if is_better else others).append(Place(host.remote, position, host))
    if owner.has_lost_rules:
        return [each for each in better + others if not owner.would_drop(rule, each.position)]
    return better + others
