"""Rebuilds the placement from the acknowledged rules and from what the switches really hold.

Every state that a change passes through is exact. So wherever one stopped, the entry that a packet
meets first is a sound place for its rule, and all the others can go. That one principle covers a
crash, a failed write, a switch that died or came back empty, and entries that were tampered with.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from p4delegate.core.admission.cover_sets import all_in_the_way
from p4delegate.core.admission.labels import assign_label
from p4delegate.core.admission.new_delegations import Proposer
from p4delegate.core.admission.new_rules import Admission
from p4delegate.core.findings import Findings, count_entries, take_stock
from p4delegate.core.rebalancing.evacuation import evacuate
from p4delegate.core.state import indexes
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import (
    Delegation,
    PlacedRule,
    Shortcut,
    Table,
    by_rank,
)
from p4delegate.model import order
from p4delegate.model.fabric import LOST, lost_route
from p4delegate.model.match import EVERYTHING
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry, Flush, Op, RuleEntry, Stray


def recover(
    change: Change, proposer: Proposer, findings: Findings, concerned: Container[str]
) -> None:
    """This change cannot be rolled back."""
    placement = change.placement
    owners = {name: table for name, table in placement.real_tables.items() if name in concerned}
    found = take_stock(placement, findings, owners)
    recoveries = []
    for name, owner in owners.items():
        shortcuts = {each.entry: each for each in owner.shortcuts.values()}
        earlier = {each.id: each for each in indexes.forget(placement, owner)}
        rules: Iterable[Rule] = (each.rule for each in earlier.values())
        if name in findings.suspects:
            rules = findings.rules.get((placement.name, name), ())
        placed = [_as_before(PlacedRule(r, owner, placement.period), earlier) for r in rules]
        placed.sort(key=by_rank, reverse=True)
        placement.last_rule_id = max([placement.last_rule_id, *(rule.id for rule in placed)])
        recoveries.append(
            _Recovery(change, proposer, owner, placed, found[name], shortcuts, findings.void)
        )
    count_entries(placement, findings, found)
    for each in recoveries:
        if each.owner.switch in findings.down:
            _set_aside(change, each.owner, each.rules)
    # All tables are cleared of what is superfluous before any has to take something new.
    for step in _Recovery.keep_what_is_sound, _Recovery.place_what_is_missing, _Recovery.evacuate:
        for recovery in recoveries:
            if recovery.owner.switch not in findings.down:
                step(recovery)


def _as_before(rule: PlacedRule, earlier: Mapping[int, PlacedRule]) -> PlacedRule:
    if before := earlier.get(rule.id):
        rule.born, rule.bits, rule.group = before.born, before.bits, before.group
        rule.heat = before.heat
    return rule


def _set_aside(change: Change, owner: Table, rules: list[PlacedRule]) -> None:
    """The switch may be forwarding still, so its remote rules stay as they are."""
    layer, placement = owner.lookup.last_resort, change.placement
    if rules:
        number, route = (
            placement.new_delegation_id(placement.tables[LOST]),
            lost_route(owner.switch),
        )
        entry = AggregationEntry(owner.name, owner.switch, EVERYTHING, number, 0, layer, route)
        delegation = _register(change, entry)
    for rule in rules:
        indexes.link(change.placement, rule)
        indexes.occupy(rule, delegation.position, delegation)


def _register(change: Change, entry: AggregationEntry) -> Delegation:
    placement = change.placement
    owner, remote = placement.tables[entry.owner], placement.tables[entry.route.remote]
    place = entry.route, entry.match, entry.layer, entry.priority
    delegation = Delegation(entry.delegation, owner, remote, *place, placement.period)
    indexes.register(placement, delegation)
    return delegation


@dataclass(frozen=True, slots=True)
class _Recovery:
    """That of one table's rules."""

    _change: Change
    _proposer: Proposer
    owner: Table
    rules: list[PlacedRule]
    _found: list[Entry]
    _earlier_shortcuts: Mapping[RuleEntry, Shortcut]
    _void: Container[AggregationEntry]

    def keep_what_is_sound(self) -> None:
        change, owner = self._change, self.owner
        aggregations = [entry for entry in self._found if isinstance(entry, AggregationEntry)]
        for entry in sorted(aggregations, key=lambda entry: -entry.priority):
            self._keep_or_delete(entry)

        copies = defaultdict[int, tuple[RuleEntry, ...]](tuple)
        for each in self._found:
            if isinstance(each, RuleEntry) and each.cut is None:
                copies[each.rule.id] += (each,)
        superfluous: list[Entry] = []
        for rule in self.rules:
            kept = self._keep_first(rule, its := copies.pop(rule.id, ()))
            superfluous += [each for each in its if each is not kept]
        for each in self._found:
            if isinstance(each, RuleEntry) and each.cut is not None:
                self._keep_or_drop_shortcut(each)
        superfluous += chain.from_iterable(copies.values())
        superfluous += [e for e in self._found if isinstance(e, Stray) and not e.replaces]
        if superfluous and aggregations:
            routes = frozenset(e.route for e in aggregations if owner.network.works(e.route))
            change.wait(Flush(owner.switch, routes, len(owner.layers)))
        for each in sorted(superfluous, key=lambda entry: entry.priority):
            change.write(Op.DELETE, each)

    def place_what_is_missing(self) -> None:
        outranking = []
        predecessors = {e.replaces: e for e in self._found if isinstance(e, Stray) and e.replaces}
        for rule in [rule for rule in self.rules if not rule.is_installed]:
            if predecessor := predecessors.get(rule.rule.id):
                if not self._take_over(rule, predecessor):
                    outranking.append(predecessor)
            elif not (self._was_lost(rule) or self._admit(rule)):
                self._give_up(rule)
        for predecessor in reversed(outranking):
            self._change.write(Op.DELETE, predecessor)

    def evacuate(self) -> None:
        evacuate(self._change, self.owner, self._proposer)

    def _keep_or_delete(self, entry: AggregationEntry) -> None:
        """Behind a detour that has failed, packets are dropped until their rules are back."""
        has_twin = any(d.region == entry.match for d in self.owner.layers.get(entry.layer, ()))
        is_ours = entry.priority & ~1 == order.aggregation_priority(entry.layer, entry.match)
        if has_twin or not is_ours or entry.delegation in self._change.placement.delegations:
            self._change.write(Op.DELETE, entry)
            return
        if entry.route.hops and (entry in self._void or not self.owner.network.works(entry.route)):
            entry = entry._replace(route=lost_route(entry.owner))
            self._change.write(Op.MODIFY, entry)
        _register(self._change, entry)

    def _keep_or_drop_shortcut(self, entry: RuleEntry) -> None:
        """A rule that is still to be placed will drop those that it outranks."""
        owner, match, placement = self.owner, entry.match, self._change.placement
        rule = placement.rules.get(entry.rule.id)
        shortcut = Shortcut(owner, match, rule, match.value, last_hit=placement.period)
        if before := self._earlier_shortcuts.get(entry):
            shortcut = replace(before, rule=rule)
        is_inside = rule is None or (rule.owner is owner and rule.match.contains(match))
        is_sound = shortcut.entry == entry and is_inside and match not in owner.shortcuts
        if is_sound and not any(map(shortcut.loses_to, owner.overlaps.overlapping(match))):
            indexes.file_shortcut(shortcut)
        else:
            self._change.write(Op.DELETE, entry)

    def _keep_first(self, rule: PlacedRule, copies: Sequence[RuleEntry]) -> RuleEntry | None:
        """Takes the copy that packets meet first as the rule's place, if it is in order."""
        places = [(place, entry) for entry in copies if (place := self._place_of(rule, entry))]
        if not places:
            return None
        (position, label, delegation), entry = min(places, key=lambda p: (p[0][0], -p[0][1]))
        bounds = indexes.link(self._change.placement, rule)
        if bounds.first > position or not order.LOWEST_LABEL <= label < bounds.ceiling:
            indexes.unlink(self._change.placement, rule)
            return None
        rule.label = label
        indexes.occupy(rule, position, delegation)
        if entry != rule.entry:
            self._change.write(Op.MODIFY, rule.entry)
        return entry

    def _place_of(
        self, rule: PlacedRule, entry: RuleEntry
    ) -> tuple[int, int, Delegation | None] | None:
        """Position, label and delegation; None if no packet gets there."""
        if not entry.delegation:
            is_home = entry.switch == self.owner.switch
            return (*order.home_place(entry.priority), None) if is_home else None
        delegation = self._change.placement.delegations.get(entry.delegation)
        if delegation is None or delegation.owner is not self.owner:
            return None
        first = next(
            (d for d in self.owner.layers[delegation.layer] if d.region.overlaps(rule.match)), None
        )
        is_reached = first is delegation and delegation.region.contains(rule.match)
        if not is_reached or entry.switch != delegation.remote.switch:
            return None
        return delegation.position, entry.priority, delegation

    def _was_lost(self, rule: PlacedRule) -> bool:
        """Puts a rule behind the aggregation rule that drops its packets, if there is one."""
        change, savepoint = self._change, self._change.savepoint()
        if not self.owner.has_lost_rules:
            return False
        first, last, *_ = bounds = change.enlist(rule)
        hosts = [d for d in self.owner.lost if first <= d.position <= last and d.accepts(rule)]
        if hosts and assign_label(change, rule, bounds):
            host = min(hosts, key=lambda each: each.position)
            change.install(rule, host.position, host)
            return True
        change.roll_back(savepoint)
        return False

    def _admit(self, rule: PlacedRule) -> bool:
        return Admission(self._change, self._proposer, self.owner).admit(rule)

    def _give_up(self, rule: PlacedRule) -> None:
        """Has the packets of a rule that fits nowhere dropped. The rules below it must give way."""
        change, owner, layer = self._change, self.owner, self.owner.lookup.last_resort
        change.drop_shortcuts(owner.shortcuts.values())
        lost = next(iter(owner.layers.get(layer, ())), None)
        if lost is None and owner.lookup.has_directory:
            lost = change.open(owner, EVERYTHING, layer, lost_route(owner.switch))
        if lost is None:
            if owner.used >= owner.capacity and owner.at_home:
                lowest = min(owner.at_home, key=by_rank)
                change.remove(lowest)
                self._give_up(lowest)
                self._give_up(rule)
                return
            if owner.used >= owner.capacity:
                self._evict_guests()
            lost = change.open(owner, EVERYTHING, layer, lost_route(owner.switch))
        change.enlist(rule)
        change.delegate(all_in_the_way(rule, lost.position, downwards=True), lost)
        while owner.used + 1 - owner.lookup.has_directory > owner.capacity and owner.at_home:
            lowest = min(owner.at_home, key=by_rank)
            below = all_in_the_way(lowest, lost.position, downwards=True)
            change.delegate([lowest, *(each for each in below if each.is_installed)], lost)
        assign_label(change, rule, rule.bounds())
        change.install(rule, lost.position, lost)

    def _evict_guests(self) -> None:
        """For a table that has neither a free slot nor a rule of its own."""
        change = self._change
        guest = next((each for each in self.owner.guests if each.members), None)
        if guest and guest.owner.used < guest.owner.capacity:
            change.open(guest.owner, guest.region, guest.layer, lost_route(guest.owner.switch))
        elif own := max(self.owner.delegations(), key=lambda each: each.layer, default=None):
            members = list(own.members)
            for member in members:
                change.remove(member)
            change.bring_home({}, closing=own)
            for member in members:
                self._give_up(member)

    def _take_over(self, rule: PlacedRule, predecessor: Stray) -> bool:
        """Rewrites an adopted entry. False if it outranks ours, and so has to go last."""
        change, owner = self._change, self.owner
        is_full = owner.used >= owner.capacity
        if is_full:
            change.write(Op.DELETE, predecessor)
        bounds = change.enlist(rule)
        assign_label(change, rule, bounds)
        change.install(rule, order.first_tier_from(bounds.first), None)
        if not is_full and predecessor.priority < order.home_priority(order.FIRST_POSITION, 0):
            change.write(Op.DELETE, predecessor)
            return True
        return is_full
