"""Gives the slots of a table to whatever spares the most detours."""

import heapq
import math
from dataclasses import replace

from p4delegate.core.admission.cover_sets import cover_set
from p4delegate.core.admission.move_chains import ChainFinder
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.shortcuts.heat import Heat
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, PlacedRule, Shortcut, by_heat
from p4delegate.model import order
from p4delegate.model.match import EVERYTHING

_FEWEST_SAMPLES = 1.5  # one packet makes no habit
_CONFIDENCE = 0.9  # in standard deviations of the difference of two counts
_BUDGET, _LEAST_BUDGET = 8, 4  # this fraction of a table may change in a period
_OPENING_PAUSE = 4  # periods; the search for a region is slow
_MODESTY = 16  # at most one region opens in a pause, so a small one will do
_CHOICE = 2  # chunks of the coldest rules
_WORTH_A_LAYER = 8  # this fraction of a table
_YOUNG_FOR, _STALE_AFTER = 8, 300  # periods; young rules may soon be gone, and are the planner's


def refresh(change: Change, heat: Heat, proposer: Proposer) -> None:
    """One table, once a period."""
    _Refresh(change, heat, proposer).run()


class _Refresh:
    def __init__(self, change: Change, heat: Heat, proposer: Proposer) -> None:
        self._change, self._heat, self._owner = change, heat, heat.owner
        self._max_detours = proposer.max_detours
        # A layer in front of others would cost most detoured packets a further detour.
        proposer = replace(proposer, max_detours=1, modesty=_MODESTY)
        self._chains = ChainFinder(change, proposer, {}, heat.owner)
        self._now = change.placement.period
        self._can_send = self._may_unburden = True

    def run(self) -> None:
        change, owner = self._change, self._owner
        tables = change.placement.real_tables.values()
        if len(owner.rules) <= len(owner.at_home) + len(owner.shortcuts):  # all could come home
            change.drop_shortcuts(owner.shortcuts.values())
        stale = (e for e in owner.shortcuts.values() if self._now - e.last_hit > _STALE_AFTER)
        change.drop_shortcuts(stale)
        fits = len(owner.rules) <= len(owner.at_home) + len(owner.shortcuts) + owner.free
        if fits or any(table.has_lost_rules or table.free < 0 for table in tables):
            return
        victims = sorted(owner.shortcuts.values(), key=by_heat, reverse=True)
        for wish in self._hottest_wishes():
            if not self._make_room(wish, victims):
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

    def _make_room(self, wish: Shortcut, victims: list[Shortcut]) -> bool:
        """`victims` ends with the coldest shortcut."""
        owner = self._owner
        while owner.spare <= 0:
            limit = self._clearly_colder_than(wish)
            if self._can_send:
                self._can_send = self._send_rules(min([limit, *map(by_heat, victims[-1:])]))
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
        return wish.heat - _CONFIDENCE * noise

    def _send_rules(self, limit: float) -> bool:
        """Delegates some of the rules that spare fewer detours than that."""
        change, owner = self._change, self._owner
        cold = {rule for rule in owner.at_home if _worth(rule) < limit and not rule.is_pinned}
        for delegation in sorted(owner.delegations(), key=lambda each: each.layer):
            if delegation.is_open and (room := self._room_in(delegation)) > 0:
                pool = [rule for rule in delegation.stayers if rule in cold]
                fits = {*filter(delegation.accepts, pool)}.__contains__
                coldest = heapq.nsmallest(_CHOICE * owner.chunk, pool, key=_worth)
                count, position = min(room, owner.chunk), delegation.position
                cover = cover_set(coldest, fits, position, count, {})
                cover = cover if cover.rules else cover_set(pool, fits, position, count, {})
                if cover.rules:
                    cover.clear_the_way(change)
                    change.delegate(cover.rules, delegation)
                    return True
        if len(cold) <= owner.chunk or self._now < self._heat.next_opening:
            return False
        self._heat.next_opening = self._now + _OPENING_PAUSE
        savepoint, at_home = change.savepoint(), len(owner.at_home)
        if self._chains.open_nearby():
            gone, cold_gone = at_home - len(owner.at_home), len(cold.difference(owner.at_home))
            if 2 * cold_gone > gone + owner.aggregation_slots:
                return True
        change.roll_back(savepoint)
        return self._open_last_layer([rule for rule in owner.at_home if rule in cold])

    def _room_in(self, delegation: Delegation) -> int:
        """The lowest rules can go nowhere but to the last layer, so its switch makes way."""
        remote, layers = delegation.remote, self._owner.layers
        is_last = len(layers) > 1 and delegation.layer == max(layers)
        if is_last and remote.spare <= 0 and self._may_unburden:
            self._may_unburden = self._chains.unburden(remote)
        return remote.spare

    def _open_last_layer(self, cold: list[PlacedRule]) -> bool:
        """For rules behind all regions. Only packets that have missed there take its detour."""
        change, owner, layer = self._change, self._owner, self._owner.lookup.last_resort - 1
        last_in_use = max(owner.layers, default=layer)
        behind = [r for r in cold if r.position > order.position_of_layer(last_in_use)]
        routes = [route for route in owner.routes if route.hops == 1]
        may_open = owner.may_open and last_in_use < layer and len(owner.layers) < self._max_detours
        if not (may_open and routes) or len(behind) < owner.capacity // _WORTH_A_LAYER:
            return False
        route = max(routes, key=lambda route: owner.peers[route.remote].free)
        count = min(owner.chunk + 1, owner.peers[route.remote].free)
        cover = cover_set(
            behind, set(behind).__contains__, order.position_of_layer(layer), count, {}
        )
        if count < owner.smallest_useful or len(cover.rules) < owner.smallest_useful:
            return False
        cover.clear_the_way(change)
        change.open(owner, EVERYTHING, layer, route, cover.rules)
        return True


def _worth(rule: PlacedRule) -> float:
    """A rule in a later tier has its packets take detours anyway."""
    return rule.heat if rule.position == order.FIRST_POSITION else 0
