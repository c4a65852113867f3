"""Makes room in a full table, by a chain of moves that ends in a table with room to spare."""

import heapq
from collections.abc import Collection, Container, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from p4delegate.core.admission.cover_sets import CoverSet, Limits, cover_set, homecoming
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, PlacedRule, Table, by_heat

_MAX_ROUNDS = 12
_ELEPHANT = 2  # times a typical rule's traffic
_WORTH_WIDENING = 8
_WORTH_OPENING = 16  # a remote switch with this fraction of the table free beats a longer chain


class Shift(NamedTuple):
    """A way for rules of one owner to leave a table. None stands for the owner's own table."""

    owner: Table
    source: Delegation | None
    target: Delegation | None

    @property
    def from_table(self) -> Table:
        return self.source.remote if self.source else self.owner

    @property
    def to_table(self) -> Table:
        return self.target.remote if self.target else self.owner


@dataclass(frozen=True, slots=True)
class ChainFinder:
    change: Change
    proposer: Proposer
    limits: Limits
    pressed: Table
    """The one whose new rule needs the room."""
    spares_elephants: bool = True

    def make_room(self, wanted: Collection[Table]) -> bool:
        """Frees a slot on one of the tables. After a failure, the caller rolls back."""
        if all(t.free <= 0 and not t.shortcuts for t in self.change.placement.tables.values()):
            return any(map(self._close_an_empty_delegation, wanted))
        for _ in range(_MAX_ROUNDS):
            if not (
                self._relieve(wanted) or replace(self, spares_elephants=False)._relieve(wanted)
            ):
                return False
            if any(table.free > 0 for table in wanted):
                return True
        return False

    def widen_coverage(self) -> bool:
        """Delegates a region that no delegation covers yet, if a neighbour has plenty of room."""
        owner = self.pressed
        plenty = owner.capacity // _WORTH_WIDENING
        uncovered = len(owner.at_home) - sum(len(each.stayers) for each in owner.delegations())
        if owner.guests or uncovered < plenty:
            return False
        return self._open(owner, plenty, widening=True)

    def open_nearby(self) -> bool:
        """Starts a delegation with some of the pressed table's rules, and disturbs no other's."""
        return self._open(self.pressed, self.pressed.capacity // _WORTH_OPENING)

    def _relieve(self, wanted: Collection[Table]) -> bool:
        """Searches breadth first from the full tables; True if that moved anything."""
        reached: dict[Table, Shift | None] = dict.fromkeys(wanted)
        queue = list(wanted)
        for table in queue:
            if table.shortcuts:
                coldest = heapq.nsmallest(table.chunk, table.shortcuts.values(), key=by_heat)
                self.change.drop_shortcuts(coldest)
                self._shift_along(reached, table)
                return True
            for shift in self._shifts_from(table, reached):
                reached[shift.to_table] = shift
                if shift.to_table.free > 0:
                    return self._shift_along(reached, shift.to_table)
                queue.append(shift.to_table)
            # Its guests are asked to leave before its own rules are.
            if not table.guests and self._open(table, table.capacity // _WORTH_OPENING):
                self._shift_along(reached, table)
                return True
        for table in queue:
            if self._close_an_empty_delegation(table) or self._open(table):
                self._shift_along(reached, table)
                return True
        return self.pressed in reached and self._open_after_cascade(reached)

    def _open_after_cascade(self, reached: Container[Table]) -> bool:
        """Has a full neighbour, to which no chain leads yet, make room for a new delegation."""
        tables = self.change.placement.tables
        for route in self.pressed.routes if self.proposer.cascades else ():
            remote, savepoint = tables[route.remote], self.change.savepoint()
            if route.hops == 1 and remote not in reached:
                on_its_own = replace(
                    self, proposer=replace(self.proposer, cascades=False), pressed=remote
                )
                for _ in range(_MAX_ROUNDS):
                    if remote.free >= remote.smallest_useful or not on_its_own._relieve([remote]):
                        break
                if self._open(self.pressed):
                    return True
                self.change.roll_back(savepoint)
        return False

    def _shifts_from(self, table: Table, reached: Container[Table]) -> Iterator[Shift]:
        shifts = [Shift(table, None, delegation) for delegation in table.delegations()]
        for guest in table.guests:
            shifts.append(Shift(guest.owner, guest, None))
            if len(guest.owner.layers) > 1:
                others = (d for d in guest.owner.delegations() if d.layer != guest.layer)
                shifts += [Shift(guest.owner, guest, other) for other in others]
        shifts.sort(key=lambda s: (s.target.route.hops if s.target else 0, -s.to_table.free))
        return (s for s in shifts if s.to_table not in reached and self._is_possible(s))

    def _is_possible(self, shift: Shift) -> bool:
        pool, target = self._pool(shift), shift.target
        if target is None:
            return any(not r.overlaps_others for r in pool) or bool(
                homecoming(pool, 1, self.limits)
            )
        if not target.is_open:
            return False
        hosted = filter(target.accepts, pool)
        return any(not r.overlaps_others for r in hosted) or bool(
            self._cover(shift, target, 1).rules
        )

    def _shift_along(self, reached: dict[Table, Shift | None], end: Table) -> bool:
        """Works back from the end of the chain, so that each shift finds the room that it needs."""
        moved = False
        while (shift := reached[end]) and end.free > 0:
            count = min((end.free + 1) // 2, shift.from_table.chunk)
            if not self._carry_out(shift, count):
                break
            end, moved = shift.from_table, True
        return moved

    def _carry_out(self, shift: Shift, count: int) -> bool:
        if shift.target is None:
            tiers = homecoming(self._pool(shift), count, self.limits)
            self.change.bring_home(tiers)
            return bool(tiers)
        cover = self._cover(shift, shift.target, count)
        cover.clear_the_way(self.change)
        self.change.delegate(cover.rules, shift.target)
        return bool(cover.rules)

    def _pool(self, shift: Shift) -> Collection[PlacedRule]:
        if shift.source:
            return shift.source.members
        stayers = shift.target.stayers if shift.target else {}
        limit = _ELEPHANT * shift.owner.typical_bits
        if self.spares_elephants and limit:
            return [rule for rule in stayers if (rule.bits or 0) <= limit]
        return stayers

    def _cover(self, shift: Shift, target: Delegation, count: int) -> CoverSet:
        return cover_set(self._pool(shift), target.accepts, target.position, count, self.limits)

    def _open(self, owner: Table, least_room: int = 0, *, widening: bool = False) -> bool:
        """Opens a delegation to the nearest remote switch that has at least this much room."""
        if not owner.may_open or not (
            self.proposer.cascades or owner is self.pressed or owner.layers
        ):
            return False
        tables = self.change.placement.tables
        least_room = max(least_room, owner.smallest_useful)
        routes = [route for route in owner.routes if tables[route.remote].free >= least_room]
        if not routes:
            return False
        route = min(routes, key=lambda route: (route.hops, -tables[route.remote].free))
        if widening and route.hops > 1:
            return False
        find = self.proposer.find_uncovered if widening else self.proposer.find
        proposal = find(owner, tables[route.remote].free, self.limits)
        if proposal is None:
            return False
        cover = proposal.cover(min(proposal.relief, owner.chunk + 1), self.limits)
        cover.clear_the_way(self.change)
        rules = cover.rules + proposal.taken_over
        self.change.open(owner, proposal.region, proposal.layer, route, rules, proposal.group)
        return True

    def _close_an_empty_delegation(self, owner: Table) -> bool:
        empty = next((d for d in owner.delegations() if not d.members), None)
        if empty:
            self.change.bring_home({}, closing=empty)
        return empty is not None
