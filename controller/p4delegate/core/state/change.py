"""A change to the placement: it writes down its own steps, and can be taken back.

The placement changes at once, but writes are put off for as long as the real tables have room. So
the moves of a whole batch share their calls and their flush, and a new rule is written only once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from p4delegate.core.state import indexes
from p4delegate.core.state.moves import Departure, breaking, flush_between, making
from p4delegate.core.state.overlaps.queries import BEYOND_ALL, Bounds
from p4delegate.core.state.placement import (
    Delegation,
    Intake,
    PlacedRule,
    Placement,
    Shortcut,
    Table,
)
from p4delegate.model import order
from p4delegate.model.fabric import LOST, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Entry, Flush, LooseWrite, Op, Step, Write

Savepoint = tuple[int, int]
_SLOTS_TAKEN = {Op.INSERT: 1, Op.MODIFY: 0, Op.DELETE: -1}


class Change:
    """Each method keeps forwarding exact at every step, provided that its result is exact."""

    __slots__ = "_arriving", "_is_a_batch", "_leaving", "_moving", "_steps", "_undo", "placement"

    def __init__(self, placement: Placement, *, is_a_batch: bool = False) -> None:
        """The new rules of a batch may take effect in any order, as P4Runtime allows."""
        self.placement = placement
        self._is_a_batch = is_a_batch
        self._steps: list[Step] = []
        self._undo: list[tuple[Any, ...]] = []
        """Functions, each with its arguments."""
        self._arriving: dict[PlacedRule, int] = {}
        """New rules that are not written yet, each with the id of the youngest rule above it."""
        self._moving: dict[PlacedRule, Departure] = {}
        self._leaving: dict[str, int] = {}
        """By switch: the entries that those rules have yet to give up."""

    def finish(self) -> list[Step]:
        self._write_new_rules()
        return self._steps

    def savepoint(self) -> Savepoint:
        return len(self._steps), len(self._undo)

    def roll_back(self, savepoint: Savepoint = (0, 0)) -> None:
        steps, undos = savepoint
        del self._steps[steps:]
        while len(self._undo) > undos:
            function, *arguments = self._undo.pop()
            function(*arguments)
        self._leaving = Counter(each.entry.switch for each in self._moving.values())

    def enlist(self, rule: PlacedRule) -> Bounds:
        """Makes a new rule known. It has no entry until it is installed."""
        if rule.owner.shortcuts:
            near = rule.owner.shortcut_index.overlapping(rule.match)
            self.drop_shortcuts(each for each in near if each.loses_to(rule))
        self._undo.append((indexes.unlink, self.placement, rule))
        return indexes.link(self.placement, rule)

    def install(
        self,
        rule: PlacedRule,
        position: int,
        delegation: Delegation | None,
        bounds: Bounds | None = None,
    ) -> None:
        indexes.occupy(rule, position, delegation)
        rule.holder.used += 1
        self._arriving[rule] = (bounds or rule.bounds()).newest
        self._undo.append((self._uninstall, rule))
        if not self._is_a_batch:
            self._write_new_rules()

    def modify(self, rule: PlacedRule, action: Action) -> None:
        self._prepare_to_alter(rule)
        self._undo.append((indexes.restate, rule, rule.rule, rule.label))
        rule.rule = rule.rule._replace(action=action)
        self.write(Op.MODIFY, rule.entry)

    def remove(self, rule: PlacedRule) -> None:
        self._prepare_to_alter(rule)
        self.write(Op.DELETE, rule.entry)
        self.placement.removals += 1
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
        for switch, table in self.placement.real_tables.items():
            if switch not in self.placement.network.obstacles.busy:
                self.drop_shortcuts(table.shortcuts.values())

    def relabel(self, rule: PlacedRule, label: int) -> None:
        if is_written := rule.is_installed and rule not in self._arriving:
            self._write_moves()
        old = rule.entry
        self._undo.append((indexes.restate, rule, rule.rule, rule.label))
        indexes.restate(rule, rule.rule, label)
        if is_written:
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
        self._move(moving, delegation, opening=delegation, closing=twin)
        return delegation

    def flush(self, owner: Table) -> None:
        """Waits for all of a switch's packets that are on a detour."""
        if owner.layers:
            routes = frozenset(each.route for each in owner.delegations() if each.route.hops)
            self._steps.append(Flush(owner.switch, routes, len(owner.layers)))
            oldest_unwritten = next((r.id for r in self._arriving), self.placement.last_rule_id)
            self._set_flushed(owner, oldest_unwritten - 1, BEYOND_ALL)

    def wait(self, flush: Flush) -> None:
        self._steps.append(flush)

    def write(self, op: Op, entry: Entry) -> None:
        self._write_moves()
        if entry.switch != LOST:
            self._steps.append(Write(op, entry))
        table = self.placement.tables[entry.switch]
        self._count(table, _SLOTS_TAKEN[op] * table.slots_for(entry))

    def set_intake(self, delegation: Delegation, intake: Intake) -> None:
        self._undo.append((indexes.set_intake, delegation, delegation.intake))
        delegation.intake = intake

    def note_crowding(self, table: Table) -> None:
        self._undo.append((indexes.set_crowded, table, table.last_crowded))
        table.last_crowded = self.placement.period

    def _uninstall(self, rule: PlacedRule) -> None:
        del self._arriving[rule]
        rule.holder.used -= 1
        indexes.vacate(rule)

    def _count(self, table: Table, slots: int) -> None:
        table.used += slots
        self._undo.append((indexes.add_used, table, -slots))

    def _set_flushed(self, owner: Table, up_to: int, first_unflushed: int) -> None:
        self._undo.append((indexes.set_flushed, owner, owner.flushed_up_to, owner.first_unflushed))
        indexes.set_flushed(owner, up_to, first_unflushed)

    def _prepare_to_alter(self, rule: PlacedRule) -> None:
        """A packet that was too early for a higher rule must be too early for this write too."""
        owner = rule.owner
        self._write_new_rules()
        self.drop_shortcuts(owner.shortcuts_of(rule))
        if (
            owner.first_unflushed < BEYOND_ALL
            and rule.bounds().newest > owner.flushed_up_to
            and any(delegation.region.overlaps(rule.match) for delegation in owner.delegations())
        ):
            self.flush(owner)

    def _write_new_rules(self) -> None:
        self._write_moves()
        if not (arriving := self._arriving):
            return
        owner = next(iter(arriving)).owner
        if owner.layers and any(
            newest > owner.flushed_up_to and rule.position > owner.first_unflushed
            for rule, newest in arriving.items()
        ):
            self.flush(owner)  # of packets that were too early for a higher rule in front
        if (first := min([rule.position for rule in arriving])) < owner.first_unflushed:
            self._set_flushed(owner, owner.flushed_up_to, first)
        kind, entries = LooseWrite if self._is_a_batch else Write, [r.entry for r in arriving]
        self._steps += [kind(Op.INSERT, entry) for entry in entries if entry.switch != LOST]
        self._undo.append((setattr, self, "_arriving", arriving))
        self._arriving = {}

    def _move(
        self,
        positions: Mapping[PlacedRule, int],
        target: Delegation | None,
        *,
        opening: Delegation | None = None,
        closing: Delegation | None = None,
    ) -> None:
        for rule, position in positions.items():
            if position == order.FIRST_POSITION:  # without priorities, the keys could clash
                self.drop_shortcuts(rule.owner.shortcuts_of(rule))
        if positions:
            holder = target.remote if target else next(iter(positions)).owner
            if opening or closing or self._really_used(holder) + len(positions) > holder.capacity:
                self._write_moves()
            for rule, position in positions.items():
                if rule not in self._arriving and rule not in self._moving:
                    self._note_departure(rule)
                self._undo.append((indexes.relocate, rule, rule.position, rule.delegation))
                indexes.relocate(rule, position, target)
        elif opening or closing:
            self._write_moves()
        if delegation := opening or closing:
            self._carry_out(delegation.owner, self._take_moves(), opening, closing)

    def _really_used(self, table: Table) -> int:
        return table.used + self._leaving.get(table.switch, 0)

    def _note_departure(self, rule: PlacedRule) -> None:
        self._moving[rule] = departure = Departure(rule, rule.entry, rule.position)
        self._leaving[departure.entry.switch] = self._leaving.get(departure.entry.switch, 0) + 1
        self._undo.append((self._moving.pop, rule))

    def _take_moves(self) -> list[Departure]:
        moving, self._moving, self._leaving = self._moving, {}, {}
        self._undo.append((setattr, self, "_moving", moving))
        return [
            each
            for rule, each in moving.items()
            if rule.position != each.position or rule.entry != each.entry
        ]

    def _write_moves(self) -> None:
        if self._moving:
            by_owner = defaultdict(list)
            for each in self._take_moves():
                by_owner[each.rule.owner].append(each)
            for owner, moves in by_owner.items():
                self._carry_out(owner, moves)

    def _carry_out(
        self,
        owner: Table,
        moves: list[Departure],
        opening: Delegation | None = None,
        closing: Delegation | None = None,
    ) -> None:
        sunk = [each.rule.position for each in moves if each.sinks and each.rule.overlaps_others]
        if max(sunk, default=0) > owner.first_unflushed:
            self.flush(owner)  # as for a new rule there
        flush = flush_between(owner, moves, closing)
        self._steps += making(moves, flush)
        if opening:
            at_home = [each for each in moves if not each.entry.delegation]
            if at_home and owner.used + len(at_home) + owner.aggregation_slots > owner.capacity:
                # With no slot to spare, the lowest rule is out of force for one write.
                moves.remove(lowest := min(at_home, key=lambda each: each.rule.rank))
                self._steps += breaking([lowest])
            indexes.register(self.placement, opening)
            self._undo.append((indexes.deregister, self.placement, opening))
            self.write(Op.INSERT, opening.entry)
        if closing:
            self.write(Op.DELETE, closing.entry)
            indexes.deregister(self.placement, closing)
            self._undo.append((indexes.register, self.placement, closing))
        self._steps += [flush] if flush else []
        self._steps += breaking(moves)
