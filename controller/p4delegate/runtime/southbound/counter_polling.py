"""Reads the switches' counters: the traffic of each rule and link, and which rules are idle."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict

from finsy.proto import p4r

from p4delegate.model.writes import RuleEntry
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.planning.forecast import SHORTEST_SAMPLE
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import BACKGROUND_SLICE, SLICE, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.tamper_watch import TamperWatch
from p4delegate.runtime.southbound.trusted_ports import trust_links

log = logging.getLogger(__name__)


class CounterPoller:
    def __init__(self, network: LiveNetwork) -> None:
        self.link_bits: dict[tuple[str, str], float] = {}
        """What each link carried, in a period."""
        self._network, self._core = network, network.core
        self._period_s, fabric = network.config.period_s, network.core.view.fabric
        self._tampering = TamperWatch(network)
        self._neighbours = {(b, fabric.port(b, a)): a for a, b in fabric.bandwidths()}
        self._polls: dict[str, asyncio.Task[list[RuleEntry]]] = {}
        self._last_recorded: dict[str, float] = {}
        self._link_readings: dict[tuple[str, str], tuple[float, int]] = {}
        self._unreadable: dict[tuple[str, str], Backoff] = defaultdict(Backoff)
        self._large_reading = asyncio.Lock()
        """Several at once would slow every write."""

    async def poll(self) -> dict[str, list[RuleEntry]]:
        """Gives the idle rules, by switch. One that stays idle comes again after each timeout.

        A switch that is slow to answer is not waited for; its results come with a later poll.
        """
        for name, switch in self._network.switches.items():
            if switch.is_up and name not in self._polls:
                self._polls[name] = asyncio.create_task(self._poll_switch(switch))
        if self._polls:
            await asyncio.wait(self._polls.values(), timeout=self._period_s / 2)
        self._core.count(self._network.counters.packets)
        self._network.counters.packets.clear()
        idle: dict[str, list[RuleEntry]] = {}
        for name in [name for name, poll in self._polls.items() if poll.done()]:
            for rule in self._polls.pop(name).result():
                if rule.rule.id in self._network.counters.accounts:
                    idle.setdefault(rule.owner, []).append(rule)
        return idle

    async def _poll_switch(self, switch: RealSwitch) -> list[RuleEntry]:
        prepared = switch.times_prepared
        try:
            await self._read_links(switch)
            await self._tampering.check_helpers(switch)
            for table, traffic in (await self._network.traffic.read(switch)).items():
                self._core.observe(table, switch.name, traffic)
            reading = self._core.next_reading(switch.name)
            if reading.is_whole:
                is_large = self._entries_on(switch) > SLICE
                async with self._large_reading if is_large else contextlib.nullcontext():
                    return await self._read_tables(switch)
            tables = self._network.traffic.tables
            if busy := [e for e in reading.unrated if not tables[e.owner, e.table].is_silent]:
                await self._read_newcomers(switch, busy)
            return []
        except P4Error as error:
            if switch.is_up and switch.times_prepared == prepared:  # else its program has changed
                switch.fail(f"its counters cannot be read: {error.message}")
            return []

    async def _read_newcomers(self, switch: RealSwitch, entries: list[RuleEntry]) -> None:
        """Nothing may move meanwhile: one entry that is missing fails the whole Read."""
        async with self._network.writer.settled(switch.name):
            view = self._core.view
            tables = view.tables(switch.name)
            there = [
                e for e in entries if e.table in tables and e in view.copies(e.table, e.rule.id)
            ]
            try:
                await self._network.writer.read_counters(there)
            except P4Error:
                return  # the next whole reading finds out what is wrong
            for table in tables:
                self._rate(table, [each.rule.id for each in there if each.table == table])

    async def _read_tables(self, switch: RealSwitch) -> list[RuleEntry]:
        network, began = self._network, time.monotonic()
        tables, recoveries = list(network.tables(switch.name)), network.recoveries
        by_table = await self._read_entries(switch, tables)
        idle, self._last_recorded[switch.name] = list[RuleEntry](), began
        for table in (each for each in tables if each.real.id in by_table):
            async for some in in_slices(by_table[table.real.id], BACKGROUND_SLICE):
                if recoveries != network.recoveries:
                    return idle
                rules = self._rate(table.key, network.counters.record(some))
                idle += [rule for rule in rules if self._reports_idle(rule, began)]
            if recoveries == network.recoveries:
                found = [entity for number in table.real_ids for entity in by_table[number]]
                await self._tampering.check_rules(switch, table, found)
        return idle

    async def _read_entries(
        self, switch: RealSwitch, tables: list[WovenTable]
    ) -> dict[int, list[p4r.Entity]]:
        """By real table. One that cannot be read is sought by halving, and left out for a while."""
        tables = [t for t in tables if not self._unreadable[switch.name, t.key].is_waiting]
        ids = {n: n == table.real.id for table in tables for n in table.real_ids}
        queries = [messages.all_entries(n, with_counters=counts) for n, counts in ids.items()]
        try:
            entities = await switch.read(queries, self._entries_on(switch))
        except P4Error as error:
            if not switch.is_up:
                raise
            if middle := len(tables) // 2:
                first = await self._read_entries(switch, tables[:middle])
                return first | await self._read_entries(switch, tables[middle:])
            (table,) = tables
            doubt = switch.doubts[table.key] = f"{table.visible.name} cannot be read: {error}"
            log.warning("%s: %s", switch.name, doubt)
            self._unreadable[switch.name, table.key].fail()
            return {}
        by_table = {number: list[p4r.Entity]() for number in ids}
        for entity in entities:
            by_table.setdefault(entity.table_entry.table_id, []).append(entity)
        for table in tables:
            switch.doubts.pop(table.key, None)
        return by_table

    def _entries_on(self, switch: RealSwitch) -> int:
        view = self._core.view
        return sum(view.used(table, switch.name) for table in view.tables(switch.name))

    def _rate(self, table: str, rule_ids: list[int]) -> list[RuleEntry]:
        """Tells the core what the rules carry, and gives those that still exist."""
        rules = [*filter(None, (self._core.view.entry(table, each) for each in rule_ids))]
        now, bits = time.monotonic(), {}
        for rule_id in (each.rule.id for each in rules):
            account = self._network.counters.account(rule_id)
            if now - account.unrated_since > SHORTEST_SAMPLE * self._period_s:
                bits[rule_id] = account.take_rate(now) * self._period_s
        self._core.measure(table, bits)
        return rules

    def _reports_idle(self, rule: RuleEntry, read_at: float) -> bool:
        account, known_until = self._network.counters.account(rule.rule.id), read_at
        if account.idle_timeout_ns:  # its other entries may have been hit since they were read
            view, key = self._core.view, (rule.table, rule.rule.id)
            if len(entries := view.copies(*key) + view.shortcuts(*key)) > 1:
                known_until = min(read_at, *(self._last_recorded.get(e.switch, 0) for e in entries))
        quiet_ns = 1e9 * (known_until - max(account.last_hit, account.reported_idle))
        if is_idle := 0 < account.idle_timeout_ns <= quiet_ns:
            account.reported_idle = read_at
        return is_idle

    async def _read_links(self, switch: RealSwitch) -> None:
        counts = {port: each.byte_count for port, each in (await switch.link_counts()).items()}
        wanted = self._core.view.fabric.link_ports(switch.name)
        if counts.keys() != wanted and self._tampering.may_repair(switch):
            await trust_links(switch, wanted)
        now = time.monotonic()
        for port, count in counts.items():
            if neighbour := self._neighbours.get((switch.name, port)):
                link = neighbour, switch.name
                then, before = self._link_readings.get(link, (now - self._period_s, count))
                self.link_bits[link] = 8 * max(0, count - before) * self._period_s / (now - then)
                self._link_readings[link] = now, count
