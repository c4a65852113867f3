"""Finds a slot for a rule that is new, or that has lost its place.

The rule goes where the last plan has such rules. Otherwise it goes home, or else to the cheapest
switch with a free slot. No other rule moves, unless all switches within reach are full.
"""

from collections.abc import Hashable
from enum import Enum, auto
from functools import cached_property

from p4delegate.core.change import Change
from p4delegate.core.placing.covering import (
    Choice,
    carry_out,
    choose,
    covering,
    open_to,
    planned_choice,
    raised,
    set_cover,
)
from p4delegate.core.placing.room import Room, may_delegate, roomiest_first
from p4delegate.core.state.placement import Delegation, Offer, Owner, Place, RealTable
from p4delegate.core.state.routes import Tier
from p4delegate.model.fabric import BACKUP
from p4delegate.model.rule import Rule
from p4delegate.model.writes import MOST_PAGES

_EFFORTS = (
    (Tier.ORDINARY, False),
    (Tier.FULL_LINK, False),
    (Tier.SOFTWARE, False),
    (Tier.SOFTWARE, True),
    (Tier.LAST_RESORT, True),
)
"""In turn: the routes that may be used, and whether shortcuts and aggregation rules give way."""
_TRIES = 3  # a rule may need one slot for itself, and another for its aggregation rule


class Refusal(Enum):
    """Why an application's write was not carried out."""

    EXISTS = auto()
    MISSING = auto()
    NO_ROOM = auto()
    NO_PAGE = auto()
    """Some table has room, but the owner has all the pages that it may have."""
    NO_DETOUR = auto()
    """Some table has room, but a packet would need more than `max_detours`."""
    NO_CELL = auto()
    """The home switch has no counter left for the rule."""
    NO_CLASS = auto()
    """A shared table has all the classes that it may have."""

    @property
    def is_for_lack_of_room(self) -> bool:
        """Whether a larger table would have taken the write."""
        return self not in (Refusal.EXISTS, Refusal.MISSING)


