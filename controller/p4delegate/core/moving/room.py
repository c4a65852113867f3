"""Frees slots in a full table, by the cheapest chain of shifts that ends in a table with room.

Each way out of a table has a price. A shift that finds its target full leads on to the ways out of
that one, so this is Dijkstra's search over the tables. Only the ways that it gets to are drafted.
"""

import heapq
from collections.abc import Collection
from itertools import count, pairwise

from p4delegate.core.moving.openings import Preference
from p4delegate.core.moving.shifts import Shift, Terms
from p4delegate.core.moving.ways import Limit, Source, Way, Ways, idle_pages
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Page, Table

_ROUNDS = 8  # of chains, since a rule with copies may find one table full after another

_Chain = tuple[Way, ...]
"""From the table with room back to the full one."""


class Room:
    def __init__(
        self,
        change: Change,
        pressed: Table,
        terms: Terms,
        *,
        first: Preference | None = None,
        drops_shortcuts: bool = True,
        spared: Collection[Page] = (),
    ) -> None:
        """`terms.may_leave` and `first` choose among the rules of `pressed`."""
        self.limit: Limit | None = None
        self._change, self._terms = change, terms._replace(may_leave=None)
        self._ways = Ways(change, pressed, first, terms.may_leave, drops_shortcuts, spared)
        self._start: Source = pressed
        self._brim_full = pressed if pressed.vacant <= 0 else None
        """It was found without a spare slot, so it alone may have to break before it makes."""
        self._borrowers: dict[Table, None] = {}
        """The tables whose spare slot a new aggregation rule may have taken."""
        self._lenders: Collection[Source] | None = None
        """The only ones that may lend theirs. None stands for all."""
        self._relieved: set[Source] = set()
        """These keep a slot for each page, or two tables that one rule needs would take turns."""

    def make(self, source: Source) -> bool:
        """Has it lose rules, or else changes nothing."""
        placement = self._change.placement
        tables = (
            t for n, t in placement.real_tables.items() if n not in placement.network.obstacles.down
        )
        if not any(table.free > 0 or table.shortcuts or idle_pages(table) for table in tables):
            return False
        savepoint, load = self._change.savepoint(), _load(source)
        # A spare slot is usually easy to win back. If not, only a table on the chain lends its own,
        # and only to a chain that wins it back at once.
        for self._lenders in None, ():
            self._borrowers.clear()
            self._relieved.clear()
            for _ in range(_ROUNDS):
                debtors = [t for t in self._borrowers if t.is_overdrawn and t is not source]
                if not debtors and _load(source) < load:
                    return True
                if not self._search(debtors[0] if debtors else source):
                    break
            self._change.roll_back(savepoint)
            if not self._borrowers:
                break
        return False

    def _search(self, start: Source) -> bool:
        self._start = start
        queue: list[tuple[float, int, _Chain]] = []
        reached, ticks = {start}, count()
        exits, latecomers = dict[Source, Way](), list[tuple[Table, _Chain]]()

        def expand(source: Source, price: float, chain: _Chain) -> None:
            for way in self._ways.out_of(source):
                if way.cost <= self._terms.max_cost:
                    total = price + way.price + way.cost
                    heapq.heappush(queue, (total, next(ticks), (way, *chain)))

        expand(start, 0, ())
        while queue:
            price, _, chain = heapq.heappop(queue)
            if (result := self._follow(chain)) is True:
                return True
            if isinstance(result, Way):
                exits.setdefault(result.source, result)
            elif isinstance(result, Table) and result not in reached:
                reached.add(result)
                expand(result, price, chain)
            elif isinstance(result, Table) and all(way.source is not result for way in chain):
                latecomers.append((result, chain))
        # Room that was of no use to the first chain at a table may serve a later one.
        retries = ((exits[table], *chain) for table, chain in latecomers if table in exits)
        return any(self._follow(chain) is True for chain in retries)

    def _follow(self, chain: _Chain) -> Table | Way | bool:
        """True; or else no change, and the table in the way, or the way that made room in vain."""
        start, savepoint, load = self._start, self._change.savepoint(), _load(self._start)
        if self._lenders is not None:
            self._lenders = [way.source for way in chain]
        result = self._attempt(chain[0], is_last=True)
        is_strict = self._lenders is not None and start in self._borrowers
        if result is True and self._work_back(chain) and (_load(start) < load or not is_strict):
            if _load(start) >= load:
                self._relieved.update(way.source for way in chain)
            return True
        self._change.roll_back(savepoint)
        return chain[0] if result is True else result

    def _work_back(self, chain: _Chain) -> bool:
        """False if the room was of no use. A shift that now meets another full table got on."""
        for done, way in pairwise(chain):
            if (result := self._attempt(way, is_last=False)) is not True:
                return result is not False and result is not done.source
        return True

    def _attempt(self, way: Way, *, is_last: bool) -> Table | bool:
        """Whether it worked; or the full table that it needs."""
        shift = way.draft(self._terms_for(way, is_last=is_last))
        if isinstance(shift, Limit):
            self.limit = shift
            return False
        if not isinstance(shift, Shift):
            return shift
        if shift.relief <= 0:
            return shift.blocker or False
        if isinstance(self._start, Page) and shift.fills(self._start):
            return False
        page = shift.page if shift.page and not shift.page.id else None
        if page and page.owner.free < page.owner.aggregation_slots:
            is_spent = page.owner.vacant <= 0 and page.owner is not self._brim_full
            if is_spent or (self._lenders is not None and page.owner not in self._lenders):
                return page.owner
            self._borrowers[page.owner] = None
        if not shift.carry_out():
            self.limit = Limit.LAYERS if shift.lacks_a_layer else self.limit
            return shift.blocker or False
        if page and page.goal < page.floor:
            self._change.set(page.owner, "is_hurrying", True)
        return True

    def _terms_for(self, way: Way, *, is_last: bool) -> Terms:
        """The last of a chain leaves half of its target's room, or the two would trade places."""
        wanted, share = self._terms.wanted, 1
        if isinstance(way.source, Table):
            wanted, share = min(wanted, way.source.chunk), 1 + is_last

        def room(table: Table) -> int:
            free = table.free
            if table in self._relieved and way.source is not self._start:
                free -= len(table.guests)
            return 0 if table is self._start else min(free, max(2, free // share))

        return self._terms._replace(source=way.source, wanted=wanted, max_cost=way.cost, room=room)


def _load(source: Source) -> int:
    """A table that is overdrawn counts for one more, so that just ending that is progress too."""
    return source.used + source.is_overdrawn if isinstance(source, Table) else len(source.members)
