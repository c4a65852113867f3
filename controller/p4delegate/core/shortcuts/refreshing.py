"""Gives the slots of a table to whatever spares the most detours."""

import heapq
import math

from p4delegate.core.moving.room import Room
from p4delegate.core.moving.shifts import Terms
from p4delegate.core.shortcuts.heat import Heat
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import PlacedRule, Shortcut, by_heat
from p4delegate.core.state.usable_routes import FULL_LINK, SOFTWARE

_FEWEST_SAMPLES = 1.5  # one packet makes no habit
_CONFIDENCE = 0.9  # in standard deviations of the difference of two counts
_CONFIDENCE_IF_EVEN = 3  # the hottest of a thousand equal keys is that far ahead by luck
_LEAD = 2  # times what it displaces, or keys of nearly equal rates would trade slots for ever
_BUDGET, _LEAST_BUDGET = 8, 4  # this fraction of a table may change in a period
_YOUNG_FOR, _STALE_AFTER = 8, 300  # periods; young rules may soon be gone, and are the planner's


def refresh(change: Change, heat: Heat) -> None:
    """One table, once a period."""
    _Refresh(change, heat).run()


class _Refresh:
    def __init__(self, change: Change, heat: Heat) -> None:
        self._change, self._heat, self._owner = change, heat, heat.owner
        self._now = change.placement.period
        self._can_send = True
        self._confidence = _CONFIDENCE_IF_EVEN if heat.is_even() else _CONFIDENCE

    def run(self) -> None:
        change, owner = self._change, self._owner
        away = len(owner.rules) - owner.at_home
        if away <= len(owner.shortcuts):  # all could come home
            change.drop_shortcuts(owner.shortcuts.values())
        stale = (e for e in owner.shortcuts.values() if self._now - e.last_hit > _STALE_AFTER)
        change.drop_shortcuts(stale)
        tables, pages = change.placement.real_tables.values(), change.placement.pages.values()
        is_short = any(table.is_overdrawn for table in tables) or any(
            page.is_lost for page in pages
        )
        if is_short or away <= len(owner.shortcuts) + owner.free:
            return
        victims = sorted(owner.shortcuts.values(), key=by_heat, reverse=True)
        wishes = self._hottest_wishes()
        for number, wish in enumerate(wishes):
            if not self._make_room(wish, victims, len(wishes) - number):
                return
            self._grant(wish)

    def _hottest_wishes(self) -> list[Shortcut]:
        least = _FEWEST_SAMPLES * self._heat.sample_size
        ripe = (
            each
            for each in self._heat.wishes.values()
            if each.heat >= least * each.saving
            and (each.rule is None or self._now - each.rule.born >= _YOUNG_FOR)
        )
        budget = max(_LEAST_BUDGET, self._owner.capacity // _BUDGET)
        return heapq.nlargest(budget, ripe, key=by_heat)

    def _grant(self, wish: Shortcut) -> None:
        del self._heat.wishes[wish.match]
        shortcut = self._heat.cutter.around(wish.key, self._owner)
        shortcut.heat, shortcut.last_hit = wish.heat, self._now
        if shortcut.saving and shortcut.match not in self._owner.shortcuts:
            self._change.add_shortcut(shortcut)

    def _make_room(self, wish: Shortcut, victims: list[Shortcut], wanted: int) -> bool:
        """`victims` ends with the coldest shortcut."""
        owner = self._owner
        while owner.ample <= 0:
            limit = self._clearly_colder_than(wish)
            if self._can_send:
                self._can_send = self._send_rules(min([limit, *map(by_heat, victims[-1:])]), wanted)
            elif victims and victims[-1].heat < limit:
                victim = victims.pop()
                if owner.shortcuts.get(victim.match) is victim:
                    self._change.drop_shortcuts([victim])
                    self._heat.wishes[victim.match] = victim
            else:
                return False
        return True

    def _clearly_colder_than(self, wish: Shortcut) -> float:
        noise = math.sqrt(2 * wish.heat * wish.saving * self._heat.sample_size)
        return (wish.heat - self._confidence * noise) / _LEAD

    def _send_rules(self, limit: float, wanted: int) -> bool:
        """Delegates some of the rules that spare fewer detours than that."""
        owner = self._owner
        uses_software = any(SOFTWARE <= page.cost < math.inf for page in owner.pages)
        terms = Terms(
            wanted=wanted,
            max_cost=FULL_LINK - 1 + SOFTWARE * uses_software,
            may_leave=lambda rule: rule.heat < limit,
        )
        return Room(self._change, owner, terms, first=_coldest, drops_shortcuts=False).make(owner)


def _coldest(rule: PlacedRule) -> tuple[float, int]:
    return rule.heat, rule.rank