class Admission:
    """Finds places for one owner's rules, within one change."""

    def __init__(self, change: Change, owner: Owner, *, is_urgent: bool) -> None:
        """For an urgent rule, moves that are under way are cancelled if it needs their slots."""
        self._change = change
        self._owner = owner
        self._is_urgent = is_urgent
        self._steering = [d for d in owner.delegations if d.is_assigned and d.exchange is None]
        self._dead_ends: set[Hashable] = set()
        """The searches for room that have failed, each with how full the tables were then."""
        self._roomy: list[Delegation] = []
        """The delegations that had free slots when the last rule needed a search."""
        self._chosen_from = owner.delegations
        """The owner gets a new list whenever a delegation is opened or closed."""

    @cached_property
    def _offers(self) -> dict[Tier, list[Offer]]:
        return {tier: self._owner.offers(tier) for tier, _ in _EFFORTS}

    @cached_property
    def _ordinary(self) -> dict[str, Offer]:
        return {offer.holder.switch: offer for offer in self._owner.offers(Tier.ORDINARY)}

    def place_for(self, rule: Rule) -> Place | None:
        """Returns a place that has a free slot for the rule, and covers it."""
        owner = self._owner
        if (self._steering or owner.planned) and (place := self._intended_place(rule)):
            return place
        if owner.table.free > 0:
            return owner.home
        place = covering(self._roomy, rule) if self._chosen_from is owner.delegations else None
        if place and place.page.holder.free > 0:
            return place
        return self._search(rule)

    def _search(self, rule: Rule) -> Place | None:
        """Tries ever greater efforts, and notes where the batch's next rules can simply go."""
        owner = self._owner
        efforts = (self._with_effort(rule, tier, may_reclaim=may) for tier, may in _EFFORTS)
        place = next(filter(None, efforts), None)
        if not owner.pinned:
            self._chosen_from = owner.delegations
            holders = [offer.holder for offer in self._ordinary.values() if offer.holder.free > 0]
            self._roomy = [
                d for d in owner.delegations if d.page.holder in holders and d.group is None
            ]
        return place or (
            owner.home if owner.table.free > 0 else None
        )  # an effort may have freed it

    def free_place(self, rule: Rule, tier: Tier) -> Place | None:
        """Returns such a place if there is one without making room for the rule."""
        owner = self._owner
        if owner.table.free > 0:
            return owner.home
        if owner.is_pinned(rule) or not may_delegate(owner):
            return None
        offers = [offer for offer in self._offers[tier] if offer.holder.free > 0]
        holders = [offer.holder for offer in offers]
        roomy = (each for each in owner.delegations if each.page.holder in holders)
        return covering(open_to(owner, roomy, rule), rule) or self.cover(rule, offers, tier)

    def cover(self, rule: Rule, offers: list[Offer], tier: Tier) -> Delegation | None:
        """Opens or widens an aggregation rule for a rule, on one of these switches."""
        owner = self._owner
        slots = owner.pool.policy.aggregation_slots
        choice = choose(owner, rule, roomiest_first(offers), may_open=True) if offers else None
        if choice and choice.delegation is None and owner.table.free < slots:
            Room(self._change, tier).make([owner.table], wanted=slots - owner.table.free)
            offers = roomiest_first(offer for offer in offers if offer.holder.free > 0)
            choice = choose(owner, rule, offers, may_open=owner.table.free >= slots)
        return self._carry_out(choice)

    def refusal(self, rule: Rule) -> Refusal:
        """Names what stood in the way of a rule that has found no place."""
        owner = self._owner
        if any(offer.holder.free > 1 for offer in self._offers[Tier.LAST_RESORT]):
            is_limited = owner.pool.policy.max_detours <= len(owner.pages)
            if is_limited and not owner.is_pinned(rule):
                return Refusal.NO_DETOUR
        return Refusal.NO_PAGE if len(owner.pages) >= MOST_PAGES else Refusal.NO_ROOM

    def _intended_place(self, rule: Rule) -> Place | None:
        """Returns where a planner or the last layout wants the rule, if there is room."""
        owner = self._owner
        if owner.is_pinned(rule):
            return None
        for delegation in self._steering:
            holder = delegation.page.holder
            is_usable = holder.switch in self._ordinary or holder.switch == BACKUP
            is_usable &= holder.free > 0 and delegation in owner.delegations
            if is_usable and delegation.cover.region.contains(rule.match):
                set_cover(self._change, owner, delegation, raised(delegation, rule.rank))
                return delegation
        for selector, switch in (each for each in owner.planned if each[0].has(rule)):
            if switch == owner.switch and owner.table.free > 0:
                return owner.home
            offer = self._ordinary.get(switch)
            if offer and offer.holder.free > 0:
                return self._carry_out(planned_choice(owner, rule, selector, offer))
        return None

    def _with_effort(self, rule: Rule, tier: Tier, *, may_reclaim: bool) -> Place | None:
        adds_only_routes = tier is Tier.LAST_RESORT or (tier and not may_reclaim)
        if adds_only_routes and self._offers[tier] == self._offers[Tier(tier - 1)]:
            return None  # it has just been tried
        for _ in range(_TRIES):
            if place := self.free_place(rule, tier):
                return place
            if not (self.cancel_moves() or self._make_room(rule, tier, may_reclaim=may_reclaim)):
                return None
        return self.free_place(rule, tier)

    def _make_room(self, rule: Rule, tier: Tier, *, may_reclaim: bool) -> bool:
        """Frees a slot for the rule, and returns whether it could.

        Rule after rule may overflow to a software switch while the other tables stay as they are.
        A search among those is not repeated then. The last efforts before a refusal always are.
        """
        tables = self._tables_for(rule, tier)
        room = Room(self._change, tier, may_reclaim=may_reclaim)
        if tier >= Tier.SOFTWARE:
            return room.make(tables)
        pool = self._change.pool
        software = pool.network.fabric.software
        used = [table.used for name, table in pool.tables.items() if name not in software]
        search = (tier, *tables, *used)
        if search in self._dead_ends:
            return False
        if room.make(tables):
            return True
        self._dead_ends.add(search)
        return False

    def _tables_for(self, rule: Rule, tier: Tier) -> list[RealTable]:
        """Returns the tables in which a free slot would be enough."""
        owner = self._owner
        if owner.is_pinned(rule) or not may_delegate(owner):
            return [owner.table]
        offers = (each for each in self._offers[tier] if each.holder.free <= 0)
        able = (each.holder for each in offers if choose(owner, rule, [each], may_open=False))
        return [owner.table, *able]

    def cancel_moves(self) -> bool:
        """Frees the slots of the rules that have two. Returns whether there were any."""
        pool = self._change.pool
        were_any = False
        for owner in pool.owners.values() if self._is_urgent else ():
            if owner.moving and pool.is_at_hand(owner):
                doubles = [
                    n for n, move in owner.moving.items() if move.source.page is not owner.lost
                ]
                self._change.cancel_moves(owner, doubles)
                were_any |= bool(doubles)
        return were_any

    def _carry_out(self, choice: Choice | None) -> Delegation | None:
        return carry_out(self._change, self._owner, choice) if choice else None
