"""Gives the slots of a home table to whatever spares the most detours."""

import heapq
import math

from p4delegate.core.change import Change
from p4delegate.core.placing.covering import carry_out, choose, covering
from p4delegate.core.placing.room import roomiest_first
from p4delegate.core.shortcuts.heat import Heat, by_heat
from p4delegate.core.state.placement import Owner, Place, Shortcut
from p4delegate.core.state.routes import Tier
from p4delegate.model.rule import Rule
from p4delegate.planning.snapshot import HEADROOM

_FEWEST_SAMPLES = 1.5  # one packet makes no habit
_CONFIDENCE = 0.9  # in standard deviations of the difference of two counts
_CONFIDENCE_IF_EVEN = 3  # the hottest of a thousand equal keys is that far ahead by luck
_LEAD = 2  # times what it displaces, or keys of nearly equal rates would trade slots for ever
_SHARE_PER_PERIOD = 1 / 8  # of a table may change
_LEAST_PER_PERIOD = 4
_YOUNG_FOR = 8  # periods; young rules may soon be gone, and are the planner's
_STALE_AFTER = 300  # periods without a packet


def refresh(change: Change, owner: Owner, heat: Heat) -> None:
    """Drops and adds one owner's shortcuts. It is called once a period."""
    now = owner.pool.calendar.period
    away = len(owner.source) - len(owner.home.rules)
    if away <= len(owner.shortcuts):  # all could come home
        change.drop_shortcuts(owner, owner.shortcuts.values())
    stale = (each for each in owner.shortcuts.values() if now - each.last_hit > _STALE_AFTER)
    change.drop_shortcuts(owner, stale)
    is_short = owner.table.free < 0 or owner.source.migration
    if not is_short and away > len(owner.shortcuts) + owner.table.free:
        _Granting(change, owner, heat).run()


class _Granting:
    """Grants the hottest wishes, as long as something clearly colder can make way."""

    def __init__(self, change: Change, owner: Owner, heat: Heat) -> None:
        self._change = change
        self._owner = owner
        self._heat = heat
        self._confidence = _CONFIDENCE_IF_EVEN if heat.is_even(owner) else _CONFIDENCE
        self._victims = sorted(owner.shortcuts.values(), key=by_heat, reverse=True)
        """Ends with the coldest shortcut."""
        uses_software = not owner.pool.network.fabric.software.isdisjoint(owner.pages)
        self._tier = Tier.SOFTWARE if uses_software else Tier.ORDINARY
        self._leavers: list[Rule] | None = None
        """The rules at home, ending with the coldest. They are sorted only when needed."""
        self._leaving = 0
        """How many rules have been written to other switches, and are still at home too."""

    def run(self) -> None:
        """Makes the room for all first, so that the writes share their rounds."""
        owner = self._owner
        granted: list[Shortcut] = []
        for wish in self._hottest_wishes():
            if not self._make_room(len(granted) + 1, self._clearly_colder_than(wish)):
                break
            granted.append(wish)
        self._change.finish_moves_from_home(owner, list(owner.moving))
        for wish in granted:
            self._grant(wish)

    def _make_room(self, count: int, limit: float) -> bool:
        table = self._owner.table
        while table.free + self._leaving - table.capacity // HEADROOM < count:
            if not self._free_a_slot(limit):
                return False
        return True

    def _hottest_wishes(self) -> list[Shortcut]:
        least = _FEWEST_SAMPLES * self._heat.sample_size
        age = self._owner.pool.calendar.age
        ripe = (
            each
            for each in self._heat.wishes.values()
            if each.heat >= least * each.saving
            and (not each.entry.id or age(each.entry.id) >= _YOUNG_FOR)
        )
        budget = max(_LEAST_PER_PERIOD, int(self._owner.table.capacity * _SHARE_PER_PERIOD))
        return heapq.nlargest(budget, ripe, key=by_heat)

    def _clearly_colder_than(self, wish: Shortcut) -> float:
        noise = math.sqrt(2 * wish.heat * wish.saving * self._heat.sample_size)
        return (wish.heat - self._confidence * noise) / _LEAD

    def _free_a_slot(self, limit: float) -> bool:
        """Has a rule or a shortcut leave, whichever is colder, if that is below the limit."""
        victims = self._victims
        if self._send_a_rule(min([limit, *map(by_heat, victims[-1:])])):
            return True
        if not victims or victims[-1].heat >= limit:
            return False
        victim = victims.pop()
        if self._owner.shortcuts.get(victim.entry.match) is victim:
            self._change.drop_shortcuts(self._owner, [victim])
            self._heat.wishes[victim.entry.match] = victim
        return True

    def _send_a_rule(self, limit: float) -> bool:
        owner = self._owner
        heat = owner.usage.heat
        if self._leavers is None:
            barred = self._change.unsettled(owner)
            free = [r for r in owner.resting(owner.home) if r.id not in barred]
            free = [rule for rule in free if not owner.is_pinned(rule)]
            # Of equally cold rules, those that are covered already widen nothing.
            self._leavers = sorted(
                free,
                key=lambda r: (heat.get(r.id, 0), not covering(owner.delegations, r), r.rank),
                reverse=True,
            )
        if not self._leavers or heat.get(self._leavers[-1].id, 0) >= limit:
            return False
        has_follower = len(self._leavers) > 1 and heat.get(self._leavers[-2].id, 0) < limit
        if not (place := self._remote_place(self._leavers[-1], has_follower=has_follower)):
            self._leavers.clear()
            return False
        self._change.start_move(owner, self._leavers.pop().id, place)
        self._leaving += 1
        if owner.table.free < 0:  # a new aggregation rule has taken the spare slot
            self._change.finish_moves_from_home(owner, list(owner.moving))
            self._leaving = 0
        return True

    def _remote_place(self, rule: Rule, *, has_follower: bool) -> Place | None:
        """If a new aggregation rule takes the rule's slot, only the next rule's leaving helps."""
        owner = self._owner
        offers = roomiest_first(
            each
            for each in owner.offers(self._tier)
            if each.holder.free > each.holder.capacity // HEADROOM
        )
        slots = owner.pool.policy.aggregation_slots
        choice = choose(owner, rule, offers, may_open=owner.table.vacant >= slots)
        if slots and choice and choice.delegation is None:
            room = sum(each.holder.free - each.holder.capacity // HEADROOM for each in offers)
            if not (has_follower and room > 1):
                choice = choose(owner, rule, offers, may_open=False)
        return carry_out(self._change, owner, choice) if choice else None

    def _grant(self, wish: Shortcut) -> None:
        owner = self._owner
        del self._heat.wishes[wish.entry.match]
        shortcut = self._heat.cutter.around(wish.key, owner)
        entry = shortcut.entry
        if not shortcut.saving or entry.match in owner.shortcuts or owner.table.free <= 0:
            return
        is_at_home = (
            owner.has_at_home(entry.id) and entry.match == owner.source.rule(entry.id).match
        )
        if is_at_home and not owner.pool.policy.has_priorities:
            return  # the rule's own entry has that key
        shortcut.heat = wish.heat
        shortcut.last_hit = owner.pool.calendar.period
        if not entry.cell:
            shortcut.owns_its_cell = True
            shortcut.entry = entry._replace(cell=owner.cells.take())
        if shortcut.entry.cell:
            self._change.add_shortcut(owner, shortcut)
