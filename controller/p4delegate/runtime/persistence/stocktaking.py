"""Turns the journal, and the entries read from switches, into the core's terms.

Tables may be very large. So what is serialised stays so until it is needed, and goes once it is.
"""

import logging
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.core.events import Findings, HomeFindings, MemberFindings, SharedFindings
from p4delegate.model.rule import Rule
from p4delegate.model.writes import HOME_SCOPE, AggregationRule, Stray
from p4delegate.p4runtime.schema import has_notes
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.decoding import decoder_for, stray
from p4delegate.pipeline.tags import tag_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence.journal import Journal, damaged
from p4delegate.runtime.persistence.stored_rules import PackedEntries, Rows, StoredRules
from p4delegate.runtime.slices import SLICE, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork, Notes, Recovering
from p4delegate.runtime.southbound.real_switch import RealSwitch

log = logging.getLogger(__name__)


class Stock:
    """What there is of one table on its suspects."""

    def __init__(
        self, network: LiveNetwork, journal: Journal, table: WovenTable, rules: dict[str, int]
    ) -> None:
        """`rules` says how many each suspect has in the journal."""
        self.table = table
        self.suspects = set(rules)
        self.rules = rules
        self.new_cells = defaultdict[str, set[int]](set)
        """By switch: those that rules have only just been given."""
        self.progress = Recovering(table.visible.name)
        self._network = network
        self._view = network.core.view
        self._journal = journal
        self._rows: dict[str, Rows] = {}
        self._found: dict[str, _Found] = {}
        """For the suspects that are up."""
        self._parsed = defaultdict[str, dict[int, Rule]](dict)

    async def take_rules(self, stored: Mapping[str, StoredRules]) -> None:
        """Takes the suspects' rules from the journal."""
        for name in self.suspects:
            self._rows[name] = (await stored[name].by_table())[self.table.key]

    async def take_entries(
        self, name: str, table: WovenTable, read: dict[int, list[bytes]]
    ) -> None:
        """Takes the table's entries out of what has been read from a suspect, by id."""
        entries = read.pop(table.real.id)
        classes = read[table.classes.id] if table.classes else []
        found = self._found[name] = _Found(read[table.directory.id], classes)
        async for some in in_slices(entries, 2 * SLICE):
            by_scope = defaultdict[int, list[bytes]](list)
            for encoded in some:
                if tag := tag_of(encoded):
                    by_scope[tag.scope].append(encoded)
                else:
                    found.strays.append(stray(name, encoded))
            for scope, its in by_scope.items():
                found.by_scope[scope].extend(its)

    async def findings(self) -> Findings:
        """Returns what the core is to recover from. Rules and entries are parsed as it asks."""
        key = self.table.key
        entries = defaultdict[str, dict[tuple[str, int], _Entries]](dict)
        directories = defaultdict[str, list[AggregationRule]](list)
        for name in self._found:
            real = self._network.switches[name]
            directories[name], groups = self._sort_out(real)
            for scope, its in groups.items():
                entries[its.owner][name, scope] = its
            await self._give_cells(real)
        homes = {
            name: HomeFindings(self._parse_rules(name), directories[name], self._cells_on(name))
            for name in self.suspects
        }
        detours = self._view.detours(key).union(
            e.detour for its in directories.values() for e in its
        )
        void = {each for each in detours if not self._network.writer.permits.are_intact(key, each)}
        found = sum(len(each) for its in entries.values() for each in its.values())
        self.progress.begin("comparing its rules and its entries", sum(self.rules.values()) + found)
        return Findings(homes, entries, void)

    def shared_findings(self) -> SharedFindings:
        """Does the same for a shared table, all of whose members are suspects."""
        members = {name: self._findings_on(name) for name in self._found}
        directories = (entry for each in members.values() for entry in each.directory)
        detours = self._view.detours(self.table.key).union(each.detour for each in directories)
        permits = self._network.writer.permits
        void = {each for each in detours if not permits.are_intact(self.table.key, each)}
        found = sum(len(its) for each in self._found.values() for its in each.by_scope.values())
        self.progress.begin("comparing its rules and its entries", sum(self.rules.values()) + found)
        return SharedFindings(
            {name: self._parse_rules(name) for name in self.suspects}, members, void
        )

    def _findings_on(self, member: str) -> MemberFindings:
        real = self._network.switches[member]
        table = real.program.by_key[self.table.key]
        found = self._found[member]
        decoder = decoder_for(table)
        directory = [decoder.aggregation(member, e, self._view.fabric) for e in found.directory]
        classes = [decoder.meaning(member, each) for each in found.classes]
        strays = found.strays + [each for each in directory + classes if isinstance(each, Stray)]
        for scope in found.by_scope.keys() - {HOME_SCOPE}:
            strays += [stray(member, each) for each in found.by_scope.pop(scope)]
        return MemberFindings(
            _Entries(self, table, member, member, found.by_scope[HOME_SCOPE], strays),
            [each for each in directory if isinstance(each, AggregationRule)],
            dict(each for each in classes if not isinstance(each, Stray)),
            self._cells_on(member),
            real.class_slots[table.real.id],
        )

    def expected(self, owner: str, rule_id: int) -> Rule | None:
        """Returns an acknowledged rule, to compare an entry with.

        A suspect's are known from when the core has taken them until they are first asked for.
        """
        if owner in self.suspects:
            return self._parsed[owner].pop(rule_id, None)
        return self._view.rule(self.table.key, owner, rule_id)

    def has_had_another_cell(self, owner: str, rule_id: int, rule: Rule) -> bool:
        """Returns whether a rule was the owner's under this id, and with another cell than now."""
        rows = self._rows[owner]
        return rule_id in rows and rows.cells[bisect_left(rows.ids, rule_id)] != rule.cell

    def forget(self, owner: str) -> None:
        """Frees what was kept for an owner that has been recovered."""
        self._parsed.pop(owner, None)

    def _sort_out(self, real: RealSwitch) -> tuple[list[AggregationRule], dict[int, "_Entries"]]:
        """Returns a switch's aggregation rules, and its other entries by scope."""
        name = real.name
        table = real.program.by_key[self.table.key]
        found = self._found[name]
        owners = {HOME_SCOPE: name}
        for permit, route in self._network.writer.permits.guests_of_the_dead(real):
            if permit.table_number == table.number and table.key in self._view.tables(route.remote):
                owners[permit.scope] = route.remote
        for scope, its in found.by_scope.items():
            if scope not in owners:
                owners[scope] = self._owner_of(its) or name
        groups = {
            scope: _Entries(self, table, name, owner, found.by_scope[scope])
            for scope, owner in owners.items()
        }
        decode = decoder_for(table).aggregation
        directory = [decode(name, each, self._view.fabric) for each in found.directory]
        groups[HOME_SCOPE].strays.extend(found.strays)
        groups[HOME_SCOPE].strays.extend(each for each in directory if isinstance(each, Stray))
        return [each for each in directory if isinstance(each, AggregationRule)], groups

    def _cells_on(self, name: str) -> int:
        return self._network.switches[name].cells.get(self.table.real.id, 0)

    def _owner_of(self, entries: PackedEntries) -> str | None:
        """Returns the owner of the first entry that is an acknowledged rule's."""
        for tag in filter(None, map(tag_of, entries)):
            owner = next((name for name, rows in self._rows.items() if tag.rule_id in rows), None)
            known = self._view.owner_of(self.table.key, tag.rule_id)
            if owner or (known and known not in self.suspects):
                return owner or known
        return None

    async def _give_cells(self, real: RealSwitch) -> None:
        """Rules from an earlier release, another program or a saved pipeline have none."""
        rows = self._rows[real.name]
        size = self._cells_on(real.name) if self.table.counts_rules else 0
        async for some in in_slices(rows.give_cells(size), 8 * SLICE):
            cells = {rows.ids[position]: rows.cells[position] for position in some}
            with self._journal.transaction():
                self._journal.put_cells(cells)
            self.new_cells[real.name].update(cells.values())
        if size and 0 in self.new_cells[real.name]:
            log.error("%s: %s has more rules than counters", real.name, self.table.visible.name)

    def _parse_rules(self, name: str) -> Iterator[Rule]:
        rows = self._rows[name]
        table = self.table
        for rule_id, encoded, cell in zip(rows.ids, rows.entries.drain(), rows.cells, strict=True):
            try:
                entry = p4r.TableEntry.FromString(encoded)
                match, priority = table.parse_key(entry)
                rule = Rule(rule_id, match, priority, table.parse_action(entry), 0, cell)
            except (DecodeError, P4Error) as error:
                raise damaged(self._journal.path, f"rule {rule_id}: {error}") from None
            if has_notes(entry):
                self._network.notes[rule_id] = Notes.of(entry)
            self._parsed[name][rule_id] = rule
            self.progress.done += 1
            yield rule


@dataclass(frozen=True, slots=True)
class _Found:
    """What one switch holds of the table."""

    directory: list[bytes]
    classes: list[bytes]
    by_scope: dict[int, PackedEntries] = field(default_factory=lambda: defaultdict(PackedEntries))
    strays: list[Stray] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class _Entries:
    """The entries in one scope of one switch. Going through them decodes them, and uses them up."""

    stock: Stock
    table: WovenTable
    switch: str
    owner: str
    encoded: PackedEntries
    strays: list[Stray] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.encoded) + len(self.strays)

    def __contains__(self, item: object) -> bool:
        return item in self.strays

    def __iter__(self) -> Iterator[Rule | Stray]:
        yield from self.strays
        decode = decoder_for(self.table).rule
        for encoded in self.encoded.drain():
            tag = tag_of(encoded)
            assert tag
            self.stock.progress.done += 1
            yield decode(self.switch, encoded, tag, self.stock.expected(self.owner, tag.rule_id))
