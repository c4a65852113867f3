"""A change to the placement: it writes down its own steps, and can be taken back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from p4delegate.core.state import indexes
from p4delegate.core.state.placement import (
    Delegation,
    Intake,
    PlacedRule,
    Placement,
    Shortcut,
    Table,
    by_rank,
)
from p4delegate.model import order
from p4delegate.model.fabric import LOST, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Entry, Flush, Op, RuleEntry, Step, Write

Savepoint = tuple[int, int]
_SLOTS_TAKEN = {Op.INSERT: 1, Op.MODIFY: 0, Op.DELETE: -1}


class Change:
    """Each method keeps forwarding exact at every step, provided that its result is exact."""

    __slots__ = "_undo", "placement", "steps"

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.steps: list[Step] = []
        self._undo: list[tuple[Any, ...]] = []
        """Functions, each with its arguments."""

    def savepoint(self) -> Savepoint:
        return len(self.steps), len(self._undo)

    def roll_back(self, savepoint: Savepoint = (0, 0)) -> None:
        steps, undos = savepoint
        for step in self.steps[steps:]:
            if isinstance(step, Write):
                table = self.placement.tables[step.entry.switch]
                table.used -= _SLOTS_TAKEN[step.op] * table.slots_for(step.entry)
        del self.steps[steps:]
        while len(self._undo) > undos:
            function, *arguments = self._undo.pop()
            function(*arguments)

    def enlist(self, rule: PlacedRule) -> None:
        """Makes a new rule known. It has no entry until it is installed."""
        if rule.owner.shortcuts:
            near = rule.owner.shortcut_index.overlapping(rule.match)
            self.drop_shortcuts(each for each in near if each.loses_to(rule))
        indexes.link(self.placement, rule)
        self._undo.append((indexes.unlink, self.placement, rule))

    def install(self, rule: PlacedRule, position: int, delegation: Delegation | None) -> None:
        if rule.above:
            self._wait_for_packets_that_missed_higher_rules(rule)
        indexes.occupy(rule, position, delegation)
        self._undo.append((indexes.vacate, rule))
        self.write(Op.INSERT, rule.entry)

    def modify(self, rule: PlacedRule, action: Action) -> None:
        self.drop_shortcuts(rule.owner.shortcuts_of(rule))
        self._wait_for_packets_that_missed_higher_rules(rule)
        self._undo.append((indexes.restate, rule, rule.rule, rule.label))
        rule.rule = rule.rule._replace(action=action)
        self.write(Op.MODIFY, rule.entry)

    def remove(self, rule: PlacedRule) -> None:
        self.drop_shortcuts(rule.owner.shortcuts_of(rule))
        if rule.above:
            self._wait_for_packets_that_missed_higher_rules(rule)
        self.write(Op.DELETE, rule.entry)
        self._undo.append((indexes.occupy, rule, rule.position, rule.delegation))
        indexes.vacate(rule)
        self._undo.append((indexes.link, self.placement, rule))
        indexes.unlink(self.placement, rule)

    def add_shortcut(self, shortcut: Shortcut) -> None:
        indexes.file_shortcut(shortcut)
        self._undo.append((indexes.unfile_shortcut, shortcut))
        self.write(Op.INSERT, shortcut.entry)

    def drop_shortcuts(self, shortcuts: Iterable[Shortcut]) -> None:
        for shortcut in list(shortcuts):
            indexes.unfile_shortcut(shortcut)
            self._undo.append((indexes.file_shortcut, shortcut))
            self.write(Op.DELETE, shortcut.entry)

    def drop_all_shortcuts(self) -> None:
        """Capacity comes first."""
        for table in self.placement.real_tables.values():
            self.drop_shortcuts(table.shortcuts.values())

    def relabel(self, rule: PlacedRule, label: int) -> None:
        old = rule.entry
        self._undo.append((indexes.restate, rule, rule.rule, rule.label))
        rule.label = label
        self.write(Op.INSERT, rule.entry)
        self.write(Op.DELETE, old)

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
        owner: Table,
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
        remote = self.placement.tables[route.remote]
        new_id = self.placement.new_delegation_id(remote)
        group = twin.group if twin else group
        delegation = Delegation(
            new_id, owner, remote, route, region, layer, priority, self.placement.period, group
        )
        moving = dict.fromkeys([*rules, *(twin.members if twin else ())], delegation.position)
        self._move(moving, delegation, opening=True, closing=twin)
        return delegation

    def flush(self, owner: Table) -> None:
        """Waits for all of a switch's packets that are on a detour."""
        if owner.layers:
            routes = frozenset(
                delegation.route for delegation in owner.delegations() if delegation.route.hops
            )
            self.steps.append(Flush(owner.switch, routes, len(owner.layers)))

    def write(self, op: Op, entry: Entry) -> None:
        if entry.switch != LOST:
            self.steps.append(Write(op, entry))
            table = self.placement.tables[entry.switch]
            table.used += _SLOTS_TAKEN[op] * table.slots_for(entry)

    def set_intake(self, delegation: Delegation, intake: Intake) -> None:
        self._undo.append((indexes.set_intake, delegation, delegation.intake))
        delegation.intake = intake

    def note_crowding(self, table: Table) -> None:
        self._undo.append((indexes.set_marks, table, table.last_crowded, table.flushed_up_to))
        table.last_crowded = self.placement.period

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
        flush = self._flush_for(positions, closing)
        old_entries: list[RuleEntry] = []
        for rule in rules:
            if positions[rule] == order.FIRST_POSITION:  # without priorities, the keys could clash
                self.drop_shortcuts(rule.owner.shortcuts_of(rule))
            old_entries.append(rule.entry)
            self._undo.append((indexes.occupy, rule, rule.position, rule.delegation))
            indexes.occupy(rule, positions[rule], target)
            self.write(Op.INSERT, rule.entry)
        if opening and target:
            if target.owner.used + target.owner.aggregation_slots > target.owner.capacity and (
                at_home := [e for e in old_entries if not e.delegation]
            ):
                # With no slot to spare, the lowest rule is out of force for one write.
                old_entries.remove(at_home[-1])
                self.write(Op.DELETE, at_home[-1])
            indexes.register(self.placement, target)
            self._undo.append((indexes.deregister, self.placement, target))
            self.write(Op.INSERT, target.entry)
        if closing:
            self.write(Op.DELETE, closing.entry)
            indexes.deregister(self.placement, closing)
            self._undo.append((indexes.register, self.placement, closing))
        if flush:
            self.steps.append(flush)
        elif (opening or rules) and (owner := (target or rules[0]).owner).lookup.has_directory:
            # A packet may be between its lookups: the directory's, and those of the tiers.
            self.steps.append(Flush(owner.switch, frozenset([Route((owner.switch,), ())]), 1))
        for entry in reversed(old_entries):
            self.write(Op.DELETE, entry)

    def _flush_for(
        self, positions: Mapping[PlacedRule, int], closing: Delegation | None
    ) -> Flush | None:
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
            if delegation.route.hops
            if delegation is closing
            or len(owner.layers) > 1
            or any(delegation.region.overlaps(rule.match) for rule in at_risk)
        )
        return Flush(owner.switch, routes, len(owner.layers)) if routes else None

    def _wait_for_packets_that_missed_higher_rules(self, rule: PlacedRule) -> None:
        """A packet that was too early for a higher rule must be too early for this write too."""
        owner = rule.owner
        if any(higher.rule.id > owner.flushed_up_to for higher in rule.above) and any(
            delegation.region.overlaps(rule.match) for delegation in owner.delegations()
        ):
            self.flush(owner)
            newest = self.placement.last_rule_id
            self._undo.append((indexes.set_marks, owner, owner.last_crowded, owner.flushed_up_to))
            owner.flushed_up_to = newest if rule.is_installed else newest - 1
