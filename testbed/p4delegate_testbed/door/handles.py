"""The handles by which Thrift clients name a table's entries.

They are BMv2's. The low 24 bits are a slot, and a new entry takes the lowest free one. The top byte
counts the slot's earlier entries, so the handle of a deleted entry never names its successor.
"""

import heapq
from collections.abc import Iterable

from finsy.proto import p4r

from p4delegate.p4runtime.schema import TableSchema
from p4delegate_testbed.door.device import Cause
from p4delegate_testbed.door.entries import Key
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
        self._handles: dict[Key, int] = {}
        self._keys: list[Key | None] = []
        """By slot. One that is not in use has None."""
        self._versions: list[int] = []
        """By slot."""
        self._free_slots: list[int] = []
        """A heap."""

    def __len__(self) -> int:
        return len(self._handles)

    def handle_of(self, key: Key) -> int:
        """Returns the handle of the entry with this key. An entry that has none gets one."""
        if key not in self._handles:
            slot = self._take_slot()
            self._keys[slot] = key
            self._handles[key] = self._versions[slot] << _SLOT_BITS | slot
        return self._handles[key]

    def key_of(self, handle: int) -> p4r.TableEntry:
        """Returns an entry that has just the handle's key, or refuses it with BMv2's code."""
        slot = slot_of(handle)
        key = self._keys[slot] if slot < len(self._keys) else None
        if key is None:
            raise RefusedError(Cause.INVALID_HANDLE)
        if handle >> _SLOT_BITS != self._versions[slot]:
            raise RefusedError(Cause.EXPIRED_HANDLE)
        entry = p4r.TableEntry()
        self._table.fill_key(entry, *key)
        return entry

    def expire(self, key: Key) -> None:
        """Ends the handle of the entry with this key, if there is one."""
        if key in self._handles:
            self._release(key)

    def keep_only(self, keys: Iterable[Key]) -> None:
        """Takes these as the keys of all the table's entries. Any other's handle expires."""
        is_present = bytearray(len(self._keys))
        new = []
        for key in keys:
            if (handle := self._handles.get(key)) is None:
                new.append(key)
            else:
                is_present[slot_of(handle)] = True
        for known, is_there in zip(self._keys, is_present, strict=True):
            if known and not is_there:
                self._release(known)
        for key in new:
            self.handle_of(key)

    def move_to(self, table: TableSchema) -> None:
        """Goes on with the table of a new program. If its key differs, all handles expire."""
        if (table.id, table.fields) != (self._table.id, self._table.fields):
            self.keep_only([])
        self._table = table

    def _take_slot(self) -> int:
        if self._free_slots:
            return heapq.heappop(self._free_slots)
        self._versions.append(0)
        self._keys.append(None)
        return len(self._versions) - 1

    def _release(self, key: Key) -> None:
        slot = slot_of(self._handles.pop(key))
        self._keys[slot] = None
        if self._versions[slot] < _LAST_VERSION:
            self._versions[slot] += 1
            heapq.heappush(self._free_slots, slot)
