"""A change to the placement: it writes its own script, and can be taken back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import attrgetter

from p4delegate.core import order
from p4delegate.core.placement import Delegation, PlacedRule, Placement, Switch, by_rank
from p4delegate.core.script import Drain, Entry, Op, RuleEntry, Step, Write
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Action

Savepoint = tuple[int, int]
_SLOTS_TAKEN = {Op.INSERT: 1, Op.MODIFY: 0, Op.DELETE: -1}


class Change:
    """Each method keeps forwarding exact at every step, provided that its result is exact."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.script: list[Step] = []
        self._undo: list[Callable[[], object]] = []

    def savepoint(self) -> Savepoint:
        return len(self.script), len(self._undo)

    def roll_back(self, savepoint: Savepoint = (0, 0)) -> None:
        steps, undos = savepoint
        for step in self.script[steps:]:
            if isinstance(step, Write):
                self.placement.switches[step.entry.switch].used -= _SLOTS_TAKEN[step.op]
        del self.script[steps:]
        while len(self._undo) > undos:
            self._undo.pop()()

    def enlist(self, rule: PlacedRule) -> None:
        """Makes a new rule known. It has no entry until it is installed."""
        self._link(rule)
        self._undo.append(partial(self._unlink, rule))

    def install(self, rule: PlacedRule, position: int, delegation: Delegation | None) -> None:
        self._wait_for_packets_that_missed_higher_rules(rule)
        self._place(rule, position, delegation)
        self._write(Op.INSERT, rule.entry)

    def modify(self, rule: PlacedRule, action: Action) -> None:
        self._wait_for_packets_that_missed_higher_rules(rule)
        old = rule.entry
        self.assign(rule, "rule", rule.rule._replace(action=action))
        self.script.append(Write(Op.MODIFY, rule.entry, old))

    def remove(self, rule: PlacedRule) -> None:
        self._wait_for_packets_that_missed_higher_rules(rule)
        self._write(Op.DELETE, rule.entry)
        self._vacate(rule)
        self._unlink(rule)
        self._undo += partial(self._link, rule), partial(self._occupy, rule)

    def relabel(self, rule: PlacedRule, label: int) -> None:
        old = rule.entry
        self.assign(rule, "label", label)
        self._write(Op.INSERT, rule.entry)
        self._write(Op.DELETE, old)

    def bring_home(
        self, positions: Mapping[PlacedRule, int], closing: Delegation | None = None
    ) -> None:
        """Moves rules of one switch into tiers at home, and ends a delegation that this empties."""
        self._move(positions, None, closing=closing)

    def delegate(self, rules: Iterable[PlacedRule], delegation: Delegation) -> None:
        self._move(dict.fromkeys(rules, delegation.position), delegation)

    def fold(self, inner: Delegation, outer: Delegation) -> None:
        """Ends a delegation, and hands its rules to the next one around it."""
        self._move(dict.fromkeys(inner.members, outer.position), outer, closing=inner)

    def open(
        self,
        owner: Switch,
        region: Match,
        layer: int,
        route: Route,
        rules: Sequence[PlacedRule] = (),
        group: int | None = None,
    ) -> Delegation:
        """Starts a delegation. One of the same region and layer ends, and hands over its rules.

        `rules` must include those that the region takes from a wider delegation around it.
        """
        twin = next((d for d in owner.layers.get(layer, ()) if d.region == region), None)
        priority = twin.priority ^ 1 if twin else order.aggregation_priority(layer, region)
        remote = self.placement.switches[route.remote]
        new_id = self.placement.new_delegation_id()
        group = twin.group if twin else group
        delegation = Delegation(
            new_id, owner, remote, route, region, layer, priority, self.placement.period, group
        )
        moving = dict.fromkeys([*rules, *(twin.members if twin else ())], delegation.position)
        self._move(moving, delegation, opening=True, closing=twin)
        return delegation

    def drain(self, owner: Switch) -> None:
        """Waits for all of a switch's packets that are on a detour."""
        if owner.layers:
            routes = frozenset(delegation.route for delegation in owner.delegations())
            self.script.append(Drain(owner.name, routes, len(owner.layers)))

    def assign(self, target: object, attribute: str, value: object) -> None:
        self._undo.append(partial(setattr, target, attribute, getattr(target, attribute)))
        setattr(target, attribute, value)

    def _move(
        self,
        positions: Mapping[PlacedRule, int],
        target: Delegation | None,
        *,
        opening: bool = False,
        closing: Delegation | None = None,
    ) -> None:
        """Make before break: new entries highest first, then the old ones lowest first."""
        rules = sorted(positions, key=by_rank, reverse=True)
        drain = self._drain_for(positions, closing)
        old_entries: list[RuleEntry] = []
        for rule in rules:
            old_entries.append(rule.entry)
            self._place(rule, positions[rule], target)
            self._write(Op.INSERT, rule.entry)
        if opening and target:
            self._register(target)
            self._undo.append(partial(self._deregister, target))
            self._write(Op.INSERT, target.entry)
        if closing:
            self._write(Op.DELETE, closing.entry)
            self._deregister(closing)
            self._undo.append(partial(self._register, closing))
        if drain:
            self.script.append(drain)
        for entry in reversed(old_entries):
            self._write(Op.DELETE, entry)

    def _drain_for(
        self, positions: Mapping[PlacedRule, int], closing: Delegation | None
    ) -> Drain | None:
        """A packet on a detour must not find its rule gone from the places still ahead of it.

        That cannot happen when a rule at home moves to a later position: the rule would have
        matched the packet before the detour began.
        """
        at_risk = [r for r, new in positions.items() if r.delegation or new < r.position]
        if not at_risk and not closing:
            return None
        owner = closing.owner if closing else at_risk[0].owner
        routes = frozenset(
            delegation.route
            for delegation in owner.delegations()
            if delegation is closing
            or len(owner.layers) > 1
            or any(delegation.region.overlaps(rule.match) for rule in at_risk)
        )
        return Drain(owner.name, routes, len(owner.layers)) if routes else None

    def _wait_for_packets_that_missed_higher_rules(self, rule: PlacedRule) -> None:
        """A packet that was too early for a higher rule must be too early for this write too."""
        owner = rule.owner
        if (
            rule.above
            and any(higher.rule.id > owner.drained_up_to for higher in rule.above)
            and any(delegation.region.overlaps(rule.match) for delegation in owner.delegations())
        ):
            self.drain(owner)
            newest = self.placement.last_rule_id
            self.assign(owner, "drained_up_to", newest if rule.is_installed else newest - 1)

    def _write(self, op: Op, entry: Entry) -> None:
        self.script.append(Write(op, entry))
        self.placement.switches[entry.switch].used += 1 if op is Op.INSERT else -1

    def _place(self, rule: PlacedRule, position: int, delegation: Delegation | None) -> None:
        old = rule.is_installed, rule.position, rule.delegation
        self._undo.append(partial(self._set_place, rule, *old))
        self._set_place(rule, True, position, delegation)

    def _set_place(
        self, rule: PlacedRule, installed: bool, position: int, delegation: Delegation | None
    ) -> None:
        if rule.is_installed:
            self._vacate(rule)
        rule.position, rule.delegation = position, delegation
        if installed:
            self._occupy(rule)

    def _occupy(self, rule: PlacedRule) -> None:
        rule.is_installed = True
        if rule.delegation:
            rule.delegation.members[rule] = None
            return
        rule.owner.at_home[rule] = None
        value = rule.match.value
        for layer in rule.owner.layers.values():
            for delegation in layer:
                region = delegation.region
                if value & region.mask == region.value and delegation.covers(rule):
                    delegation.stayers[rule] = None

    def _vacate(self, rule: PlacedRule) -> None:
        rule.is_installed = False
        if rule.delegation:
            del rule.delegation.members[rule]
            return
        del rule.owner.at_home[rule]
        for layer in rule.owner.layers.values():
            for delegation in layer:
                if rule in delegation.stayers:
                    del delegation.stayers[rule]

    def _link(self, rule: PlacedRule) -> None:
        owner = rule.owner
        for other in owner.index.overlapping(rule.match):
            higher, lower = (other, rule) if other.rank > rule.rank else (rule, other)
            higher.below[lower] = lower.above[higher] = None
        owner.index.add(rule, rule.match)
        owner.rules[rule.match, rule.rule.priority] = self.placement.rules[rule.rule.id] = rule
        owner.births[rule.born] += 1

    def _unlink(self, rule: PlacedRule) -> None:
        owner = rule.owner
        for higher in rule.above:
            del higher.below[rule]
        for lower in rule.below:
            del lower.above[rule]
        rule.above.clear()
        rule.below.clear()
        owner.index.remove(rule)
        del owner.rules[rule.match, rule.rule.priority], self.placement.rules[rule.rule.id]
        owner.births[rule.born] -= 1
        if not owner.births[rule.born]:
            del owner.births[rule.born]

    def _register(self, delegation: Delegation) -> None:
        owner = delegation.owner
        delegation.stayers = {rule: None for rule in owner.at_home if delegation.covers(rule)}
        layer = owner.layers.setdefault(delegation.layer, [])
        layer.append(delegation)
        layer.sort(key=attrgetter("priority"), reverse=True)
        delegation.remote.guests[delegation] = None
        self.placement.delegations[delegation.id] = delegation

    def _deregister(self, delegation: Delegation) -> None:
        layers = delegation.owner.layers
        layers[delegation.layer].remove(delegation)
        if not layers[delegation.layer]:
            del layers[delegation.layer]
        del delegation.remote.guests[delegation], self.placement.delegations[delegation.id]
