"""Match-action tables and counters."""

import heapq
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from p4delegate.model.match import Match


class Call(NamedTuple):
    """An action of the program, by its id in the JSON, with arguments."""

    action: int
    arguments: tuple[int, ...] = ()


@dataclass(slots=True)
class Entry:
    match: Match
    priority: int
    call: Call
    metadata: bytes = b""
    controller_metadata: int = 0
    idle_timeout_ns: int = 0
    packets: int = 0
    bytes: int = 0
    last_hit: float = field(default_factory=time.monotonic)
    handle: int = 0
    rank: tuple[int, int] = (0, 0)


class Table:
    """One hash table for each mask in use."""

    def __init__(self, size: int, default: Call) -> None:
        self.size = size
        self.initial_default = default
        self.default = Entry(Match(), 0, default)
        self.entries: dict[tuple[Match, int], Entry] = {}
        self._by_mask: dict[int, dict[int, list[Entry]]] = {}
        self._free_handles: list[int] = []

    def __iter__(self) -> Iterator[Entry]:
        return iter(sorted(self.entries.values(), key=lambda entry: entry.handle))

    def add(self, entry: Entry) -> None:
        # Like BMv2, reuse the lowest handle, and let the lower handle win a tie. Tables without
        # priorities go by the length of the prefix.
        free = self._free_handles
        entry.handle = heapq.heappop(free) if free else len(self.entries)
        entry.rank = entry.priority or entry.match.mask.bit_count(), -entry.handle
        self.entries[entry.match, entry.priority] = entry
        rivals = self._by_mask.setdefault(entry.match.mask, {}).setdefault(entry.match.value, [])
        rivals.append(entry)
        rivals.sort(key=lambda rival: rival.rank)

    def remove(self, entry: Entry) -> None:
        value, mask = entry.match
        del self.entries[entry.match, entry.priority]
        heapq.heappush(self._free_handles, entry.handle)
        by_value = self._by_mask[mask]
        by_value[value].remove(entry)
        if not by_value[value]:
            del by_value[value]
        if not by_value:
            del self._by_mask[mask]

    def look_up(self, key: int, packet_length: int) -> Entry | None:
        best = None
        for mask, by_value in self._by_mask.items():
            rivals = by_value.get(key & mask)
            if rivals and (best is None or rivals[-1].rank > best.rank):
                best = rivals[-1]
        if best:
            best.packets += 1
            best.bytes += packet_length
            best.last_hit = time.monotonic()
        return best


class CounterArray:
    def __init__(self, size: int) -> None:
        self.packets = [0] * size
        self.bytes = [0] * size

    def count(self, index: int, packet_length: int) -> None:
        if index < len(self.packets):
            self.packets[index] += 1
            self.bytes[index] += packet_length
