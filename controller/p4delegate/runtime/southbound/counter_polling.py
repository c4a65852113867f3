"""Reads the switches once a period: the traffic of each rule and link, and which rules are idle."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict

from p4delegate.core.events import Traffic
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.planning.forecast import SHORTEST_SAMPLE
from p4delegate.runtime.backoff import Backoff
from p4delegate.runtime.slices import SLICE
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.tamper_watch import TamperWatch
from p4delegate.runtime.southbound.trusted_ports import trust_links

Idle = dict[tuple[str, str], list[int]]
"""The ids of the rules that have timed out, by table and switch."""

_NEARLY_FULL = 0.85  # of a table; below this, no planner asks what its rules carry
_REST_AFTER_COUNTERS = 3  # times as long as reading them took, unless rules have timeouts
_REST_AFTER_ENTRIES = 10  # the same for the search for tampering
_BUSY = 0.25  # of a period; while writes take more, large tables are not searched

log = logging.getLogger(__name__)


class CounterPoller:
    """Polls each switch in a task of its own, so that a slow one holds up no other."""

    def __init__(self, network: LiveNetwork) -> None:
        self.link_bits: dict[tuple[str, str], float] = {}
        """What each link carried, in a period."""
        self._network = network
        self._core = network.core
        self._tampering = TamperWatch(network)
        self._polls: dict[str, asyncio.Task[None]] = {}
        self._searches: dict[str, asyncio.Task[None]] = {}
        self._idle: Idle = defaultdict(list)
        self._unread: set[tuple[str, str]] = set()
        """The tables that packets have met since their counters were read."""
        self._counters_due = defaultdict[tuple[str, str], float](float)
        self._entries_due = defaultdict[tuple[str, str], float](float)
        self._link_readings: dict[tuple[str, str], tuple[float, int]] = {}
        self._unreadable: dict[tuple[str, str], Backoff] = defaultdict(Backoff)
        self._is_busy = False
        self._large_search = asyncio.Lock()
        """Several at once would slow every write."""

    @property
    def _period_s(self) -> float:
        return self._network.config.period_s

    async def poll(self) -> Idle:
        """Returns the idle rules. Those of a switch that is slow to answer come later."""
        self._is_busy = self._network.writer.busy_s > _BUSY * self._period_s
        self._network.writer.busy_s = 0
        for tasks, job in (self._polls, self._poll_switch), (self._searches, self._search):
            for name, task in list(tasks.items()):
                if name not in self._network.switches:
                    tasks.pop(name).cancel()
                elif task.done():
                    tasks.pop(name).result()
            for name, switch in self._network.switches.items():
                if switch.is_up and name not in tasks:
                    tasks[name] = asyncio.create_task(job(switch))
        if self._polls:
            await asyncio.wait(self._polls.values(), timeout=self._period_s / 2)
        idle = self._idle
        self._idle = defaultdict(list)
        return idle

    async def _poll_switch(self, switch: RealSwitch) -> None:
        prepared = switch.times_prepared
        try:
            await self._read_links(switch)
            began = time.monotonic()
            traffic = await self._network.traffic.read(switch)
            for table in switch.program.tables.values():
                if table.key in traffic:
                    await self._read_counters(switch, table, traffic[table.key], began)
            await self._tampering.check_helpers(switch)
        except P4Error as error:
            if switch.is_up and switch.times_prepared == prepared:  # else its program has changed
                switch.fail(f"its counters cannot be read: {error.message}")

    def _is_clear(self, switch: RealSwitch, table: WovenTable) -> bool:
        is_there = switch.name in self._network.switches and table in self._network.tables(
            switch.name
        )
        return is_there and self._network.writer.suspects.are_clear(table.key, {switch.name})

    async def _read_counters(
        self, switch: RealSwitch, table: WovenTable, traffic: Traffic, began: float
    ) -> None:
        """If no packet has met the table, its cells need not be read to know what they say."""
        place = table.key, switch.name
        if traffic.lookups:
            self._unread.add(place)
        if not self._is_clear(switch, table):
            return
        self._core.observe(*place, traffic)
        watch = self._network.cells.of(*place)
        use = self._core.view.use(*place)
        is_planned = use.aggregation or use.used > _NEARLY_FULL * use.capacity
        is_of_use = is_planned or table.visible.has_idle_timeout
        if not ((is_of_use and began >= self._counters_due[place]) or watch.has_timeouts):
            return
        if place in self._unread:
            self._unread.discard(place)
            await watch.read_up_to(switch, table, self._core.view.cell_limit(*place))
            self._counters_due[place] = began + _REST_AFTER_COUNTERS * (time.monotonic() - began)
        if self._is_clear(switch, table):
            activity = watch.take_activity(SHORTEST_SAMPLE * self._period_s)
            bits = {n: rate * self._period_s for n, rate in activity.bits_per_s.items()}
            self._core.measure(*place, bits, activity.measured_up_to)
            self._core.count(*place, activity.packets_by_cell, activity.packets_by_rule)
            self._idle[place] += watch.take_idle_rules(began)

    async def _search(self, switch: RealSwitch) -> None:
        """Looks for entries that were changed behind the controller's back."""
        for table in switch.program.tables.values():
            place = table.key, switch.name
            if not self._is_clear(switch, table) or self._unreadable[place].is_waiting:
                continue
            is_large = self._core.view.used(*place) > SLICE
            if time.monotonic() < self._entries_due[place] or (is_large and self._is_busy):
                continue
            async with self._large_search if is_large else contextlib.nullcontext():
                began = time.monotonic()
                await self._search_table(switch, table)
                if is_large:
                    self._entries_due[place] = began + _REST_AFTER_ENTRIES * (
                        time.monotonic() - began
                    )

    async def _search_table(self, switch: RealSwitch, table: WovenTable) -> None:
        prepared = switch.times_prepared
        try:
            await self._tampering.check_rules(switch, table)
        except P4Error as error:
            if switch.is_up and switch.times_prepared == prepared:
                doubt = switch.doubts[table.key] = f"{table.visible.name} cannot be read: {error}"
                log.warning("%s: %s", switch.name, doubt)
                self._unreadable[table.key, switch.name].fail()
        else:
            switch.doubts.pop(table.key, None)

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
