"""Carries out one member's writes to a shared table.

A write changes only that member's part in some entries. New entries are placed at once, since they
may be refused. The others get their new classes together, at the end of the batch.
"""

from collections.abc import Iterable

from p4delegate.core.placing.admission import Refusal
from p4delegate.core.sharing.change import SharedChange
from p4delegate.core.sharing.state import Member
from p4delegate.core.sharing.union import Parts, choices_of, members_in
from p4delegate.core.state.ranks import Level
from p4delegate.core.updates import Update, Updater
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.model.sharing import entry_id_of, only_for, rule_id_for
from p4delegate.model.writes import Op


class SharedUpdater(Updater):
    """Carries out one batch of one member."""

    def __init__(self, change: SharedChange, member: Member, last_rule_id: int) -> None:
        super().__init__(change, member.shared, last_rule_id)
        change.writer = member
        self._shared_change = change
        self._member = member
        self._shared = member.shared
        self._union = member.shared.union
        self._position = self._union.position[member.switch]
        self._changed: dict[int, None] = {}
        """The entries whose parts have changed since they were written."""
        self._abandoned: dict[int, Rule] = {}
        """The entries that are to go, each with the last rule that it stood for."""
        self._left_cells = set(member.left_cells.items)

    def carry_out(self, updates: Iterable[Update]) -> list[Rule | Refusal]:
        """Returns the member's rule that each update has written. Stops at one that must wait."""
        results = []
        for update in updates:
            if (result := self._update(update)) is None:
                break
            results.append(result)
        self._write_entries()
        return results

    def _update(self, update: Update) -> Rule | Refusal | None:
        op, match, priority, action, _ = update
        rule_id = self._member.index.find(match, priority)
        if op is Op.INSERT and action:
            return Refusal.EXISTS if rule_id else self._add(match, priority, action)
        if rule_id is None:
            return Refusal.MISSING
        rule = self._member.rule(rule_id)
        if op is Op.DELETE:
            return self._leave(rule)
        return self._take_part(rule._replace(action=action)) if action else rule

    def _add(self, match: Match, priority: int, action: Action) -> Rule | Refusal | None:
        member = self._member
        if member.is_out_of_reach:
            return Refusal.NO_ROOM
        if self._abandoned:
            self._write_entries()
        entry_id = self._union.entry_to_join(member.switch, member.index, match, priority)
        if entry_id is None:
            return self._add_entry(match, priority, action)
        cell = self._shared.rule(entry_id).cell
        if cell in self._left_cells:
            return None
        rule_id = rule_id_for(entry_id, member.number)
        return self._take_part(Rule(rule_id, match, priority, action, 0, cell))

    def _add_entry(self, match: Match, priority: int, action: Action) -> Rule | Refusal | None:
        shorter, beneath = self._relatives(match, priority)
        rule_id = rule_id_for(self.last_rule_id + 1, self._member.number)
        rule = Rule(rule_id, match, priority, action)
        parts = self._with_part(self._union.inherited(shorter), rule)
        if not self._has_classes_for(beneath, rule, parts):
            return self._lack_of_classes()
        classes = self._shared.classes
        self._shared_change.drop_copies_on_full_tables()
        stored = self._stored_match(match, parts)
        entry = self._insert(stored, priority, classes.action_for(choices_of(parts)), None)
        if not isinstance(entry, Rule):
            return entry
        classes.use(choices_of(parts))
        self._shared.usage.add_new(1)
        self._shared.writes += 1
        parts[self._position] = rule = rule._replace(cell=entry.cell)
        self._union.add(entry.id, match, priority, parts)
        self._set_parts(beneath, rule)
        self._file(rule)
        return rule

    def _take_part(self, rule: Rule) -> Rule | Refusal | None:
        """Makes a new or modified rule the member's part in its entry, and in those beneath."""
        _, beneath = self._relatives(rule.match, rule.priority)
        entries = [entry_id_of(rule.id), *beneath]
        if not self._has_classes_for(entries, rule):
            return self._lack_of_classes()
        self._set_parts(entries, rule)
        self._file(rule)
        return rule

    def _leave(self, rule: Rule) -> Rule | Refusal | None:
        shorter, beneath = self._relatives(rule.match, rule.priority)
        heir = self._union.inherited(shorter)[self._position]
        entry_id = entry_id_of(rule.id)
        parts = self._with_part(self._union.parts[entry_id], None)
        stays = any(part and entry_id_of(part.id) == entry_id for part in parts)
        if not self._has_classes_for([entry_id] * stays + beneath, heir, is_for_a_delete=True):
            return self._lack_of_classes()
        self._set_parts([entry_id, *beneath], heir)
        del self._member.own[rule.id]
        self._member.index.remove(rule)
        if not stays:
            self._abandoned[entry_id] = rule
        elif rule.cell:
            self._member.left_cells.items.append(rule.cell)
            self._left_cells.add(rule.cell)
        return rule

    def _relatives(self, match: Match, priority: int) -> tuple[list[Rule], list[int]]:
        """Returns the entries that contain a prefix, and those in which it is the member's part."""
        if not self._policy.has_prefixes:
            return [], []
        shared = self._shared
        near = [shared.rule(each) for each in set(shared.index.overlapping(match))]
        longer = (entry for entry in near if entry.priority > priority)
        beneath = self._union.falling_back_on(self._member.switch, priority, longer)
        return [entry for entry in near if entry.priority < priority], beneath

    def _has_classes_for(
        self, entries: list[int], part: Rule | None, *others: Parts, is_for_a_delete: bool = False
    ) -> bool:
        """Returns whether there is room for the classes that a new part makes in some entries."""
        classes = self._shared.classes
        at_most = len(self._changed) + len(entries) + len(others)
        if at_most <= classes.free(is_for_a_delete=is_for_a_delete):
            return True
        self._write_entries()
        present = (self._union.parts[each] for each in entries if each in self._union.parts)
        wanted = [*(self._with_part(parts, part) for parts in present), *others]
        new = classes.count_new(map(choices_of, wanted))
        return new <= classes.free(is_for_a_delete=is_for_a_delete)

    def _lack_of_classes(self) -> Refusal | None:
        return None if self._shared.classes.unused.items else Refusal.NO_CLASS

    def _with_part(self, parts: Parts, part: Rule | None) -> Parts:
        return [*parts[: self._position], part, *parts[self._position + 1 :]]

    def _set_parts(self, entries: list[int], part: Rule | None) -> None:
        for entry_id in entries:
            if parts := self._union.parts.get(entry_id):  # else it was abandoned, and has gone
                parts[self._position] = part
                self._changed[entry_id] = None

    def _file(self, rule: Rule) -> None:
        if rule.id not in self._member.own:
            self._member.index.add(rule)
        self._member.own[rule.id] = rule

    def _stored_match(self, match: Match, parts: Parts) -> Match:
        if not self._policy.has_priorities:
            return match
        return only_for(match, members_in(parts), self._shared.pool.members_field)

    def _write_entries(self) -> None:
        """Gives the changed entries their classes and members, and deletes the abandoned ones."""
        shared = self._shared
        changes = []
        for entry_id in (each for each in self._changed if each not in self._abandoned):
            old = shared.rule(entry_id)
            parts = self._union.parts[entry_id]
            match = self._stored_match(old.match, parts)
            new = old._replace(match=match, action=shared.classes.use(choices_of(parts)))
            shared.classes.give_up(old.action)
            if new != old:
                changes.append((old, new))
        for old, new in changes:
            self._drop_shortcuts_of(old)
            if new.match != old.match:
                self._drop_shortcuts_under(new)
        if replacements := [(old, new) for old, new in changes if new.match != old.match]:
            self._admission.cancel_moves()
            self._shared_change.replace(replacements)
        for new in (new for old, new in changes if new.match == old.match):
            self._change.modify(shared, new)
        if changes:
            self._change.end_round()  # the batch may come back to these entries
        self._changed.clear()
        self._delete_abandoned_entries()

    def _delete_abandoned_entries(self) -> None:
        shared = self._shared
        for entry_id, rule in self._abandoned.items():
            entry = shared.rule(entry_id)
            self._delete(entry)
            shared.classes.give_up(entry.action)
            self._union.remove(entry_id, rule.match, rule.priority)
        shared.writes += len(self._abandoned)
        self._abandoned.clear()

    def _ties(self, match: Match, priority: int) -> Iterable[int]:
        """An entry is filed anew when its members change, so the index has lost their order."""
        return sorted(super()._ties(match, priority), reverse=True)

    def _rerank(self, levels: list[tuple[Level, int]]) -> None:
        """New ranks concern every member's packets, and so must be seen before any next write."""
        self._change.wait(self._shared)
        self._shared_change.writer = None
        super()._rerank(levels)
        self._change.wait(self._shared)
        self._shared_change.writer = self._member
