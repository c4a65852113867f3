"""Says when an owner's layout is worth planning anew, and puts the problem to the planner."""

import heapq
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from p4delegate.core.state.placement import Owner
from p4delegate.core.state.routes import Tier
from p4delegate.model.writes import MOST_AGGREGATION_RULES
from p4delegate.planning.layout.problem import Holder, LayoutProblem

_CALM_PERIODS = 2  # without a write; the first may have begun in the middle of a load
_NEWS = 0.01  # of the rules: fewer changes cannot have altered the best layout much
_STEADY = 0.02  # of the rules: if a table grows by more in a period, a plan is outdated at once
_MOST_KEYS = 4000  # twice what the planner draws itself
_FEWEST_KEYS = 100
_MOVE_COST_WHEN_CALM = 0.04  # moving all rules is worth this much of a detour for each packet
_MOVE_COST_WHEN_BUSY = 0.2  # the gain will not last, or shortcuts keep most packets from it
_CROWDED_COST = 2  # times the usual: a guest there sends one of the host's own rules on a detour


@dataclass(slots=True)
class LayoutWatch:
    """Follows one owner from period to period."""

    keys: dict[int, None] = field(default_factory=dict)
    """Those of the latest packets that took a detour, each once."""
    calm_periods: int = 0
    _writes: int = 0
    _rules: int = 0
    """Both are as of the last period."""
    is_steady: bool = False
    _writes_when_asked: int = 0
    _writes_when_calm: int = 0
    _keys_when_asked: int = 0
    _tolerance: float = _NEWS
    _room_when_asked: dict[tuple[str, int], int] = field(default_factory=dict)

    def note_keys(self, keys: Iterable[int]) -> None:
        """Takes a sample of the keys that have taken detours."""
        self.keys |= dict.fromkeys(keys)
        for key in list(self.keys)[:-_MOST_KEYS]:
            del self.keys[key]

    def end_period(self, owner: Owner) -> None:
        """Notes how busy the owner has been."""
        self.calm_periods = self.calm_periods + 1 if owner.writes == self._writes else 0
        self.is_steady = abs(len(owner) - self._rules) <= _STEADY * len(owner) + 1
        self._writes = owner.writes
        self._rules = len(owner)

    @property
    def is_calm(self) -> bool:
        """Whether the owner's rules have lately stayed as they are."""
        return self.calm_periods >= _CALM_PERIODS

    def note_migration(self) -> None:
        """A layout fills its tables, so it is judged anew if others take even one of its slots."""
        self._tolerance = 0

    def problem(self, owner: Owner) -> LayoutProblem | None:
        """Returns the problem to solve, if enough has changed since the last one."""
        if owner.needs_no_layout or not _is_free_to_move(owner):
            return None
        holders = _holders(owner)
        room = {(each.switch, _magnitude(each.cost)): each.room for each in holders}
        if self.is_calm:
            before = self._room_when_asked
            news = sum(abs(room.get(n, 0) - before.get(n, 0)) for n in room.keys() | before.keys())
            news += owner.writes - self._writes_when_calm
            has_new_keys = len(self.keys) >= max(_FEWEST_KEYS, 2 * self._keys_when_asked)
            tolerance = self._tolerance
            self._tolerance = _NEWS
            if news <= tolerance * len(owner) and not (has_new_keys or owner.has_widened):
                return None
            self._writes_when_calm = owner.writes
        elif owner.has_flows or not self.is_steady:
            return None
        elif 2 * (owner.writes - self._writes_when_asked) < len(owner):
            return None  # under load, the moves must be few beside the application's writes
        owner.has_widened = False
        self._writes_when_asked = owner.writes
        self._keys_when_asked = len(self.keys)
        self._room_when_asked = room
        return self._describe(owner, holders)

    def _describe(self, owner: Owner, holders: list[Holder]) -> LayoutProblem:
        rules = {owner.switch: list(owner.home.rules.values())}
        for name, page in owner.pages.items():
            rules[name] = [rule for each in page.delegations for rule in each.rules.values()]
        pinned = {rule.id for rule in rules[owner.switch] if owner.is_pinned(rule)}
        return LayoutProblem(
            owner.pool.name,
            owner.switch,
            rules,
            holders,
            [(each.page.holder.switch, each.cover) for each in owner.delegations],
            pinned | _busy_at_home(owner, holders[0].room),
            owner.pool.policy.aggregation_slots,
            MOST_AGGREGATION_RULES,
            _MOVE_COST_WHEN_CALM if self.is_calm and not owner.shortcuts else _MOVE_COST_WHEN_BUSY,
            [key for key in self.keys if not owner.has_a_shortcut_for(key)],
            list(dict.fromkeys(selector for selector, _ in owner.planned)),
            owner.is_uneven,
        )


def _busy_at_home(owner: Owner, room: int) -> set[int]:
    """Returns the rules that stay for their traffic. They leave slots for aggregation rules."""
    usage = owner.usage
    busy = usage.busiest(owner.home.rules) | usage.loudest(len(owner)) & owner.home.rules.keys()
    most = max(room // 2, room - owner.pool.policy.aggregation_slots * MOST_AGGREGATION_RULES)
    return set(heapq.nlargest(most, busy, key=lambda n: (usage.heat.get(n, 0), usage.traffic(n))))


def _is_free_to_move(owner: Owner) -> bool:
    """A layout may overlap its pages in any way, and may use any of them."""
    policy = owner.pool.policy
    offered = {offer.holder.switch for offer in owner.offers(Tier.LAST_RESORT)}
    is_at_rest = not (owner.migration or owner.moving or owner.lost.delegations)
    is_unbound = not policy.has_fixed_regions and policy.max_detours >= len(offered)
    return is_at_rest and is_unbound and offered >= owner.pages.keys()


def _magnitude(cost: float) -> int:
    """Only a cost that about doubles, or halves, calls for a new plan."""
    return round(math.log2(cost)) if cost else 0


def _holders(owner: Owner) -> list[Holder]:
    slots = owner.pool.policy.aggregation_slots * len(owner.delegations)
    home = Holder(owner.switch, owner.table.free + len(owner.home.rules) + slots, 0)
    remotes = []
    for table, route, tier in owner.offers(Tier.LAST_RESORT):
        room = owner.room_on(table)
        is_crowded = bool(owner.pool.owners[table.switch].pages)
        cost = route.cost * (_CROWDED_COST if is_crowded else 1)
        remotes.append((tier, cost, Holder(table.switch, room, cost, tier > Tier.ORDINARY)))
    return [home, *(holder for *_, holder in sorted(remotes))]
