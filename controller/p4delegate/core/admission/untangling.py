"""Clears a position for a new rule: higher rules go before it, and lower ones behind it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from p4delegate.core.admission.cover_sets import Limits, all_in_the_way
from p4delegate.core.admission.places import places_for
from p4delegate.core.state import indexes
from p4delegate.core.state.change import Change
from p4delegate.core.state.overlaps.queries import BEYOND_ALL, Bounds
from p4delegate.core.state.placement import Delegation, PlacedRule, Table
from p4delegate.model import order

_REMOTE_MOVE_COST = 4  # against a change of tier at home, which needs no room
_MOST_PASSES = 12


def cheapest_position(rule: PlacedRule, bounds: Bounds, *, at_home: bool) -> int:
    """A tier; or else, maybe, a layer behind the main one that would take the rule."""
    owner = rule.owner
    higher, lower = rule.above(bounds.last - 1), rule.below(bounds.first + 1)

    def cost(position: int) -> int:
        in_the_way = [each for each in higher if each.position > position]
        in_the_way += [each for each in lower if each.position < position]
        return sum(_REMOTE_MOVE_COST if each.delegation else 1 for each in in_the_way)

    taken = {other.position for other in (*higher, *lower)}
    choices = {(position + step) // 2 * 2 for position in taken for step in (0, 1)}
    for layer in () if at_home else owner.layers:
        position = order.position_of_layer(layer)
        if position in taken and layer > owner.main_layer and owner.host_for(rule, layer):
            choices = choices - {position + 1} | {position}
    usable = [each for each in sorted(choices) if not owner.would_drop(rule, each)]
    return min(usable, key=cost, default=order.FIRST_POSITION)


@dataclass(frozen=True, slots=True)
class Untangler:
    change: Change
    make_room: Callable[[list[Table], Limits], bool]
    _limits: dict[PlacedRule, range] = field(default_factory=dict)

    def clear(self, rule: PlacedRule, position: int) -> bool:
        """After a failure, the caller rolls back."""
        indexes.aim(rule, position)
        sides = [
            (True, range(position, BEYOND_ALL), order.first_tier_from(position)),
            (False, range(position + 1), position // 2 * 2),
        ]
        return all(self._clear_side(rule, *each) for each in sides)

    def _clear_side(self, rule: PlacedRule, downwards: bool, side: range, tier: int) -> bool:
        """Making room for one rule may put another in the way, so this may take several passes."""
        for _ in range(_MOST_PASSES):
            if not (others := all_in_the_way(rule, rule.position, downwards=downwards)):
                return True
            self._limits.update(dict.fromkeys(others, side))
            if not all(self._confine(other, rule.position, tier) for other in others):
                break
        return False

    def _confine(self, rule: PlacedRule, border: int, tier: int) -> bool:
        """Brings a rule within its limits, unless making room puts others in its way again."""
        owner, side = rule.owner, self._limits[rule]
        if rule.position in side:
            return True
        host = self._host(rule)
        if host and host.remote.free <= 0 and host.position == border:
            if not self.make_room([host.remote], self._limits):
                return False
            host = self._host(rule)
        if host and host.remote.free > 0:
            self.change.delegate([rule], host)
            return True
        if owner.free < 0 or owner.would_drop(rule, tier):
            return False
        if rule.delegation and owner.free <= 0 and not self.make_room([owner], self._limits):
            return False
        first, last, *_ = rule.bounds()
        is_free_to_go = last >= tier if rule.position < tier else first <= tier
        if rule.position not in side and is_free_to_go:
            self.change.bring_home({rule: tier})
        return True

    def _host(self, rule: PlacedRule) -> Delegation | None:
        """Another delegation within the rule's limits; if possible, one with room."""
        places = (p for p in places_for(rule, rule.bounds()) if p.position in self._limits[rule])
        hosts = [p.delegation for p in places if p.delegation not in (None, rule.delegation)]
        return min(filter(None, hosts), key=lambda each: each.remote.free <= 0, default=None)
