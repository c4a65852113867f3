"""Derives each member's directory from a shared table's pages, and writes what differs.

New aggregation rules are written before the old ones go. A packet's "asked" bit for a member is
that member's number, so it means the same in both.
"""

from collections import defaultdict

from p4delegate.core.sharing.state import Member, SharedOwner
from p4delegate.core.state.placement import Delegation, Page
from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING
from p4delegate.model.rule import HIGHEST_RANK
from p4delegate.model.writes import (
    DIRECTORY_SIZE,
    HOME_SCOPE,
    SCOPES,
    AggregationRule,
    Detour,
    DirectoryWrite,
    Grace,
    Op,
    PermitWrite,
    Step,
    Write,
)

_Key = tuple[Cover, int | None]
"""What a switch tells aggregation rules apart by. One that drops has no bit."""


class Directories:
    """Adds its writes to the steps of a change."""

    def __init__(self, shared: SharedOwner, steps: list[Step]) -> None:
        self._shared = shared
        self._network = shared.pool.network
        self._steps = steps

    def close_broken_ways(self) -> None:
        """Shuts out the late answers of detours that nobody can wait for.

        A member that is down loses all its detours. It may still be forwarding, but it learns of
        no new class and of no move.
        """
        revoked: list[Write] = []
        for member in self._shared.members.values():
            broken = {each for each in member.detours() if not self._network.works(each.route)}
            revoked += [PermitWrite(Op.DELETE, each) for each in broken]
            member.ways = {name: way for name, way in member.ways.items() if way not in broken}
            member.retired.items[:] = [
                (d, has and d not in broken) for d, has in member.retired.items
            ]
        self._add(revoked)

    def update(self) -> None:
        """Brings the directories of all members that are up in line with the pages."""
        shared = self._shared
        for page in *shared.pages.values(), shared.lost:
            page.written = {each.cover for each in page.delegations}
        opened: list[Detour] = []
        rounds = defaultdict[int, list[Write]](list)
        for member in shared.homes:
            wanted = self._wanted(member, opened)
            for number, write in enumerate(_transition(member, wanted)):
                rounds[number] += [write] if write.entries else []
            member.directory = wanted
        if opened:  # no rule is trusted to a detour that no packet has been seen to take
            self._steps.append(Grace(shared.switch, frozenset(each.route for each in opened), 1))
            self._add([PermitWrite(Op.INSERT, each) for each in opened])
        for number in sorted(rounds):
            self._add(rounds[number])

    def _add(self, writes: list[Write]) -> None:
        if writes:
            self._steps.append(writes)

    def _wanted(self, member: Member, opened: list[Detour]) -> dict[AggregationRule, Delegation]:
        wanted: dict[AggregationRule, Delegation] = {}
        in_use = set()
        for page in *self._shared.pages.values(), self._shared.lost:
            if not page.delegations or member.table in page.holders:
                continue
            detour = member.lost.detour
            if route := self._nearest(member, page):
                detour = self._way(member, route, opened)
                in_use.add(route.remote)
            wanted |= {AggregationRule(each.cover, detour): each for each in page.delegations}
        for name in member.ways.keys() - in_use:
            member.retired.items.append((member.ways.pop(name), True))
        return wanted

    def _nearest(self, member: Member, page: Page) -> Route | None:
        network = self._network
        ways = network.ways_from(member.switch)
        routes = (ways[each.switch] for each in page.holders if each.switch in ways)
        return min(routes, key=lambda route: (network.tier(route), route.cost), default=None)

    def _way(self, member: Member, route: Route, opened: list[Detour]) -> Detour:
        """Keeps the present way to a member, unless the best route is of a better tier."""
        network = self._network
        if way := member.ways.get(route.remote):
            if network.tier(way.route) <= network.tier(route):
                return way
            member.retired.items.append((way, True))
        number = self._shared.members[route.remote].number
        way = member.ways[route.remote] = Detour(route, self._new_scope(member), number)
        opened.append(way)
        return way

    def _new_scope(self, member: Member) -> int:
        """A scope here only sets a detour's permits apart from those of earlier detours."""
        pool = self._shared.pool
        taken = {HOME_SCOPE, *(each.scope for each in member.detours())}
        taken.update(each.detour.scope for each in member.directory)
        while (scope := (pool.last_scope + 1) % SCOPES) in taken:
            pool.last_scope = scope
        pool.last_scope = scope
        return scope


def _transition(member: Member, wanted: dict[AggregationRule, Delegation]) -> list[DirectoryWrite]:
    """Returns the writes to one directory, in order. If both would not fit, it drops meanwhile."""
    before = {_key_of(each): each for each in member.directory}
    after = {_key_of(each): each for each in wanted}
    coming = [each for key, each in after.items() if key not in before]
    changing = [each for key, each in after.items() if before.get(key, each) != each]
    going = [each for key, each in before.items() if key not in after]
    writes = [(Op.INSERT, coming), (Op.MODIFY, changing), (Op.DELETE, going)]
    if len(before) + len(coming) >= DIRECTORY_SIZE:
        stop = AggregationRule(Cover(EVERYTHING, HIGHEST_RANK), member.lost.detour)
        first = [stop] * (stop not in member.directory)
        last = [stop] * (stop not in wanted)
        writes = [
            (Op.INSERT, first),
            (Op.DELETE, [each for each in going if each != stop]),
            (Op.MODIFY, changing),
            (Op.INSERT, [each for each in coming if each != stop]),
            (Op.DELETE, last),
        ]
    return [DirectoryWrite(op, member.switch, entries) for op, entries in writes]


def _key_of(entry: AggregationRule) -> _Key:
    return entry.cover, entry.detour.bit if entry.detour.route.hops else None
