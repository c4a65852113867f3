"""Reads and writes the cells in which a home switch counts and meters its rules.

The counts themselves are only on the switch. What is kept here follows from comparing readings:
which rules are busy, and when each was last hit.

The arrays are far larger than most tables need. So the last counter is given to no rule, and holds
the *frontier*: no cell from that one on has been used. It lasts exactly as long as the counts do,
whatever becomes of the controller and its journal, and a recovery looks only at the cells below it.
"""

import functools
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from typing import NamedTuple

import numpy as np
from finsy.proto import p4r

from p4delegate.model.rule import Rule
from p4delegate.p4runtime import messages
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.slices import in_slices
from p4delegate.runtime.southbound.real_switch import RealSwitch

_CELLS_PER_READ = 2048  # BMv2 takes 10 ms for these, and serves other calls in between
_FRONTIER_STEP = 256  # cells; with a quarter more each time, few writes have to move the frontier
_CELL = np.dtype(
    [
        ("rule_id", "i8"),
        ("packets", "i8"),
        ("bytes", "i8"),
        ("opened", "f8"),
        ("last_hit", "f8"),
        ("timeout_s", "f8"),
        ("reported", "f8"),
    ]
)
"""The counts are as last read. Times are monotonic; `reported` is when it was last called idle."""


class Activity(NamedTuple):
    """What a table's cells have counted since the last time."""

    packets_by_cell: dict[int, int]
    packets_by_rule: dict[int, int]
    bits_per_s: dict[int, float]
    """By rule. Those that were busy the last time are there even if they no longer are."""
    measured_up_to: int
    """The highest id of a rule that has had time to count."""


