"""Admission: finds a new rule a place at once, making room if it must."""

from collections.abc import Sequence
from statistics import fmean

from p4delegate.core.admission.cover_sets import Limits, send_quietest
from p4delegate.core.admission.crossings import first_position_for
from p4delegate.core.admission.labels import assign_label
from p4delegate.core.admission.move_chains import ChainFinder
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.admission.places import Place, places_for
from p4delegate.core.admission.untangling import Untangler, cheapest_position
from p4delegate.core.state import indexes
from p4delegate.core.state.change import Change
from p4delegate.core.state.overlaps.queries import Bounds
from p4delegate.core.state.placement import Delegation, PlacedRule, Table, by_traffic
from p4delegate.model import order

_LEAST_HEADROOM = 4


class Admission:
    """Of the new rules of one table."""

    def __init__(self, change: Change, proposer: Proposer, owner: Table) -> None:
        self.owner = owner
        self._change = change
        self._proposer = proposer
        self._headroom = owner.chunk // 2

    def admit(self, rule: PlacedRule) -> bool:
        """Installs the rule, or else changes nothing."""
        change, owner, savepoint = self._change, self.owner, self._change.savepoint()
        if owner.free <= 0 and owner.stuck_at and owner.stuck_at == change.placement.fingerprint:
            if self._attempt(rule, may_move_others=False):
                return True
        else:
            if owner.free == self._headroom >= _LEAST_HEADROOM and owner.is_tangled:
                self._restore_headroom()
            if self._attempt(rule) or self._attempt_with_all_means(rule):
                return True
        change.roll_back(savepoint)
        return False

    def _attempt_with_all_means(self, rule: PlacedRule) -> bool:
        change, owner, before = self._change, self.owner, self._change.savepoint()
        fingerprint = change.placement.fingerprint
        change.drop_all_shortcuts()
        if change.savepoint() != before and self._attempt(rule):
            return True
        if owner.network.has_a_last_resort and self._attempt_across_full_links(rule):
            return True
        if owner.free > 0:
            return False
        # The new rule may itself have been in the way of the only rules that could leave.
        savepoint = change.savepoint()
        if self._make_room([owner], {}):
            return self._attempt(rule)
        change.roll_back(savepoint)
        if ChainFinder(change, self._proposer, {}, owner).dissolve_a_delegation():
            return self._attempt(rule)
        owner.stuck_at = fingerprint
        return False

    def _restore_headroom(self) -> None:
        """In a full table, rules could change tiers only one by one, through the spare slot."""
        owner, savepoint = self.owner, self._change.savepoint()
        if 0 <= len(owner.rules) - owner.tried_headroom_at <= owner.chunk:
            return
        self._change.note_crowding(owner)
        chains = ChainFinder(self._change, self._proposer, {}, owner)
        if not (chains.widen_coverage() or chains.relieve([owner], is_urgent=False)):
            self._change.roll_back(savepoint)
            owner.tried_headroom_at = len(owner.rules)

    def _attempt_across_full_links(self, rule: PlacedRule) -> bool:
        """If they can, rules that are known to be quiet go there, and the new one stays at home."""
        savepoint = self._change.savepoint()
        with self.owner.network.opening_full_links():
            if self.owner.free <= 0 and not self._make_room([self.owner], {}):
                self._change.roll_back(savepoint)
            return self._attempt(rule)

    def _attempt(self, rule: PlacedRule, *, may_move_others: bool = True) -> bool:
        change, savepoint = self._change, self._change.savepoint()
        if rule.owner.layers and rule.owner.free <= 0:
            self._spend_credit()
        bounds = change.enlist(rule)
        if assign_label(change, rule, bounds):
            if may_move_others:
                has_place = self._take_a_good_place(rule, bounds) or self._settle(rule, bounds)
            else:
                has_place = self._take_any(rule, places_for(rule, bounds), bounds)
            if has_place or self._take_the_spare_slot(rule):
                return True
        change.roll_back(savepoint)
        return False

    def _take_a_good_place(self, rule: PlacedRule, bounds: Bounds) -> bool:
        """One that is free, and costs no packet a detour that making room would spare it."""
        owner = self.owner
        if not owner.layers and owner.free > 0 and bounds.first == order.FIRST_POSITION:
            self._change.install(rule, order.FIRST_POSITION, None, bounds)  # the commonest case
            return True
        if bounds.newest and (tier := first_position_for(rule, bounds.first)) != bounds.first:
            savepoint = self._change.savepoint()
            if self._go_behind(rule, bounds, tier):
                return True
            self._change.roll_back(savepoint)
        places = places_for(rule, bounds)
        if places and places[0].position == bounds.first > 2 * owner.main_layer + 1:
            del places[1:]
        return self._take_any(rule, places, bounds)

    def _go_behind(self, rule: PlacedRule, bounds: Bounds, tier: int) -> bool:
        def take_a_place(bounds: Bounds) -> bool:
            return self._take_any(rule, places_for(rule, bounds._replace(first=tier)), bounds)

        if bounds.last >= tier and take_a_place(bounds):
            return True
        return self._clear(rule, tier) and (
            take_a_place(rule.bounds())
            or (self._make_room([self.owner], {}) and take_a_place(rule.bounds()))
        )

    def _settle(self, rule: PlacedRule, bounds: Bounds) -> bool:
        """Makes room within the rule's window, or else makes it another window."""
        places = places_for(rule, bounds)
        if self._settle_within(rule, places, bounds):
            return True
        if not rule.overlaps_others or any(place.delegation is None for place in places):
            return False
        at_home = cheapest_position(rule, bounds, at_home=True)
        anywhere = at_home if places else cheapest_position(rule, bounds, at_home=False)
        for position in dict.fromkeys([anywhere, at_home]):
            savepoint = self._change.savepoint()
            if self._clear(rule, position):
                cleared = rule.bounds()
                if self._settle_within(rule, places_for(rule, cleared), cleared):
                    return True
            self._change.roll_back(savepoint)
        return False

    def _settle_within(self, rule: PlacedRule, places: list[Place], bounds: Bounds) -> bool:
        if not rule.overlaps_others:
            places = sorted(places, key=lambda place: place.delegation is not None)
            return bool(places) and self._settle_after_making_room(rule, places)
        places = sorted(places, key=lambda place: place.position)
        # In the first tier it would keep higher rules at home, and in the last tier lower ones.
        last_tier = min(bounds.last, rule.owner.last_position) // 2 * 2
        if any(not each.delegation and each.position < last_tier for each in places):
            places.append(Place(rule.owner, last_tier, None))
        return any(self._settle_after_making_room(rule, [place]) for place in places)

    def _settle_after_making_room(self, rule: PlacedRule, places: list[Place]) -> bool:
        savepoint, tables = self._change.savepoint(), [place.table for place in places]
        indexes.aim(rule, places[0].position)
        if tables[0].free > 0 or self._make_room(tables, {}):
            bounds = rule.bounds()
            if self._take_any(rule, places_for(rule, bounds), bounds):
                return True
        self._change.roll_back(savepoint)
        return False

    def _take_the_spare_slot(self, rule: PlacedRule) -> bool:
        """With a directory, a brim-full table can still open a delegation later."""
        owner = self.owner
        if not owner.lookup.has_directory or owner.used >= owner.capacity:
            return False
        at_home = [place for place in places_for(rule, rule.bounds()) if not place.delegation]
        if at_home:
            self._change.install(rule, at_home[0].position, None)
        return bool(at_home)

    def _take_any(self, rule: PlacedRule, places: Sequence[Place], bounds: Bounds) -> bool:
        for table, position, delegation in places:
            if table.free > 0:
                self._change.install(rule, position, delegation, bounds)
                return True
        return False

    def _clear(self, rule: PlacedRule, position: int) -> bool:
        return Untangler(self._change, self._make_room).clear(rule, position)

    def _make_room(self, tables: list[Table], limits: Limits) -> bool:
        owner, period = self.owner, self._change.placement.period
        chains = ChainFinder(self._change, self._proposer, limits, owner)
        # In a burst, a rule with no delegation of its own will not be the last of its kind.
        if owner.last_crowded == period and tables == [owner] and chains.widen_coverage():
            return True
        self._change.note_crowding(owner)
        return chains.make_room(tables)

    def _spend_credit(self) -> None:
        """A rule that is known to be quiet is a better one to delegate than a new one."""
        owner = self.owner
        payer = next((d for d in owner.delegations() if d.intake.credit > 0), None)
        if payer is None:
            return
        count, sent = min(payer.intake.credit, owner.chunk // 4 + 1), 0
        targets = [d for d in owner.delegations() if d.stayers and d.remote.free > 0 and d.is_open]
        for target in sorted(targets, key=lambda each: _quietest_traffic(each, count)):
            if sent := send_quietest(self._change, target, min(count, target.remote.free)):
                break
        left = payer.intake.credit - sent if sent else 0
        self._change.set_intake(payer, payer.intake._replace(credit=left))


def _quietest_traffic(delegation: Delegation, count: int) -> float:
    """The mean of that many of the rules that could join it."""
    return fmean(sorted(map(by_traffic, delegation.stayers))[:count])
