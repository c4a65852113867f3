"""Makes the real switches agree with the journal, whatever state they are in."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Mapping

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.core.core import Core
from p4delegate.core.script import Entry, RuleEntry, Stray
from p4delegate.model.rule import Rule
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.adoption import adoptable
from p4delegate.runtime.decoding import EntryDecoder
from p4delegate.runtime.entities import Entities
from p4delegate.runtime.journal import Journal, damaged
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.links import LinkWatch
from p4delegate.runtime.program import Program
from p4delegate.runtime.southbound import DetourError, RealSwitch, SwitchError
from p4delegate.runtime.writer import Writer

_STRIKES = 3  # failed attempts in a row, after which a switch counts as down
_SHRUNK_FOR_S = 60  # then a table that was full too early is tried at its full size again

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(
        self,
        program: Program,
        core: Core,
        switches: Mapping[str, RealSwitch],
        writer: Writer,
        journal: Journal,
        ledger: Ledger,
        links: LinkWatch,
    ) -> None:
        self.decoder = EntryDecoder(program, core.placement.reach.fabric)
        self.defaults: dict[str, p4r.TableEntry] = {}
        """What each real switch's default entry has to be, as the switch words it."""
        self._program = program
        self._core = core
        self._switches = switches
        self._writer = writer
        self._journal = journal
        self._entities = Entities(program, journal)
        self._ledger = ledger
        self._links = links
        self._shrunk: dict[str, float] = {}
        self.acknowledged()  # so that a bad journal is noticed before any switch is touched

    async def run(self) -> None:
        """Reconciles whenever the writer finds that it has to."""
        while True:
            await self._writer.out_of_step.wait()
            async with self._writer.holding(*self._switches):
                strikes = Counter[str]()
                while self._writer.out_of_step.is_set():
                    await self._attempt(strikes)
                self._writer.in_step.set()

    def restore_sizes(self) -> None:
        for name, since in list(self._shrunk.items()):
            if time.monotonic() - since > _SHRUNK_FOR_S:
                del self._shrunk[name]
                self._core.placement.resize(name, self._switches[name].size)

    def acknowledged(self) -> dict[int, tuple[str, Rule]]:
        table, rules = self._program.visible_table, {}
        for rule_id, switch, encoded in self._journal.rules():
            if switch not in self._switches:
                continue  # they wait, in case the switch returns to the config
            try:
                entry = p4r.TableEntry.FromString(encoded)
                if entry.table_id != table.id:
                    raise ValueError("it is for another P4 program")
                rules[rule_id] = (
                    switch,
                    Rule(rule_id, *table.parse_key(entry), table.parse_action(entry)),
                )
            except (DecodeError, P4Error, ValueError, TypeError) as error:
                raise damaged(self._journal.path, f"rule {rule_id}: {error}") from None
            self._ledger.account(rule_id).take_extras(entry)
        return rules

    async def _attempt(self, strikes: Counter[str]) -> None:
        failures, self._writer.failures = self._writer.failures, []
        for failure in failures:
            if isinstance(failure, DetourError):
                await self._links.examine(failure.route)
            elif isinstance(failure, SwitchError):
                strikes[failure.switch] += 1
                if strikes[failure.switch] >= _STRIKES:
                    self._switches[failure.switch].fail("it keeps rejecting writes")
        self._writer.out_of_step.clear()
        try:
            full = {
                each.switch for each in failures if isinstance(each, SwitchError) and each.is_full
            }
            await self._reconcile(full)
        except P4Error as error:
            self._writer.note_failure(error)

    async def _reconcile(self, full: set[str]) -> None:
        placement = self._core.placement
        up = [real for real in self._switches.values() if real.is_up]
        readings = await asyncio.gather(*map(self._read, up), return_exceptions=True)
        tables = {}
        for real, reading in zip(up, readings, strict=True):
            if isinstance(reading, BaseException):
                real.fail(f"its table cannot be read: {reading}")
            else:
                tables[real.name] = reading
        for name in full & tables.keys():
            if 2 <= len(tables[name]) < placement.switches[name].capacity:
                log.warning("%s: its table is full at %d entries", name, len(tables[name]))
                placement.resize(name, len(tables[name]))
                self._shrunk[name] = time.monotonic()

        self._adopt(tables)
        rules = self.acknowledged()
        found = self._decode(tables, rules)
        by_switch = defaultdict(list)
        for switch, rule in rules.values():
            by_switch[switch].append(rule)
        placement.reach.update(down=frozenset(self._switches.keys() - tables.keys()))
        change = self._core.begin()
        self._core.recover(change, by_switch, found)
        await self._writer.carry_out(change.script)
        for name in tables:
            await self._restore_default(self._switches[name])
        if change.script:
            log.info("reconciled the switches with the journal, in %d steps", len(change.script))

    async def _read(self, real: RealSwitch) -> list[p4r.TableEntry]:
        entities = await real.read([messages.all_entries(self._program.table.id)], real.size)
        return [entity.table_entry for entity in entities]

    def _adopt(self, tables: Mapping[str, list[p4r.TableEntry]]) -> None:
        """Journals the rules of switches that it does not know."""
        known = self._journal.switches()
        if not (newcomers := [name for name in tables if name not in known]):
            return
        taken = {rule_id for rule_id, _, _ in self._journal.rules()}
        found = list(adoptable(self._program, self.decoder, newcomers, tables))
        next_id = max([0, *taken, *(each.rule_id or 0 for each in found)]) + 1
        rows = []
        for switch, entry, rule_id in found:
            if rule_id is None or rule_id in taken:
                rule_id, next_id = next_id, next_id + 1
            taken.add(rule_id)
            rows.append((rule_id, switch, entry.SerializeToString()))
        with self._journal.transaction():
            self._journal.put_rules(rows)
            for name in newcomers:
                self._journal.put_switch(name, is_drained=False)
        if rows:
            log.info("adopted %d rules that the switches already had", len(rows))

    def _decode(
        self, tables: Mapping[str, list[p4r.TableEntry]], rules: Mapping[int, tuple[str, Rule]]
    ) -> list[Entry]:
        found, tagged = [], []
        # An untagged entry that equals a rule is what that rule was adopted from.
        by_key = {(switch, rule.match, rule.priority): rule.id for switch, rule in rules.values()}
        for name, entries in tables.items():
            for entry in entries:
                each = self.decoder.decode(name, entry, rules.get)
                if isinstance(each, RuleEntry):
                    tagged.append((each, entry.metadata))
                elif isinstance(each, Stray):
                    each = each._replace(replaces=by_key.pop((name, each.match, each.priority), 0))
                found.append(each)
        self._ledger.start_from(tagged, rules)
        return found

    async def _restore_default(self, real: RealSwitch) -> None:
        query = messages.default_entry(self._program.default_table.id)
        try:
            await real.write_all(
                [p4r.Update(type=messages.MODIFY, entity=self._entities.default(real.name))]
            )
            self.defaults[real.name] = (await real.read([query]))[0].table_entry
        except P4Error as error:
            raise SwitchError(real.name, error.message) from None
