"""Keeps what an application has written with its rules, apart from their entries.

That is the rules' rows in the journal, their counts and meter settings in the home switch's cells,
and the notes that no switch gets to see.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from finsy.proto import p4i, p4r

from p4delegate.core.events import Outcome
from p4delegate.model.rule import Rule
from p4delegate.model.writes import Op
from p4delegate.p4runtime.schema import has_notes
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.northbound.choices import Choices
from p4delegate.runtime.northbound.direct_meters import DirectMeters
from p4delegate.runtime.northbound.entry_parser import Request
from p4delegate.runtime.northbound.table_reads import TableReads
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.cells import CellWatch
from p4delegate.runtime.southbound.network import LiveNetwork, Notes
from p4delegate.runtime.southbound.writer import Promise

Accepted = Sequence[tuple[Request, Rule]]
"""The requests that the core has carried out, each with its rule."""
_OTHER_UNIT = {p4i.CounterSpec.BYTES: "packet_count", p4i.CounterSpec.PACKETS: "byte_count"}


@dataclass(frozen=True, slots=True)
class RuleKeeper:
    """Does this for one table of one switch."""

    network: LiveNetwork
    journal: Journal
    switch: str
    woven: WovenTable
    reads: TableReads
    meters: DirectMeters | None
    choices: Choices | None

    async def set_cells(self, entries: Sequence[tuple[Rule, p4r.TableEntry]]) -> None:
        """Writes the counts and meter settings that come with entries. A rule's last ones count."""
        if counts := {r: e.counter_data for r, e in entries if e.HasField("counter_data")}:
            await self.set_counts(counts)
        configs = {r.cell: e.meter_config for r, e in entries if e.HasField("meter_config")}
        if self.meters and configs:
            await self.meters.set(configs)

    async def set_counts(self, counts: Mapping[Rule, p4r.CounterData]) -> None:
        """Sets some rules' direct counters. As on BMv2, a count in another unit stays as it is."""
        real = self.network.switches[self.switch]
        by_cell = {rule.cell: its for rule, its in counts.items()}
        kept = _OTHER_UNIT.get(self.woven.visible.counter_unit)
        # With idle timeouts, the hits since the last reading would otherwise be lost.
        if kept or self.woven.visible.has_idle_timeout:
            present = await self._cells.read(real, self.woven, counts)
            if kept:
                by_cell = {n: _keeping(kept, present[n], its) for n, its in by_cell.items()}
        await self._cells.write(real, self.woven, by_cell)

    def record(self, accepted: Accepted) -> None:
        """Writes the journal's rows, within a transaction.

        In a shared table, a rule that is deleted and inserted again may get its former id back.
        """
        rows = []
        gone = set()
        delete = Op.DELETE
        for request, rule in accepted:
            if request.update.op is delete:
                gone.add(rule.id)
                continue
            if gone:
                gone.discard(rule.id)
            if request.entry is None:
                rows.append((rule.id, self.switch, request.encoded, rule.cell))
            else:
                rows.append((rule.id, self.switch, self._stored(request.entry, rule), rule.cell))
        self.journal.put_rules(rows)
        if gone:
            self.journal.delete_rules(gone)
        if self.meters:
            self._record_meters(self.meters, accepted)

    def remember(self, accepted: Accepted) -> None:
        """Updates what the controller has in its memory, once the rows are on the disk."""
        if self.woven.counts_rules:
            self._cells.open([rule for each, rule in accepted if each.update.op is Op.INSERT])
            if gone := [rule.cell for each, rule in accepted if each.update.op is Op.DELETE]:
                self._cells.close(gone)
        notes = self.network.notes
        for request, rule in accepted:
            if request.entry is not None and has_notes(request.entry):
                notes[rule.id] = Notes.of(request.entry)
                self._cells.set_timeout(rule, request.entry.idle_timeout_ns)
            elif notes and rule.id in notes:
                del notes[rule.id]
                self._cells.set_timeout(rule, 0)
        if self.choices:
            for (update, _, entry), _ in accepted:
                if entry is None or update.action:
                    key = update.match, update.priority
                    self.choices.use(key, None if entry is None else entry.action)

    @property
    def _cells(self) -> CellWatch:
        return self.network.cells.of(self.woven.key, self.switch)

    def _stored(self, entry: p4r.TableEntry, rule: Rule) -> bytes:
        """Completes an entry that keeps its action. A meter's setting has a row of its own."""
        stored = p4r.TableEntry()
        stored.CopyFrom(entry)
        stored.ClearField("meter_config")
        if not stored.HasField("action"):
            self.reads.fill_action(stored, rule.action)
        return stored.SerializeToString()

    def _record_meters(self, meters: DirectMeters, accepted: Accepted) -> None:
        for (update, _, entry), rule in accepted:
            if update.op is Op.DELETE:
                meters.record(rule, None)
            elif entry is not None and entry.HasField("meter_config"):
                meters.record(rule, entry.meter_config)


class BatchPromise(Promise):
    """Keeps the rules of one batch. After a failure, the batch may get another outcome."""

    def __init__(self, keeper: RuleKeeper, requests: Sequence[Request]) -> None:
        self._keeper = keeper
        self._requests = requests
        self._accepted: Accepted = ()
        self._drafts = contextlib.ExitStack()
        self._commit_draft: Callable[[], bool] | None = None

    async def prepare(self, outcome: Outcome) -> None:
        """Sets the rules' cells, ahead of their entries."""
        pairs = zip(self._requests, outcome.results, strict=False)
        self._accepted = [(request, rule) for request, rule in pairs if isinstance(rule, Rule)]
        self._commit_draft = None
        if self._keeper.woven.counts_rules:
            entries = [(r, each.entry) for each, r in self._accepted if each.entry is not None]
            await self._keeper.set_cells(entries)

    def draft(self, outcome: Outcome) -> None:
        """Writes the journal's rows, but does not commit them."""
        if self._accepted:
            recording = partial(self._keeper.record, self._accepted)
            self._commit_draft = self._drafts.enter_context(
                self._keeper.journal.drafting(recording)
            )

    def commit(self, outcome: Outcome) -> None:
        """Returns once the rules are on the disk."""
        if not (outcome.results and self._accepted):
            return
        if not (self._commit_draft and self._commit_draft()):
            with self._keeper.journal.promising():
                self._keeper.record(self._accepted)
        self._keeper.remember(self._accepted)

    def close(self) -> None:
        """Undoes a draft that was not committed."""
        self._drafts.close()


def _keeping(field: str, present: p4r.CounterData, written: p4r.CounterData) -> p4r.CounterData:
    """Returns the written counts, with one field as it is at present."""
    counts = p4r.CounterData(packet_count=written.packet_count, byte_count=written.byte_count)
    setattr(counts, field, getattr(present, field))
    return counts
