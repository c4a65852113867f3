"""Makes the real switches agree with the journal, whatever state they are in."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Sequence

from finsy.proto import p4r

from p4delegate.from_settings import delegated_table
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.decoding import by_scope, decoder_for
from p4delegate.pipeline.tags import read_tag
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.adoption import Readings, adopt_rules
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.probes import DetourError
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError

Rules = dict[str, dict[int, tuple[str, Rule]]]
"""Each with its switch, by table and id."""

_STRIKES = 3  # failed attempts in a row, after which a switch counts as down
_SHRUNK_FOR_S = 60  # then a table that was full too early is tried at its full size again

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, network: LiveNetwork, journal: Journal, links: LinkWatch) -> None:
        self._network, self._core, self._writer = network, network.core, network.writer
        self._switches, self._journal, self._links = network.switches, journal, links
        self._shrunk: dict[tuple[str, str], float] = {}
        self._share_tables()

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
        for (key, name), since in list(self._shrunk.items()):
            if time.monotonic() - since > _SHRUNK_FOR_S:
                del self._shrunk[key, name]
                for table in (each for each in self._network.tables(name) if each.key == key):
                    self._core.resize(key, name, self._switches[name].sizes[table.real.id])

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
            await self._reconcile(
                {each.full_table for each in failures if isinstance(each, SwitchError)}
            )
        except P4Error as error:
            self._writer.note_failure(error)

    async def _reconcile(self, full: set[tuple[str, str] | None]) -> None:
        up = {name: real for name, real in self._switches.items() if real.is_up}
        answers = await asyncio.gather(*map(self._read, up.values()), return_exceptions=True)
        readings: dict[tuple[str, WovenTable], Sequence[p4r.TableEntry]] = {}
        for real, answer in zip(list(up.values()), answers, strict=True):
            if isinstance(answer, BaseException):
                up.pop(real.name).fail(f"its tables cannot be read: {answer}")
            else:
                readings |= answer
        self._network.recoveries += 1
        self._share_tables()
        self._set_sizes(readings, full)

        newcomers = sorted(up.keys() - self._journal.switches())
        if newcomers and (
            count := adopt_rules(self._journal, self._core.view.fabric, newcomers, readings)
        ):
            log.info("adopted %d rules that the switches already had", count)
        rules = self._acknowledged()
        by_table = defaultdict(list)
        for key, its_rules in rules.items():
            for switch, rule in its_rules.values():
                by_table[key, switch].append(rule)
        outcome = self._core.recover(
            by_table, self._decode(readings, rules), self._switches.keys() - up
        )
        await self._writer.carry_out(outcome)
        await asyncio.gather(*map(self._restore_defaults, up.values()))
        if outcome.steps:
            log.info("reconciled the switches with the journal, in %d steps", len(outcome.steps))

    async def _read(self, real: RealSwitch) -> Readings:
        """An action profile's choices come along, in case the switch is new to the journal."""
        tables = real.program.tables.values()
        ids = {
            n: t for t in tables for n in t.real_ids + [t.fallback.id] * bool(t.visible.profile_id)
        }
        readings = {(real.name, table): list[p4r.TableEntry]() for table in tables}
        for entity in await real.read([*map(messages.all_entries, ids)], sum(real.sizes.values())):
            readings[real.name, ids[entity.table_entry.table_id]].append(entity.table_entry)
        return readings

    def _share_tables(self) -> None:
        """Tells the core which switches have which table."""
        sizes, tables = defaultdict[str, dict[str, int]](dict), {}
        for name, real in self._switches.items():
            for number, table in real.program.tables.items():
                sizes[table.key][name], tables[table.key] = real.sizes[number], table
        known = self._core.view.switches()
        for key in known.keys() - tables.keys():
            self._core.set_table(key, None)
        for key, table in tables.items():
            if known.get(key) != sizes[key].keys():
                self._core.set_table(key, delegated_table(self._network.config, table, sizes[key]))

    def _set_sizes(self, readings: Readings, full: set[tuple[str, str] | None]) -> None:
        for (name, table), entries in readings.items():
            size = self._switches[name].sizes[table.real.id]
            count = sum(entry.table_id == table.real.id for entry in entries)
            if (table.key, name) in full and 2 <= count < self._core.view.use(
                table.key, name
            ).capacity:
                log.warning("%s: %s is full at %d entries", name, table.visible.name, count)
                self._shrunk[table.key, name] = time.monotonic()
                self._core.resize(table.key, name, count)
            elif (table.key, name) not in self._shrunk:
                self._core.resize(table.key, name, size)

    def _acknowledged(self) -> Rules:
        rules: Rules = defaultdict(dict)
        for rule_id, switch, entry in entities.stored_rules(self._journal):
            if switch in self._switches:  # others wait, in case their switch returns to the config
                table = self._switches[switch].program.tables[entry.table_id]
                rule = Rule(rule_id, *table.parse_key(entry), table.parse_action(entry))
                rules[table.key][rule_id] = switch, rule
                self._network.counters.account(rule_id).take_extras(entry)
        return rules

    def _decode(self, readings: Readings, rules: Rules) -> list[Entry]:
        fabric, aggregations = (
            self._core.view.fabric,
            defaultdict[str, list[AggregationEntry]](list),
        )
        for (name, table), entries in readings.items():
            decoder = decoder_for(table, fabric)
            aggregations[table.key] += filter(None, (decoder.aggregation(name, e) for e in entries))
        found, tagged = [], []
        # An untagged entry that equals a rule is what that rule was adopted from.
        by_key = {
            (key, s, r.match, r.priority): r.id for key in rules for s, r in rules[key].values()
        }
        for (name, table), entries in readings.items():
            decoder, guests = decoder_for(table, fabric), by_scope(aggregations[table.key])
            for entry in (each for each in entries if each.table_id != table.fallback.id):
                each = decoder.decode(name, entry, rules[table.key].get, guests)
                if isinstance(each, RuleEntry):
                    tagged.append((each, entry.metadata))
                elif isinstance(each, Stray) and not (each.is_in_directory or _is_shortcut(entry)):
                    rule_id = by_key.pop((table.key, name, each.match, each.priority), 0)
                    each = each._replace(replaces=rule_id)
                found.append(each)
        self._network.counters.start_from(tagged, {n for its in rules.values() for n in its})
        return found

    async def _restore_defaults(self, real: RealSwitch) -> None:
        """After the rules, or a default action would serve their packets meanwhile."""
        tables = [table for table in real.program.tables.values() if not table.visible.profile_id]
        queries, updates = [messages.default_entry(table.fallback.id) for table in tables], []
        try:
            for table, present in zip(tables, await real.read(queries), strict=True):
                stored = entities.stored_default(self._journal, real.name, table.visible.id)
                wanted = table.in_fallback(real.program.in_full(stored))
                is_right = messages.canonical(wanted) == messages.canonical(present)
                if not (is_right or table.visible.has_const_default):
                    updates.append(messages.update(messages.MODIFY, table.in_fallback(stored)))
            await real.write_all(updates)
            found = await real.read(queries)
        except P4Error as error:
            raise SwitchError(real.name, error.message) from None
        for table, entity in zip(tables, found, strict=True):
            self._network.defaults[real.name, table.key] = entity.table_entry


def _is_shortcut(entry: p4r.TableEntry) -> bool:
    return bool((tag := read_tag(entry.metadata)) and tag.is_shortcut)
