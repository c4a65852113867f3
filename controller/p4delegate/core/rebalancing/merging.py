"""Merges regions that were split under pressure and have emptied since."""

from itertools import combinations

from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, Table
from p4delegate.model.match import Match
from p4delegate.planning.snapshot import LARGEST_MOVE
from p4delegate.planning.templates import TemplateScheme

_FEW_PER_TABLE = 6
_SETTLED_AFTER = 4  # periods; a delegation that was opened ahead of demand starts out empty


def merge_small_delegations(change: Change, owner: Table, scheme: TemplateScheme) -> None:
    """Saves one aggregation rule, where that takes few writes and crowds no switch or link."""
    if owner.free < 0 or not all(owner.network.is_welcome(d.route) for d in owner.delegations()):
        return
    few, now = min(owner.capacity // _FEW_PER_TABLE, LARGEST_MOVE), change.placement.period
    for layer in owner.layers.values():
        settled = [each for each in layer if now - each.opened >= _SETTLED_AFTER]
        for a, b in combinations(settled, 2):  # a is not the wider one
            region = scheme.merge(a.region, b.region)
            moving = len(a.members) + (0 if region == b.region else len(b.members))
            is_cheap = moving <= min(few, b.remote.free // 2)
            if region and is_cheap and b.is_open and _nothing_lies_between(layer, a, b, region):
                if region != b.region:
                    whole = change.open(owner, region, b.layer, b.route)
                    change.fold(b, whole)
                    b = whole
                change.fold(a, b)
                return


def _nothing_lies_between(
    layer: list[Delegation], a: Delegation, b: Delegation, region: Match
) -> bool:
    """Once `a` and `b` are gone, their packets must reach the merged region and no other."""
    others = [other.region for other in layer if other not in (a, b)]
    leaving = [each.region for each in (a, b) if each.region != region]
    return a.region != b.region and all(
        other != region and other.contains(region)
        for other in others
        if any(map(other.contains, leaving))
    )