class CellWatch:
    """Follows the cells of one table on one switch."""

    def __init__(self) -> None:
        self._cells = np.zeros(0, _CELL)
        self._responses: dict[int, list[bytes]] = {}
        """The last answer for each stretch of cells. One that is the same again is not parsed."""
        self._news = defaultdict[int, list[int]](lambda: [0, 0])
        """By cell: the packets and bytes that `take_activity` has yet to tell of."""
        self._taken_at = time.monotonic()
        self._busy: set[int] = set()
        self._frontier = 0
        """As the switch has it."""
        self._frontier_found = 0
        """As the last recovery found it. Only the cells below it may have unknown contents."""

    @property
    def has_timeouts(self) -> bool:
        """Whether any rule has an idle timeout."""
        return bool(self._cells["timeout_s"].any())

    def open(self, rules: Sequence[Rule]) -> None:
        """Notes which rules have which cells. One that is known there keeps its times."""
        if not rules or not rules[0].cell:
            return
        numbers = np.array([rule.cell for rule in rules])
        ids = np.array([rule.id for rule in rules])
        self._reach(int(numbers.max()))
        new = numbers[self._cells["rule_id"][numbers] != ids]
        self._cells["rule_id"][numbers] = ids
        self._cells["opened"][new] = self._cells["last_hit"][new] = time.monotonic()
        self._cells["timeout_s"][new] = 0

    def close(self, cells: Iterable[int]) -> None:
        """Notes that these cells have no rule any more."""
        numbers = [cell for cell in cells if cell < len(self._cells)]
        self._cells["rule_id"][numbers] = 0
        self._cells["timeout_s"][numbers] = 0

    def close_all_but(self, used: AbstractSet[int]) -> None:
        """Notes that only these cells may have rules."""
        self.close(n for n in np.flatnonzero(self._cells["rule_id"]).tolist() if n not in used)

    def set_timeout(self, rule: Rule, timeout_ns: int) -> None:
        """A timeout that changes starts anew."""
        if rule.cell and (cell := self._cells[rule.cell])["timeout_s"] != timeout_ns / 1e9:
            cell["timeout_s"] = timeout_ns / 1e9
            cell["last_hit"] = time.monotonic()

    def idle_s(self, rule: Rule) -> float:
        """Returns for how long a rule has not been seen to count."""
        return time.monotonic() - float(self._cells["last_hit"][rule.cell]) if rule.cell else 0

    def take_idle_rules(self, read_at: float) -> list[int]:
        """Returns the ids of the rules that have timed out. Each comes again after each timeout."""
        cells = self._cells
        quiet_s = read_at - np.maximum(cells["last_hit"], cells["reported"])
        idle = np.flatnonzero((cells["timeout_s"] > 0) & (quiet_s >= cells["timeout_s"]))
        cells["reported"][idle] = read_at
        ids: list[int] = cells["rule_id"][idle].tolist()
        return ids

    def take_activity(self, shortest_s: float) -> Activity:
        """Returns the news. No rate is taken over less time than `shortest_s`."""
        now = time.monotonic()
        cells = self._cells
        by_cell = {cell: packets for cell, (packets, _) in self._news.items()}
        by_rule = {}
        rates = dict.fromkeys(self._busy, 0.0)
        for cell, (packets, size) in self._news.items():
            if rule_id := int(cells["rule_id"][cell]):
                seconds = now - max(self._taken_at, float(cells["opened"][cell]))
                by_rule[rule_id] = packets
                rates[rule_id] = 8 * size / max(seconds, shortest_s)
        self._news.clear()
        self._busy = set(by_rule)
        self._taken_at = now
        measured = cells["rule_id"][cells["opened"] < now - shortest_s]
        return Activity(by_cell, by_rule, rates, int(measured.max(initial=0)))

    async def read_frontier(self, real: RealSwitch, table: WovenTable) -> None:
        """Learns how far the arrays have been used. A recovery does so before it writes."""
        [found] = await real.read([table.counter_cell(real.cells[table.real.id])])
        self._frontier = min(found.counter_entry.data.packet_count, real.cells[table.real.id])
        self._frontier_found = self._frontier

    async def reserve(self, real: RealSwitch, table: WovenTable, limit: int) -> None:
        """Moves the frontier, if it must, so that the cells from 1 to below `limit` may be used."""
        if limit <= max(1, self._frontier):
            return
        last = real.cells[table.real.id]
        frontier = min(last, limit + limit // 4 + _FRONTIER_STEP)
        cell = table.counter_cell(last, p4r.CounterData(packet_count=frontier))
        await real.write_all([messages.update(messages.MODIFY, cell)])
        self._frontier = frontier

    async def read_up_to(self, real: RealSwitch, table: WovenTable, limit: int) -> None:
        """Reads all cells below a limit."""
        for start in range(0, limit, _CELLS_PER_READ):
            query = _query(table, start, min(limit, start + _CELLS_PER_READ))
            responses = await real.bounded(real.client.read_serialised([query]), _CELLS_PER_READ)
            if responses != self._responses.get(start):
                self._responses[start] = responses
                for response in responses:
                    self._record(p4r.ReadResponse.FromString(response).entities)

    async def read(
        self, real: RealSwitch, table: WovenTable, rules: Iterable[Rule]
    ) -> dict[int, p4r.CounterData]:
        """Returns the counts of some rules, by cell."""
        queries = [table.counter_cell(rule.cell) for rule in rules if rule.cell]
        self._record(found := await real.read(queries) if queries else [])
        return {each.counter_entry.index.index: each.counter_entry.data for each in found}

    async def write(
        self, real: RealSwitch, table: WovenTable, counts: Mapping[int, p4r.CounterData]
    ) -> None:
        """Sets the counts of some cells."""
        cells = (table.counter_cell(cell, its) for cell, its in counts.items())
        await real.write_all([messages.update(messages.MODIFY, each) for each in cells])
        self._reach(max(counts, default=0))
        for cell, its in counts.items():
            self._cells["packets"][cell] = its.packet_count
            self._cells["bytes"][cell] = its.byte_count
            self._responses.pop(cell - cell % _CELLS_PER_READ, None)

    async def clear(self, real: RealSwitch, table: WovenTable, cells: Sequence[int]) -> None:
        """Leaves cells as a fresh pipeline has them."""
        async for some in in_slices(cells):
            await self.write(real, table, dict.fromkeys(some, p4r.CounterData()))
            if table.meter_id:
                meters = map(table.meter_cell, some)
                await real.write_all([messages.update(messages.MODIFY, each) for each in meters])
            for cell in some:
                self._news.pop(cell, None)

    async def start_afresh(
        self, real: RealSwitch, table: WovenTable, used: AbstractSet[int], new: AbstractSet[int]
    ) -> None:
        """Clears the counters that are not used, or only newly. What others have is no news."""
        self._responses.clear()
        self._cells["packets"][self._frontier_found :] = 0
        self._cells["bytes"][self._frontier_found :] = 0
        await self.read_up_to(real, table, self._frontier_found)
        self._responses.clear()
        self._news.clear()
        dirty = np.flatnonzero(self._cells["packets"] | self._cells["bytes"]).tolist()
        await self.clear(real, table, [n for n in dirty if n and (n in new or n not in used)])

    async def set_meters(
        self, real: RealSwitch, table: WovenTable, wanted: Mapping[int, p4r.MeterConfig]
    ) -> None:
        """Gives some cells' meters these settings, and all others none. It writes what differs."""
        async for cells in in_slices(range(self._frontier), _CELLS_PER_READ):
            meters = (each.meter_entry for each in await real.read([*map(table.meter_cell, cells)]))
            found = {each.index.index: each.config for each in meters if each.HasField("config")}
            wrong = (cell for cell in cells if found.get(cell) != wanted.get(cell))
            settings = (table.meter_cell(cell, wanted.get(cell)) for cell in wrong)
            await real.write_all([messages.update(messages.MODIFY, each) for each in settings])

    def _record(self, entities: Iterable[p4r.Entity]) -> None:
        entries = (each.counter_entry for each in entities)
        rows = [
            (each.index.index, each.data.packet_count, each.data.byte_count) for each in entries
        ]
        table = np.array(rows, np.int64).reshape(-1, 3)
        # Most cells of a large array have never counted, and need no memory here.
        table = table[(table[:, 0] < len(self._cells)) | table[:, 1:].any(axis=1)]
        if not len(table):
            return
        numbers, packets, sizes = table.T
        self._reach(int(numbers.max()))
        cells = self._cells
        more_packets = packets - cells["packets"][numbers]
        more_bytes = np.maximum(0, sizes - cells["bytes"][numbers])
        hit = more_packets > 0
        news = np.stack([numbers[hit], more_packets[hit], more_bytes[hit]], axis=1)
        for number, its_packets, its_bytes in news.tolist():
            self._news[number][0] += its_packets
            self._news[number][1] += its_bytes
        cells["last_hit"][numbers[hit]] = time.monotonic()
        cells["packets"][numbers] = packets
        cells["bytes"][numbers] = sizes

    def _reach(self, cell: int) -> None:
        if cell >= len(self._cells):
            more = np.zeros(cell + cell // 2 + 1 - len(self._cells), _CELL)
            self._cells = np.concatenate([self._cells, more])


class CellWatches:
    """The watches of all tables."""

    def __init__(self) -> None:
        self._watches = defaultdict[tuple[str, str], CellWatch](CellWatch)

    def of(self, table: str, switch: str) -> CellWatch:
        """Returns the watch of one table on one switch."""
        return self._watches[table, switch]

    def forget(self, switch: str) -> None:
        """Drops those of a switch whose program has been replaced."""
        for key in [each for each in self._watches if each[1] == switch]:
            del self._watches[key]


@functools.lru_cache(256)
def _query(table: WovenTable, start: int, end: int) -> bytes:
    return p4r.ReadRequest(entities=map(table.counter_cell, range(start, end))).SerializeToString()
