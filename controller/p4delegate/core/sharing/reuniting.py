"""Builds the union of a shared table's rules again, from the journal.

The id of a member's rule names its entry, so the entries come out as they were. A member whose ids
do not fit, as when the table has only just been shared, gets new ones for all its rules.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping

from p4delegate.core.sharing.state import Member, SharedOwner
from p4delegate.core.sharing.union import choices_of, members_in
from p4delegate.core.state.cells import Cells
from p4delegate.core.state.rule_index import RuleIndex
from p4delegate.model.rule import Rule
from p4delegate.model.sharing import entry_id_of, only_for, rule_id_for


class Reunion:
    """Fills a new owner's members, union and classes. It places nothing."""

    def __init__(self, shared: SharedOwner, new_id: Callable[[], int]) -> None:
        self.entries: dict[int, Rule] = {}
        """By rising id, once `build` has ended. They have no ranks yet."""
        self.renumbered: dict[int, Rule] = {}
        """The members' rules that have got new ids and cells, by their former ids."""
        self._shared = shared
        self._policy = shared.pool.policy
        self._new_id = new_id
        self._cells: set[int] = set()

    def build(self, rules: Mapping[str, Iterable[Rule]], blank: Container[str]) -> Iterator[None]:
        """Takes each member's rules, the oldest first. Yields after each step of the work.

        The members that are `blank` have counted nothing, so new cells cost them the least.
        """
        listed: dict[Member, list[Rule]] = {}
        for name, member in self._shared.members.items():
            listed[member] = []
            for rule in rules[name]:
                listed[member].append(rule)
                yield
        misfits = []
        # Of the others, a member that has long been out of the config is the one to give way.
        newest = {member: its[-1].id if its else 0 for member, its in listed.items()}
        for member in sorted(listed, key=lambda each: (each.switch in blank, -newest[each])):
            if not self._do_ids_fit(member, listed[member]):
                misfits.append(member)
                continue
            for rule in listed[member]:
                self._file(member, rule)
                yield
        cells = Cells(self._shared.cells.size, self._cells)
        for member in misfits:
            for rule in listed[member]:
                self.renumbered[rule.id] = self._renumber(member, rule, cells)
                self._file(member, self.renumbered[rule.id])
                yield
        self.entries = dict(sorted(self.entries.items()))
        yield from self._inherit()
        yield from self._give_classes()

    def _do_ids_fit(self, member: Member, rules: list[Rule]) -> bool:
        size = self._shared.cells.size
        for rule in rules:
            entry_id = entry_id_of(rule.id)
            if entry_id <= 0 or rule.id != rule_id_for(entry_id, member.number):
                return False
            if not (0 < rule.cell < size if self._policy.counts_rules else rule.cell == 0):
                return False
            if entry := self.entries.get(entry_id):
                if (entry.match, entry.priority, entry.cell) != (
                    rule.match,
                    rule.priority,
                    rule.cell,
                ):
                    return False
            elif (rule.cell and rule.cell in self._cells) or self._is_taken(rule):
                return False
        return True

    def _is_taken(self, rule: Rule) -> bool:
        """Only with priorities may two entries have one key."""
        has_key = self._shared.union.has_key(rule.match, rule.priority)
        return has_key and not self._policy.has_priorities

    def _renumber(self, member: Member, rule: Rule, cells: Cells) -> Rule:
        union = self._shared.union
        entry_id = union.entry_to_join(member.switch, member.index, rule.match, rule.priority)
        if entry_id:
            cell = self.entries[entry_id].cell
        else:
            cell = cells.take() if self._policy.counts_rules else 0
        return rule._replace(id=rule_id_for(entry_id or self._new_id(), member.number), cell=cell)

    def _file(self, member: Member, rule: Rule) -> None:
        union = self._shared.union
        entry_id = entry_id_of(rule.id)
        if entry_id not in self.entries:
            self.entries[entry_id] = rule._replace(id=entry_id)
            self._cells.add(rule.cell)
            union.add(entry_id, rule.match, rule.priority, [None] * len(union.position))
        union.parts[entry_id][union.position[member.switch]] = member.own[rule.id] = rule
        member.index.add(rule)

    def _inherit(self) -> Iterator[None]:
        """Gives a member that lacks a prefix its part in the next shorter one."""
        if not self._policy.has_prefixes:
            return
        union = self._shared.union
        index = RuleIndex()
        for entry in self.entries.values():
            index.add(entry)
        for entry in sorted(self.entries.values(), key=lambda each: each.priority):
            if None in (parts := union.parts[entry.id]):
                near = map(self.entries.__getitem__, index.overlapping(entry.match))
                inherited = union.inherited(e for e in near if e.priority < entry.priority)
                parts[:] = [own or other for own, other in zip(parts, inherited, strict=True)]
            yield

    def _give_classes(self) -> Iterator[None]:
        shared = self._shared
        for entry_id, entry in self.entries.items():
            parts = shared.union.parts[entry_id]
            match = entry.match
            if self._policy.has_priorities:
                match = only_for(match, members_in(parts), shared.pool.members_field)
            action = shared.classes.use(choices_of(parts))
            self.entries[entry_id] = entry._replace(match=match, action=action, rank=0)
            yield
        shared.classes.unwritten.clear()  # the recovery compares them with each switch's
