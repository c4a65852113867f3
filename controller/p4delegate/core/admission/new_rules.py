"""Admission: finds a new rule a place at once, making room if it must."""

from statistics import fmean
from typing import NamedTuple

from p4delegate.core.admission.cover_sets import everything_beyond, send_quietest
from p4delegate.core.admission.labels import assign_label
from p4delegate.core.admission.move_chains import ChainFinder
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import Delegation, PlacedRule, Table, by_traffic
from p4delegate.model import order

_REMOTE_MOVE_COST = 4  # against a change of tier at home, which needs no room


class Place(NamedTuple):
    table: Table
    position: int
    delegation: Delegation | None


class Admission:
    """The admission of one rule."""

    def __init__(self, change: Change, proposer: Proposer, owner: Table) -> None:
        self._owner = owner
        self._change = change
        self._proposer = proposer
        self._limits: dict[PlacedRule, range] = {}

    def admit(self, rule: PlacedRule) -> bool:
        """Installs the rule, or else changes nothing."""
        change, savepoint = self._change, self._change.savepoint()
        if self._attempt(rule):
            return True
        change.drop_all_shortcuts()
        if change.savepoint() != savepoint and self._attempt(rule):
            return True
        if self._owner.network.has_a_last_resort and self._attempt_across_full_links(rule):
            return True
        change.roll_back(savepoint)
        return False

    def _attempt_across_full_links(self, rule: PlacedRule) -> bool:
        """If they can, rules that are known to be quiet go there, and the new one stays at home."""
        savepoint = self._change.savepoint()
        with self._owner.network.opening_full_links():
            if self._owner.free <= 0 and not self._make_room([self._owner]):
                self._change.roll_back(savepoint)
            return self._attempt(rule)

    def _attempt(self, rule: PlacedRule) -> bool:
        savepoint = self._change.savepoint()
        if rule.owner.layers and rule.owner.free <= 0:
            self._spend_credit()
        self._change.enlist(rule)
        if not (rule.above or rule.below or rule.owner.layers) and rule.owner.free > 0:
            self._change.install(rule, order.FIRST_POSITION, None)  # by far the commonest case
            return True
        if self._fit_between_its_neighbours(rule) and (
            self._settle(rule) or self._take_the_spare_slot(rule)
        ):
            return True
        self._change.roll_back(savepoint)
        return False

    def _take_the_spare_slot(self, rule: PlacedRule) -> bool:
        """With a directory, a brim-full table can still open a delegation later."""
        owner = self._owner
        at_home = [place for place in _places(rule) if not place.delegation]
        fits = bool(at_home) and owner.lookup.has_directory and owner.used < owner.capacity
        if fits:
            self._change.install(rule, at_home[0].position, None)
        return fits

    def _spend_credit(self) -> None:
        """A rule that is known to be quiet is a better one to delegate than a new one."""
        owner = self._owner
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

    def _fit_between_its_neighbours(self, rule: PlacedRule) -> bool:
        if not rule.overlaps_others:
            return True
        return assign_label(self._change, rule) and (bool(_places(rule)) or self._untangle(rule))

    def _settle(self, rule: PlacedRule) -> bool:
        if self._take_a_free_place(rule):
            return True
        places = sorted(_places(rule), key=lambda place: place.delegation is not None)
        if not places:
            return False
        if rule.overlaps_others and len(places) == 1 and places[0].delegation:
            # Wedged in among the rules of one delegation. Parting them leads home.
            return self._settle_after_making_room(rule, places) or (
                self._untangle(rule) and _places(rule) != places and self._settle(rule)
            )
        if not rule.overlaps_others:
            return self._settle_after_making_room(rule, places)
        # In the first tier it would keep higher rules at home, and in the last tier lower ones.
        last_tier = rule.window()[1] // 2 * 2
        attempts = [[place] for place in (*places, Place(rule.owner, last_tier, None))]
        return any(self._settle_after_making_room(rule, attempt) for attempt in attempts)

    def _settle_after_making_room(self, rule: PlacedRule, places: list[Place]) -> bool:
        savepoint = self._change.savepoint()
        rule.position = places[0].position  # other rules keep to their side of it meanwhile
        if self._make_room([place.table for place in places]) and self._take_a_free_place(rule):
            return True
        self._change.roll_back(savepoint)
        return False

    def _take_a_free_place(self, rule: PlacedRule) -> bool:
        for table, position, delegation in _places(rule):
            if table.free > 0:
                self._change.install(rule, position, delegation)
                return True
        return False

    def _make_room(self, tables: list[Table]) -> bool:
        owner, period = self._owner, self._change.placement.period
        chains = ChainFinder(self._change, self._proposer, self._limits, owner)
        # In a burst, a rule with no delegation of its own will not be the last of its kind.
        if owner.last_crowded == period and tables == [owner] and chains.widen_coverage():
            return True
        self._change.note_crowding(owner)
        return chains.make_room(tables)

    def _untangle(self, rule: PlacedRule) -> bool:
        """Clears a tier for the rule: higher rules go before it, and lower ones behind it."""
        positions = {other.position for other in (*rule.above, *rule.below)}
        tiers = sorted({(position + step) // 2 * 2 for position in positions for step in (0, 1)})
        tiers = [tier for tier in tiers if not rule.owner.would_drop(rule, tier)] or [0]
        tier = rule.position = min(tiers, key=lambda tier: _cost_of_clearing(rule, tier))
        lower = everything_beyond(rule, downwards=True)
        higher = everything_beyond(rule, downwards=False)
        self._limits.update(dict.fromkeys(lower, range(tier, rule.owner.last_position + 1)))
        self._limits.update(dict.fromkeys(higher, range(order.FIRST_POSITION, tier + 1)))
        cleared = all(self._confine(other, tier) for other in (*lower[::-1], *higher[::-1]))
        self._limits.clear()
        return cleared

    def _confine(self, rule: PlacedRule, tier: int) -> bool:
        """Brings a rule that is outside its limits to `tier`."""
        limits, owner = self._limits[rule], rule.owner
        if rule.position not in limits and (owner.free < 0 or owner.would_drop(rule, tier)):
            return False
        needs_room = rule.position not in limits and rule.delegation and owner.free <= 0
        if needs_room and not self._make_room([owner]):
            return False
        if rule.position not in limits:  # making room may have moved it
            self._change.bring_home({rule: tier})
        return True


def _places(rule: PlacedRule) -> list[Place]:
    """The places within the rule's window, best first."""
    owner = rule.owner
    first, last = rule.window()
    tier = order.first_tier_from(first)
    places = [Place(owner, tier, None)] if tier <= last else []
    for layer in owner.layers:
        host = owner.host_for(rule, layer)
        if host and first <= host.position <= last and host.is_open:
            place = Place(host.remote, host.position, host)
            # In a burst, the last slots at home are for the rules that no delegation covers.
            in_burst = owner.last_crowded == rule.born and owner.free <= owner.chunk
            goes_first = host.intake.takes_new_rules or in_burst
            places.insert(0 if goes_first else len(places), place)
    if owner.has_lost_rules:
        return [place for place in places if not owner.would_drop(rule, place.position)]
    return places


def _quietest_traffic(delegation: Delegation, count: int) -> float:
    """The mean of that many of the rules that could join it."""
    return fmean(sorted(map(by_traffic, delegation.stayers))[:count])


def _cost_of_clearing(rule: PlacedRule, tier: int) -> int:
    in_the_way = [higher for higher in rule.above if higher.position > tier]
    in_the_way += [lower for lower in rule.below if lower.position < tier]
    return sum(_REMOTE_MOVE_COST if other.delegation else 1 for other in in_the_way)
