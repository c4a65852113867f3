"""Turns the journal, and the entries read from switches, into the core's terms.

Tables may be very large. So what is serialised stays so until it is needed, and goes once it is.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.core.events import Findings, HomeFindings
from p4delegate.model.rule import Rule
from p4delegate.model.writes import HOME_SCOPE, AggregationRule, Stray
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.schema import has_notes
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.decoding import decoder_for, stray
from p4delegate.pipeline.tags import tag_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence.journal import Journal, damaged
from p4delegate.runtime.slices import SLICE, Pacer, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork, Notes, Recovering
from p4delegate.runtime.southbound.real_switch import RealSwitch

Rows = dict[int, tuple[bytes, int]]
"""Rules as the journal has them, by id: each with its entry and its cell."""

log = logging.getLogger(__name__)


async def journalled(journal: Journal, real: RealSwitch) -> dict[str, Rows]:
    """Returns a switch's rules, by table."""
    tables = real.program.tables
    pacer = Pacer()
    by_id = {number: Rows() for number in tables}
    for some in journal.rule_slices(real.name, SLICE):
        for rule_id, encoded, cell in some:
            try:
                by_id[wire.table_id(encoded)][rule_id] = encoded, int(cell)
            except (AttributeError, KeyError, TypeError, ValueError):
                raise damaged(journal.path, f"rule {rule_id} is for no table") from None
        await pacer.pause()
    return {tables[number].key: rows for number, rows in by_id.items()}


class Stock:
    """What there is of one table on its suspects."""

    def __init__(
        self, network: LiveNetwork, journal: Journal, table: WovenTable, rows: dict[str, Rows]
    ) -> None:
        """`rows` has every suspect."""
        self.table = table
        self.suspects = set(rows)
        self.rules = {name: len(its) for name, its in rows.items()}
        self.found: dict[str, dict[int, list[bytes]]] = {}
        """The real entries of the suspects that are up, by the id of their table."""
        self.new_cells = defaultdict[str, set[int]](set)
        """By switch: those that rules have only just been given."""
        self.progress = Recovering(table.visible.name)
        self._network = network
        self._view = network.core.view
        self._journal = journal
        self._rows = rows
        self._parsed = defaultdict[str, dict[int, Rule]](dict)

    async def findings(self) -> Findings:
        """Returns what the core is to recover from. Rules and entries are parsed as it asks."""
        key = self.table.key
        entries = defaultdict[str, dict[tuple[str, int], _Entries]](dict)
        directories = defaultdict[str, list[AggregationRule]](list)
        for name in self.found:
            real = self._network.switches[name]
            directories[name], groups = await self._sort_out(real)
            for scope, its in groups.items():
                entries[its.owner][name, scope] = its
            self._give_cells(real)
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

    def expected(self, owner: str, rule_id: int) -> Rule | None:
        """Returns an acknowledged rule. A suspect's are known once the core has taken them."""
        if owner in self.suspects:
            return self._parsed[owner].get(rule_id)
        return self._view.rule(self.table.key, owner, rule_id)

    def forget(self, owner: str) -> None:
        """Frees what was kept for an owner that has been recovered."""
        self._parsed.pop(owner, None)

    async def _sort_out(
        self, real: RealSwitch
    ) -> tuple[list[AggregationRule], dict[int, "_Entries"]]:
        """Returns a switch's aggregation rules, and its other entries by scope."""
        name = real.name
        table = real.program.by_key[self.table.key]
        groups = {HOME_SCOPE: _Entries(self, table, name, name)}
        for permit, route in self._network.writer.permits.guests_of_the_dead(real):
            if permit.table_number == table.number and table.key in self._view.tables(route.remote):
                groups[permit.scope] = _Entries(self, table, name, route.remote)
        by_scope = defaultdict[int, list[bytes]](list)
        async for some in in_slices(self.found[name].pop(table.real.id), 8 * SLICE):
            for encoded in some:
                if tag := tag_of(encoded):
                    by_scope[tag.scope].append(encoded)
                else:
                    groups[HOME_SCOPE].strays.append(stray(name, encoded))
        for scope, its in by_scope.items():
            if scope not in groups:
                groups[scope] = _Entries(self, table, name, self._owner_of(its) or name)
            groups[scope].encoded.extend(its)
        decode = decoder_for(table).aggregation
        found = [
            decode(name, e, self._view.fabric) for e in self.found[name].pop(table.directory.id)
        ]
        groups[HOME_SCOPE].strays.extend(each for each in found if isinstance(each, Stray))
        return [each for each in found if isinstance(each, AggregationRule)], groups

    def _cells_on(self, name: str) -> int:
        return self._network.switches[name].cells.get(self.table.real.id, 0)

    def _owner_of(self, entries: list[bytes]) -> str | None:
        """Returns the owner of the first entry that is an acknowledged rule's."""
        for tag in filter(None, map(tag_of, entries)):
            owner = next((name for name, rows in self._rows.items() if tag.rule_id in rows), None)
            known = self._view.owner_of(self.table.key, tag.rule_id)
            if owner or (known and known not in self.suspects):
                return owner or known
        return None

    def _give_cells(self, real: RealSwitch) -> None:
        """Rules from an earlier release, another program or a saved pipeline have none."""
        rows = self._rows[real.name]
        size = self._cells_on(real.name) if self.table.counts_rules else 0
        taken = set[int]()
        lacking = []
        for rule_id, (_, cell) in rows.items():
            if 0 < cell < size and cell not in taken:
                taken.add(cell)
            elif cell or size:
                lacking.append(rule_id)
        free = (cell for cell in range(1, size) if cell not in taken)
        cells = {rule_id: next(free, 0) for rule_id in lacking}
        if size and 0 in cells.values():
            log.error("%s: %s has more rules than counters", real.name, self.table.visible.name)
        if cells:
            with self._journal.transaction():
                self._journal.put_cells(cells)
        rows |= {rule_id: (rows[rule_id][0], cell) for rule_id, cell in cells.items()}
        self.new_cells[real.name].update(cells.values())

    def _parse_rules(self, name: str) -> Iterator[Rule]:
        rows = self._rows[name]
        table = self.table
        for rule_id in list(rows):
            encoded, cell = rows.pop(rule_id)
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
        rows.clear()


@dataclass(frozen=True, slots=True)
class _Entries:
    """The entries in one scope of one switch. Going through them decodes them, and uses them up."""

    stock: Stock
    table: WovenTable
    switch: str
    owner: str
    encoded: list[bytes] = field(default_factory=list)
    strays: list[Stray] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.encoded) + len(self.strays)

    def __contains__(self, item: object) -> bool:
        return item in self.strays

    def __iter__(self) -> Iterator[Rule | Stray]:
        yield from self.strays
        decode = decoder_for(self.table).rule
        while self.encoded:
            tag = tag_of(encoded := self.encoded.pop())
            assert tag
            self.stock.progress.done += 1
            yield decode(self.switch, encoded, tag, self.stock.expected(self.owner, tag.rule_id))
