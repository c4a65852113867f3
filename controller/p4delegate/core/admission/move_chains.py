"""Makes room in a full table, by a chain of moves that ends in a table with room to spare."""

import heapq
import math
from collections.abc import Collection, Container, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from p4delegate.core.admission.cover_sets import Fits, Limits, can_move, cover_set, homecoming
from p4delegate.core.admission.crossings import lasting_in
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, PlacedRule, Table, by_heat

_MAX_ROUNDS = 12
_MOST_TO_DISSOLVE = 128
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
    is_choosy: bool = True
    """Whether to move only quiet rules, that can stay where they go and take no others along."""
    closing: Delegation | None = None

    def make_room(self, wanted: Collection[Table]) -> bool:
        """Frees a slot on one of the tables. After a failure, the caller rolls back."""
        if self.change.placement.is_full:
            return any(map(self._close_an_empty_delegation, wanted))
        for _ in range(_MAX_ROUNDS):
            if not (self.relieve(wanted) or replace(self, is_choosy=False).relieve(wanted)):
                return False
            if any(table.free > 0 for table in wanted):
                return True
        return False

    def dissolve_a_delegation(self) -> bool:
        """Wins a small one's aggregation slot. Its rules pass through the spare slot."""
        owner, change = self.pressed, self.change
        for delegation in sorted(owner.delegations(), key=lambda each: len(each.members)):
            if len(delegation.members) > _MOST_TO_DISSOLVE or not owner.aggregation_slots:
                break
            savepoint, chains = (
                change.savepoint(),
                replace(self, is_choosy=False, closing=delegation),
            )
            while owner.free >= 0 and (tiers := homecoming(delegation.members, 1, {})):
                change.bring_home(tiers)
                if owner.free < 0:
                    chains.relieve([owner], may_open=False)
            if owner.free >= 0 and not delegation.members:
                change.bring_home({}, closing=delegation)
                return True
            change.roll_back(savepoint)
        return False

    def widen_coverage(self) -> bool:
        """Delegates a region that no delegation covers yet, if a neighbour has plenty of room."""
        owner = self.pressed
        plenty = owner.capacity // _WORTH_WIDENING
        regions = owner.layers.get(owner.main_layer, ())
        uncovered = len(owner.at_home) - sum(len(each.stayers) for each in regions)
        if owner.guests or uncovered < plenty:
            return False
        if owner.is_tangled:  # rules that cross its cuts are uncovered too, and will stay so
            return len(owner.layers) == 1 and self._open(owner, owner.capacity - plenty)
        return self._open(owner, plenty, widening=True)

    def open_nearby(self) -> bool:
        """Starts a delegation with some of the pressed table's rules, and disturbs no other's."""
        return self._open(self.pressed, self.pressed.capacity // _WORTH_OPENING)

    def unburden(self, table: Table) -> bool:
        """Moves guests out of a full table, so that none of them costs a further detour."""
        for shift in self._shifts_from(table, [self.pressed]):
            source, target = shift.source, shift.target
            if source and target and target.layer < source.layer and shift.to_table.spare > 0:
                return self._carry_out(shift, min(shift.to_table.spare, table.chunk))
        return self._hand_over_a_guest(table)

    def relieve(
        self, wanted: Collection[Table], *, is_urgent: bool = True, may_open: bool = True
    ) -> bool:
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
                if shift.to_table.free > self._reserve(shift.to_table):
                    return self._shift_along(reached, shift.to_table)
                queue.append(shift.to_table)
            # Its guests are asked to leave before its own rules are.
            if (
                may_open
                and not table.guests
                and self._open(table, table.capacity // _WORTH_OPENING)
            ):
                self._shift_along(reached, table)
                return True
        if not (is_urgent and may_open):
            return False
        if any(map(self._hand_over_a_guest, queue)):
            return True
        for table in queue:
            if self._close_an_empty_delegation(table) or self._open(table, is_urgent=True):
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
                    if remote.free >= remote.smallest_useful or not on_its_own.relieve([remote]):
                        break
                if self._open(self.pressed, is_urgent=True):
                    return True
                self.change.roll_back(savepoint)
        return False

    def _shifts_from(self, table: Table, reached: Container[Table]) -> Iterator[Shift]:
        shifts = [Shift(table, None, delegation) for delegation in table.delegations()]
        for guest in _movable_guests(table):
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
        return (
            target.is_open
            and target is not self.closing
            and can_move(pool, self._fits(shift), target.position, self.limits, self._room(shift))
        )

    def _shift_along(self, reached: dict[Table, Shift | None], end: Table) -> bool:
        """Works back from the end of the chain, so that each shift finds the room that it needs."""
        moved = False
        while (shift := reached[end]) and end.free > 0:
            if not self._carry_out(shift, self._count(shift)):
                break
            end, moved = shift.from_table, True
        return moved

    def _carry_out(self, shift: Shift, count: int) -> bool:
        if shift.target is None:
            tiers = homecoming(self._pool(shift), count, self.limits)
            self.change.bring_home(tiers)
            return bool(tiers)
        cover = cover_set(
            self._pool(shift),
            self._fits(shift),
            shift.target.position,
            count,
            self.limits,
            self._room(shift),
        )
        cover.clear_the_way(self.change)
        self.change.delegate(cover.rules, shift.target)
        return bool(cover.rules)

    def _reserve(self, table: Table) -> int:
        """In a full home, crossing rules could change tiers only one by one."""
        return table.chunk if self.is_choosy and table.is_tangled and table.layers else 0

    def _count(self, shift: Shift) -> int:
        free = shift.to_table.free
        return min((free + 1) // 2, shift.from_table.chunk) if free > 0 else 1

    def _room(self, shift: Shift) -> int:
        """For the rules that move, and those that must come along."""
        return self._count(shift) if self.is_choosy else max(1, shift.to_table.free)

    def _pool(self, shift: Shift) -> Collection[PlacedRule]:
        return (
            shift.source.members if shift.source else shift.target.stayers if shift.target else ()
        )

    def _fits(self, shift: Shift) -> Fits:
        """Only rules that relieve the same table may come along."""
        target, table = shift.target, shift.from_table
        assert target
        if self.is_choosy:
            limit = (not shift.source and _ELEPHANT * shift.owner.typical_bits) or math.inf
            lasts = lasting_in(target.region, target.position)
            return lambda r: (
                r.holder is table and (r.bits or 0) <= limit and target.accepts(r) and lasts(r)
            )
        return target.accepts

    def _open(
        self, owner: Table, least_room: int = 0, *, widening: bool = False, is_urgent: bool = False
    ) -> bool:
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
        room = tables[route.remote].free
        if widening:
            proposal = self.proposer.find_uncovered(owner, room, self.limits)
        else:
            proposal = self.proposer.find(owner, room, self.limits, is_urgent=is_urgent)
        if proposal is None:
            return False
        savepoint, least_free = self.change.savepoint(), min(0, owner.free)
        cover = proposal.trial or proposal.cover(owner.chunk + 1, self.limits)
        cover.clear_the_way(self.change)
        rules = cover.rules + proposal.taken_over
        self.change.open(owner, proposal.region, proposal.layer, route, rules, proposal.group)
        if owner.free < least_free:  # only remote rules moved, and the spare slot is in use
            self.relieve([owner], is_urgent=False)
        if owner.free < least_free:
            self.change.roll_back(savepoint)
        return self.change.savepoint() != savepoint

    def _hand_over_a_guest(self, table: Table) -> bool:
        """Sends its smallest delegation to another switch, where that has room to grow."""
        guests = (each for each in _movable_guests(table) if each.members and each.owner.is_tangled)
        guest = min(guests, key=lambda each: len(each.members), default=None)
        if guest is None or guest.owner.free < 0 or not guest.owner.may_open:
            return False
        owner = guest.owner
        route = max(owner.routes, key=lambda each: owner.peers[each.remote].free, default=None)
        if route is None or owner.peers[route.remote].free < len(guest.members) + owner.chunk:
            return False
        self.change.open(owner, guest.region, guest.layer, route)
        return True

    def _close_an_empty_delegation(self, owner: Table) -> bool:
        empty = next((d for d in owner.delegations() if not d.members), None)
        if empty:
            self.change.bring_home({}, closing=empty)
        return empty is not None


def _movable_guests(table: Table) -> Iterator[Delegation]:
    busy = table.network.obstacles.busy
    return (guest for guest in table.guests if guest.owner.switch not in busy)
