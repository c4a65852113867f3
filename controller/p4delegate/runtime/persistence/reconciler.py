"""Makes the real switches agree with the journal, whatever state they are in."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Mapping

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.model.rule import Rule
from p4delegate.model.writes import Entry, RuleEntry, Stray
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.decoding import EntryDecoder
from p4delegate.runtime.persistence.adoption import adoptable
from p4delegate.runtime.persistence.entities import Entities
from p4delegate.runtime.persistence.journal import Journal, damaged
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import DetourError, RealSwitch, SwitchError

_STRIKES = 3  # failed attempts in a row, after which a switch counts as down
_SHRUNK_FOR_S = 60  # then a table that was full too early is tried at its full size again

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, network: LiveNetwork, journal: Journal, links: LinkWatch) -> None:
        self._program, self._core, self._writer = network.program, network.core, network.writer
        self._network, self._switches, self._journal = network, network.switches, journal
        self._decoder = EntryDecoder(network.program, network.core.view.fabric)
        self._entities = Entities(network.program, journal)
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
                self._core.resize(self._program.table.name, name, self._switches[name].size)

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
            self._network.counters.account(rule_id).take_extras(entry)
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
        table = self._program.table.name
        up = [real for real in self._switches.values() if real.is_up]
        readings = await asyncio.gather(*map(self._read, up), return_exceptions=True)
        tables = {}
        for real, reading in zip(up, readings, strict=True):
            if isinstance(reading, BaseException):
                real.fail(f"its table cannot be read: {reading}")
            else:
                tables[real.name] = reading
        for name in full & tables.keys():
            if 2 <= len(tables[name]) < self._core.view.use(table, name).capacity:
                log.warning("%s: its table is full at %d entries", name, len(tables[name]))
                self._core.resize(table, name, len(tables[name]))
                self._shrunk[name] = time.monotonic()

        self._adopt(tables)
        rules = self.acknowledged()
        found = self._decode(tables, rules)
        by_switch = defaultdict(list)
        for switch, rule in rules.values():
            by_switch[table, switch].append(rule)
        outcome = self._core.recover(by_switch, found, down=self._switches.keys() - tables.keys())
        await self._writer.carry_out(outcome)
        for name in tables:
            await self._restore_default(self._switches[name])
        if outcome.steps:
            log.info("reconciled the switches with the journal, in %d steps", len(outcome.steps))

    async def _read(self, real: RealSwitch) -> list[p4r.TableEntry]:
        entities = await real.read([messages.all_entries(self._program.table.id)], real.size)
        return [entity.table_entry for entity in entities]

    def _adopt(self, tables: Mapping[str, list[p4r.TableEntry]]) -> None:
        """Journals the rules of switches that it does not know."""
        known = self._journal.switches()
        if not (newcomers := [name for name in tables if name not in known]):
            return
        taken = {rule_id for rule_id, _, _ in self._journal.rules()}
        found = list(adoptable(self._program, self._decoder, newcomers, tables))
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
                each = self._decoder.decode(name, entry, rules.get)
                if isinstance(each, RuleEntry):
                    tagged.append((each, entry.metadata))
                elif isinstance(each, Stray):
                    each = each._replace(replaces=by_key.pop((name, each.match, each.priority), 0))
                found.append(each)
        self._network.counters.start_from(tagged, rules)
        return found

    async def _restore_default(self, real: RealSwitch) -> None:
        query = messages.default_entry(self._program.default_table.id)
        try:
            await real.write_all(
                [p4r.Update(type=messages.MODIFY, entity=self._entities.default(real.name))]
            )
            self._network.defaults[real.name] = (await real.read([query]))[0].table_entry
        except P4Error as error:
            raise SwitchError(real.name, error.message) from None
