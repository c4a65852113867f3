"""Frees a slot in a full table, by passing rules along a shortest chain of switches.

The search is over switches. There is a step from one to another if some owner has rules on the
first, and may put them on the second. The chain ends at a table that has a free slot, or one that
it can take back from a shortcut or from an aggregation rule.
"""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import NamedTuple

from p4delegate.core.change import Change
from p4delegate.core.placing.covering import (
    carry_out,
    choose,
    covering,
    is_allowed,
    open_to,
    set_cover,
)
from p4delegate.core.state.placement import STEP, Delegation, Offer, Owner, Place, RealTable
from p4delegate.core.state.routes import Tier
from p4delegate.model.rule import Rule

_CHUNKS_PER_TABLE = 32  # so much of a table is freed at once, which spreads the search's cost
_CANDIDATES = 8 * STEP  # the quietest rules are sought among so many
_REGIONS_TRIED = 64  # rules; if none of these can be covered, the others are taken to be alike


class Hop(NamedTuple):
    """A step of a chain."""

    owner: Owner
    source: RealTable
    target: RealTable


class Room:
    """Makes room within one change."""

    def __init__(self, change: Change, tier: Tier, *, may_reclaim: bool = False) -> None:
        """Rules go behind routes up to this tier. Reclaiming slots costs packets detours."""
        self._change = change
        self._pool = change.pool
        self._tier = tier
        self._may_reclaim = may_reclaim
        self._failed: set[Hop] = set()

    def make(self, tables: Sequence[RealTable], wanted: int = 0) -> bool:
        """Frees at least one more slot in one of the tables, and if it can, `wanted`.

        Returns False if there is no way. Some rules may have moved even then.
        """
        room = {table: self._room_in(table) for table in self._usable_tables()}
        if not any(room.values()):
            return False
        before = [table.free for table in tables]
        for _ in range(2 * len(self._pool.tables) ** 2):
            if self._may_reclaim and any(self._reclaim(table) for table in tables):
                return True
            if not (chain := self._search(tables, room)):
                break
            self._pass_along(chain, wanted or chunk_of(chain[0].source))
            if any(table.free > free for table, free in zip(tables, before, strict=True)):
                return True
            room = {table: self._room_in(table) for table in room}
        return False

    def _usable_tables(self) -> Iterator[RealTable]:
        barred = self._pool.unsure | self._pool.network.obstacles.down
        return (table for name, table in self._pool.tables.items() if name not in barred)

    def _room_in(self, table: RealTable) -> int:
        """Returns the slots that are free, or that may be reclaimed."""
        owner = self._pool.owners[table.switch]
        if not (self._may_reclaim and self._pool.is_at_hand(owner)):
            return max(0, table.free)
        merges = len(owner.delegations) - len(owner.pages) if self._can_merge(owner) else 0
        return max(0, table.free + len(owner.shortcuts) + merges)

    def _search(self, tables: Sequence[RealTable], room: Mapping[RealTable, int]) -> list[Hop]:
        all_room = sum(room.values())
        chains: dict[RealTable, list[Hop]] = {table: [] for table in tables}
        queue = deque(tables)
        while queue:
            for hop in self._hops_from(source := queue.popleft()):
                needed = 1 + _slots_to_open(hop)
                is_circular = any(hop.target is each.source for each in chains[source])
                if hop in self._failed or hop.target in tables or is_circular or needed > all_room:
                    continue
                if room.get(hop.target, 0) >= needed:
                    return [*chains[source], hop]
                if hop.target not in chains:
                    chains[hop.target] = [*chains[source], hop]
                    queue.append(hop.target)
        return []

    def _hops_from(self, table: RealTable) -> Iterator[Hop]:
        """Its own rules come first, since they can leave without a grace period."""
        for name in table.switch, *table.guests:
            owner = self._pool.owners[name]
            if not (self._pool.is_at_hand(owner) and any(p.rules for p in owner.places_on(table))):
                continue
            if owner.table is not table:
                yield Hop(owner, table, owner.table)
            elif not may_delegate(owner):
                continue
            for offer in roomiest_first(owner.offers(self._tier)):
                hop = Hop(owner, table, offer.holder)
                # Only a rule that leaves home makes the slot for a new page's aggregation rule.
                if offer.holder is not table and (owner.table is table or not _slots_to_open(hop)):
                    yield hop

    def _pass_along(self, chain: Sequence[Hop], wanted: int) -> None:
        needs = [wanted]
        for hop in chain:
            needs.append(needs[-1] + _slots_to_open(hop))
        last = chain[-1]
        while self._may_reclaim and last.target.free < 1 + _slots_to_open(last):
            if not self._reclaim(last.target):
                break
        for hop, count in zip(reversed(chain), reversed(needs), strict=False):
            if hop.target.free <= _slots_to_open(hop) and hop is not last:
                return  # the next search goes on from here
            if not self._send(hop, min(count, hop.target.free)):
                self._failed.add(hop)
                return

    def _send(self, hop: Hop, count: int) -> bool:
        """Moves some rules, and waits for the packets that may rely on their old entries."""
        change = self._change
        owner, source, target = hop
        rules = (rule for place in owner.places_on(source) for rule in owner.resting(place))
        if target is owner.table:
            loudest = heapq.nlargest(count, islice(rules, _CANDIDATES), key=traffic_of(owner))
            targets: dict[int, Place] = {rule.id: owner.home for rule in loudest}
        else:
            offer = next(each for each in owner.offers(self._tier) if each.holder is target)
            targets = self._cover_some(owner, [*islice(rules, _CANDIDATES)], offer, count)
        send_now(change, owner, targets)
        return bool(targets)

    def _cover_some(
        self, owner: Owner, rules: list[Rule], offer: Offer, count: int
    ) -> dict[int, Place]:
        """Prefers rules that are covered there already, and of those the quietest."""
        rules = sorted((r for r in rules if not owner.is_pinned(r)), key=traffic_of(owner))
        page = owner.pages.get(offer.holder.switch)
        if page and (targets := covered_by(owner, page.delegations, rules, count)):
            return targets
        slots = self._pool.policy.aggregation_slots
        leaves_home = bool(rules) and owner.where[rules[0].id] is owner.home
        # A table that was alone until now may have no vacant slot. The directory is apart anyway.
        may_borrow = owner.table.vacant or not owner.pages
        may_open = owner.table.free >= slots or (leaves_home and may_borrow and count > 1)
        for rule in rules[:: len(rules) // _REGIONS_TRIED + 1]:
            if choice := choose(owner, rule, [offer], may_open=bool(may_open)):
                delegation = carry_out(self._change, owner, choice)
                targets = covered_by(owner, [delegation], rules, count)
                if choice.delegation is None and len(targets) <= slots and owner.table.free < 0:
                    targets |= self._widen_for_another(owner, offer, rules, targets)
                return targets
        return {}

    def _widen_for_another(
        self, owner: Owner, offer: Offer, rules: Iterable[Rule], going: dict[int, Place]
    ) -> dict[int, Place]:
        """The first rule that leaves only makes up for the new aggregation rule."""
        for rule in islice((each for each in rules if each.id not in going), _REGIONS_TRIED):
            if choice := choose(owner, rule, [offer], may_open=False):
                return {rule.id: carry_out(self._change, owner, choice)}
        return {}

    def _can_merge(self, owner: Owner) -> bool:
        is_worth_a_look = len(owner.delegations) > len(owner.pages)
        takes_slots = bool(self._pool.policy.aggregation_slots)
        return is_worth_a_look and takes_slots and _best_merge(owner) is not None

    def _reclaim(self, table: RealTable) -> bool:
        """Takes a slot from the coldest shortcut, or else from an aggregation rule."""
        owner = self._pool.owners[table.switch]
        if not self._pool.is_at_hand(owner):
            return False
        if owner.shortcuts:
            coldest = min(owner.shortcuts.values(), key=lambda each: each.heat)
            self._change.drop_shortcuts(owner, [coldest])
            return True
        if not (self._pool.policy.aggregation_slots and (pair := _best_merge(owner))):
            return False
        kept, other = pair
        if kept is not other:
            set_cover(self._change, owner, kept, kept.cover.joined(other.cover))
            self._change.adopt(owner, kept, other.rules.values())
        self._change.close_delegation(owner, other)
        return True


def chunk_of(table: RealTable) -> int:
    """Returns how many slots are freed in a table at once."""
    return min(table.capacity // _CHUNKS_PER_TABLE or 1, STEP)


def may_delegate(owner: Owner) -> bool:
    """Without cascades, a switch whose own rules would fit has its guests leave instead."""
    return owner.pool.policy.cascades or bool(owner.pages) or len(owner) >= owner.table.usable


def roomiest_first(offers: Iterable[Offer]) -> list[Offer]:
    """Sorts offers of equal cost by their free slots."""
    return sorted(offers, key=lambda each: (each.tier, each.route.cost, -each.holder.free))


def traffic_of(owner: Owner) -> Callable[[Rule], tuple[float, float]]:
    """Returns a key that sorts an owner's rules from quiet to busy."""
    usage = owner.usage
    return lambda rule: (usage.heat.get(rule.id, 0), usage.traffic(rule.id))


def covered_by(
    owner: Owner, delegations: Sequence[Delegation], rules: Iterable[Rule], count: int
) -> dict[int, Place]:
    """Returns the first few rules that the delegations cover as they are, each with its own."""
    pairs = ((rule.id, covering(open_to(owner, delegations, rule), rule)) for rule in rules)
    return dict(islice(((rule_id, place) for rule_id, place in pairs if place), max(0, count)))


def send_now(change: Change, owner: Owner, targets: dict[int, Place]) -> None:
    """Moves rules to places that cover them, so that their old slots are free afterwards."""
    if not targets.keys().isdisjoint(change.unsettled(owner)):
        change.wait(owner)
    change.start_moves(owner, targets)
    if pending := [rule_id for rule_id in targets if rule_id in owner.moving]:
        change.wait(owner)
        change.finish_moves(owner, pending)


def _slots_to_open(hop: Hop) -> int:
    """Returns 1 if one rule more must go, to make room for a new page's aggregation rule."""
    owner = hop.owner
    page = owner.pages.get(hop.target.switch)
    if hop.target is owner.table or (page and page.delegations):
        return 0
    is_short = hop.source is owner.table or owner.table.free < 1
    return owner.pool.policy.aggregation_slots * is_short


def _best_merge(owner: Owner) -> tuple[Delegation, Delegation] | None:
    """Returns the two of one page whose joint region is narrowest, or an empty one twice."""
    if empty := next((each for each in owner.delegations if not each.rules), None):
        return empty, empty
    pairs = [
        (a.cover.joined(b.cover).region.mask.bit_count(), a, b)
        for page in owner.pages.values()
        for a, b in combinations(page.delegations, 2)
        if a.cover.region == b.cover.region or not owner.pool.policy.has_fixed_regions
        if is_allowed(owner, page.holder, a.cover.joined(b.cover))
    ]
    return max(pairs, key=lambda pair: pair[0])[1:] if pairs else None
