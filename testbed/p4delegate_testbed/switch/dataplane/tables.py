"""Match-action tables."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from p4delegate.model.match import KeyLayout, Match
from p4delegate_testbed.switch.dataplane.actions import Call, Group, Member
from p4delegate_testbed.switch.dataplane.handles import Handles
from p4delegate_testbed.switch.dataplane.meters import Meter


@dataclass(eq=False, slots=True)
class Entry:
    match: Match
    priority: int
    target: Call | Member | Group
    metadata: bytes = b""
    controller_metadata: int = 0
    idle_timeout_ns: int = 0
    meter: Meter | None = None
    packets: int = 0
    bytes: int = 0
    last_hit: float = field(default_factory=time.monotonic)
    handle: int = 0
    rank: tuple[float, int] = (0, 0)


class Table:
    """One hash table for each mask in use."""

    def __init__(self, layout: KeyLayout, key_mask: int, size: int, default: Call) -> None:
        self.layout = layout
        self.key_mask = key_mask
        """The bits of the key that the program looks at."""
        self.size = size
        self.initial_default = default
        self.default = Entry(Match(), 0, default)
        self.has_fixed_entries = False
        self.action_ids: dict[str, int] = {}
        self.entries: dict[tuple[Match, int], Entry] = {}
        self._by_mask: dict[int, dict[int, list[Entry]]] = {}
        """Entries that share a value and a mask are listed best first."""
        self._has_ranges = False
        self._handles = Handles()

    def __iter__(self) -> Iterator[Entry]:
        return iter(sorted(self.entries.values(), key=lambda entry: entry.handle))

    def add(self, entry: Entry) -> None:
        # The lower handle wins a tie. Tables without priorities go by the length of the prefix.
        entry.handle = self._handles.take()
        entry.rank = entry.priority or _prefix_length(entry.match), -entry.handle
        self.entries[entry.match, entry.priority] = entry
        self._has_ranges |= bool(entry.match.ranges)
        rivals = self._by_mask.setdefault(entry.match.mask, {}).setdefault(entry.match.value, [])
        rivals.append(entry)
        rivals.sort(key=lambda rival: rival.rank, reverse=True)

    def remove(self, entry: Entry) -> None:
        value, mask = entry.match
        del self.entries[entry.match, entry.priority]
        self._handles.give_back(entry.handle)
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
            if rivals and self._has_ranges:
                rivals = [rival for rival in rivals if _is_in_ranges(key, rival.match)]
            if rivals and (best is None or rivals[0].rank > best.rank):
                best = rivals[0]
        if best:
            best.packets += 1
            best.bytes += packet_length
            best.last_hit = time.monotonic()
        return best


def _prefix_length(match: Match) -> float:
    """One that ends within a field's padding has a range for that, and tests none of its bits."""
    return match.mask.bit_count() + sum(1 / (1 + each.high.bit_length()) for each in match.ranges)


def _is_in_ranges(key: int, match: Match) -> bool:
    return all(low <= key >> at.shift & at.full_mask <= high for at, low, high in match.ranges)
