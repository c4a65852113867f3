"""Reads the switches' counters: the traffic of each rule and link, and which rules are idle."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Iterable

from p4delegate.model.writes import RuleEntry
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.planning.forecast import SHORTEST_SAMPLE
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import BACKGROUND_SLICE, SLICE, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.tamper_watch import TamperWatch
from p4delegate.runtime.southbound.trusted_ports import trust_links

_SHARE_OF_TIME = 1 / 3  # for writing and reading; readings spend half of theirs giving way
_FEWEST_TO_TIME = 500  # entries; with fewer, the call itself is what takes time

log = logging.getLogger(__name__)


class CounterPoller:
    def __init__(self, network: LiveNetwork) -> None:
        self.link_bits: dict[tuple[str, str], float] = {}
        """What each link carried, in a period."""
        self._network, self._core = network, network.core
        self._tampering = TamperWatch(network)
        self._polls: dict[str, asyncio.Task[list[RuleEntry]]] = {}
        self._last_recorded: dict[tuple[str, str], float] = {}
        self._link_readings: dict[tuple[str, str], tuple[float, int]] = {}
        self._unreadable: dict[tuple[str, str], Backoff] = defaultdict(Backoff)
        self._entry_s = 0.0
        """What it has lately taken to read and check an entry."""
        self._large_reading = asyncio.Lock()
        """Several at once would slow every write."""

    @property
    def _period_s(self) -> float:
        return self._network.config.period_s

    async def poll(self) -> dict[str, list[RuleEntry]]:
        """Gives the idle rules, by switch. One that stays idle comes again after each timeout.

        A switch that is slow to answer is not waited for; its results come with a later poll.
        """
        for gone in self._polls.keys() - self._network.switches.keys():
            self._polls.pop(gone).cancel()
        writing_s, self._network.writer.busy_s = self._network.writer.busy_s, 0
        if self._entry_s:
            share = _SHARE_OF_TIME - writing_s / self._period_s
            sizes = map(self._entries_on, self._network.switches.values())
            self._core.afford_readings(share / self._entry_s, sizes)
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
                if self._network.counters.is_open(rule.rule.id):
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
            busy = [e for e in reading.unrated if not tables[e.owner, e.table].is_silent]
            for key in [each.key for each in self._clear_tables(switch)]:
                if its := [entry for entry in busy if entry.table == key]:
                    await self._read_newcomers(switch, key, its)
            return []
        except P4Error as error:
            if switch.is_up and switch.times_prepared == prepared:  # else its program has changed
                switch.fail(f"its counters cannot be read: {error.message}")
            return []

    def _clear_tables(self, switch: RealSwitch) -> list[WovenTable]:
        """Those that no recovery is busy with."""
        suspects, view = self._network.writer.suspects, self._core.view
        tables = (t for t in self._network.tables(switch.name) if not view.is_recovering(t.key))
        return [table for table in tables if suspects.are_clear(table.key, {switch.name})]

    async def _read_newcomers(
        self, switch: RealSwitch, table: str, entries: list[RuleEntry]
    ) -> None:
        """Nothing may move meanwhile: one entry that is missing fails the whole Read."""
        view, network = self._core.view, self._network
        async with network.writer.settled(switch.name, table=table):
            if table not in view.tables(switch.name) or view.is_recovering(table):
                return
            there = [each for each in entries if each in view.copies(table, each.rule.id)]
            recoveries = network.recoveries
            with contextlib.suppress(P4Error):  # the next whole reading finds out what is wrong
                await network.writer.read_counters(table, there)
                if recoveries == network.recoveries:
                    self._rate(table, [each.rule.id for each in there])

    async def _read_tables(self, switch: RealSwitch) -> list[RuleEntry]:
        network, began = self._network, time.monotonic()
        tables, recoveries = self._clear_tables(switch), network.recoveries
        by_table, idle = await self._read_entries(switch, tables), list[RuleEntry]()
        for table in (each for each in tables if each.real.id in by_table):
            self._last_recorded[table.key, switch.name] = began
            async for some in in_slices(by_table[table.real.id], BACKGROUND_SLICE):
                if recoveries != network.recoveries:
                    return idle
                self._rate(
                    table.key, rule_ids := network.counters.record(table.key, switch.name, some)
                )
                idle += self._idle_among(table.key, rule_ids, began)
            if recoveries == network.recoveries:
                network.counters.drop_readings(table.key, switch.name, began)
                found = [entry for number in table.real_ids for entry in by_table[number]]
                await self._tampering.check_rules(switch, table, found)
        if (count := sum(map(len, by_table.values()))) >= _FEWEST_TO_TIME:
            entry_s = (time.monotonic() - began) / count
            self._entry_s = (entry_s + (self._entry_s or entry_s)) / 2
        return idle

    async def _read_entries(
        self, switch: RealSwitch, tables: list[WovenTable]
    ) -> dict[int, list[bytes]]:
        """By real table. One that cannot be read is sought by halving, and left out for a while."""
        tables = [t for t in tables if not self._unreadable[switch.name, t.key].is_waiting]
        ids, counted = [n for t in tables for n in t.real_ids], {t.real.id for t in tables}
        try:
            by_table = await switch.read_tables(ids, self._entries_on(switch), counted)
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
        for table in tables:
            switch.doubts.pop(table.key, None)
        return by_table

    def _entries_on(self, switch: RealSwitch) -> int:
        view = self._core.view
        return sum(view.used(table, switch.name) for table in view.tables(switch.name))

    def _rate(self, table: str, rule_ids: list[int]) -> None:
        """Tells the core what the rules carry."""
        least_s = SHORTEST_SAMPLE * self._period_s
        self._core.measure(
            table, self._network.counters.take_rates(rule_ids, self._period_s, least_s)
        )

    def _idle_among(self, table: str, rule_ids: Iterable[int], read_at: float) -> list[RuleEntry]:
        view, counters, idle = self._core.view, self._network.counters, []
        for rule_id in (each for each in rule_ids if counters.statement(each).idle_timeout_ns):
            account, known_until = counters.account(rule_id), read_at
            # Its other entries may have been hit since they were read.
            if len(entries := view.copies(table, rule_id) + view.shortcuts(table, rule_id)) > 1:
                times = (self._last_recorded.get((table, e.switch), 0) for e in entries)
                known_until = min(read_at, *times)
            quiet_ns = 1e9 * (known_until - max(account.last_hit, account.reported_idle))
            if entries and account.idle_timeout_ns <= quiet_ns:
                account.reported_idle = read_at
                idle.append(entries[0])
        return idle

    async def _read_links(self, switch: RealSwitch) -> None:
        counts = {port: each.byte_count for port, each in (await switch.link_counts()).items()}
        wanted = self._core.view.fabric.link_ports(switch.name)
        if counts.keys() != wanted and self._tampering.may_repair(switch):
            await trust_links(switch, wanted)
        now, fabric = time.monotonic(), self._core.view.fabric
        cut = self._core.view.obstacles.cut_ports
        for port, count in counts.items():
            route = fabric.follow(switch.name, [port])
            if route and fabric.port(switch.name, route.remote, cut) == port:
                link = route.remote, switch.name
                then, before = self._link_readings.get(link, (now - self._period_s, count))
                self.link_bits[link] = 8 * max(0, count - before) * self._period_s / (now - then)
                self._link_readings[link] = now, count
