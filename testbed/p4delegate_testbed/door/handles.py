"""The handles by which Thrift clients name a table's entries.

They are BMv2's. The low 24 bits are a slot, and a new entry takes the lowest free one. The top byte
counts the slot's earlier entries, so the handle of a deleted entry never names its successor.
"""

import heapq
from collections.abc import Sequence

from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import TableSchema
from p4delegate_testbed.door.device import Cause
from p4delegate_testbed.thrift.wire import RefusedError

_SLOT_BITS = 24
# BMv2 goes on to negative handles, and then repeats itself. Here a slot is retired instead.
_LAST_VERSION = 127


def slot_of(handle: int) -> int:
    """Returns a handle without its version. BMv2 lists entries in this order."""
    return handle % (1 << _SLOT_BITS)


class EntryHandles:
    """Gives each entry of one table a handle, also those that came through P4Runtime."""

    def __init__(self, table: TableSchema) -> None:
        self._table = table
        self._handles: dict[tuple[Match, int], int] = {}
        """By an entry's match and priority."""
        self._keys: dict[int, p4r.TableEntry] = {}
        """By slot, for those in use."""
        self._versions: list[int] = []
        """By slot."""
        self._free_slots: list[int] = []
        """A heap."""

    def handle_of(self, entry: p4r.TableEntry) -> int:
        """Returns the entry's handle. An entry that has none gets one."""
        key = self._table.parse_key(entry)
        if key not in self._handles:
            slot = self._take_slot()
            self._keys[slot] = messages.key_alone(entry)
            self._handles[key] = self._versions[slot] << _SLOT_BITS | slot
        return self._handles[key]

    def key_of(self, handle: int) -> p4r.TableEntry:
        """Returns a copy of the entry's key, or refuses the handle with BMv2's code."""
        slot = slot_of(handle)
        if slot not in self._keys:
            raise RefusedError(Cause.INVALID_HANDLE)
        if handle >> _SLOT_BITS != self._versions[slot]:
            raise RefusedError(Cause.EXPIRED_HANDLE)
        return messages.key_alone(self._keys[slot])

    def expire(self, entry: p4r.TableEntry) -> None:
        """Ends the handle of the entry with this key, if there is one."""
        key = self._table.parse_key(entry)
        if key in self._handles:
            self._release(key)

    def keep_only(self, entries: Sequence[p4r.TableEntry]) -> None:
        """Takes these as all of the table's entries. Any other's handle expires."""
        present = set(map(self._table.parse_key, entries))
        for key in self._handles.keys() - present:
            self._release(key)
        for entry in entries:
            self.handle_of(entry)

    def move_to(self, table: TableSchema) -> None:
        """Goes on with the table of a new program. If its key differs, all handles expire."""
        if (table.id, table.fields) != (self._table.id, self._table.fields):
            self.keep_only([])
        self._table = table

    def _take_slot(self) -> int:
        if self._free_slots:
            return heapq.heappop(self._free_slots)
        self._versions.append(0)
        return len(self._versions) - 1

    def _release(self, key: tuple[Match, int]) -> None:
        slot = slot_of(self._handles.pop(key))
        del self._keys[slot]
        if self._versions[slot] < _LAST_VERSION:
            self._versions[slot] += 1
            heapq.heappush(self._free_slots, slot)
