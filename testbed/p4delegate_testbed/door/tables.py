"""The calls about a table's entries, and about their counters and meters."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code
from p4delegate.rules.commands.translation import id_of
from p4delegate_testbed.door.arrays import describe_count, describe_rates, parse_count, parse_rates
from p4delegate_testbed.door.device import Cause, Device
from p4delegate_testbed.door.entries import (
    EntryList,
    Key,
    describe_entries,
    describe_target,
    parse_action,
    parse_key,
    thrift_entry,
)
from p4delegate_testbed.door.handles import EntryHandles, slot_of
from p4delegate_testbed.thrift.wire import RefusedError

_CODES = {Code.ALREADY_EXISTS: Cause.DUPLICATE_ENTRY, Code.RESOURCE_EXHAUSTED: Cause.TABLE_FULL}
_CODES |= {Code.NOT_FOUND: Cause.INVALID_HANDLE}


class TableCalls:
    """Serves the calls whose names begin with `bm_mt_`, but for those about action profiles."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._handles: dict[str, EntryHandles] = {}
        """By a table's name."""
        self._fresh: set[int] = set()
        """The ids of the tables whose handles are known to match their entries."""

    def doubt(self) -> None:
        """Notes that others may have written to the tables."""
        self._fresh.clear()

    def move_to(self, device: Device) -> None:
        """Goes on with a new program. An entry that is still there keeps its handle."""
        self._device = device
        for table in device.tables.values():
            if table.name in self._handles:
                self._handles[table.name].move_to(table)

    def after_a_reset(self) -> None:
        """Counts handles from 0 again, as BMv2 does."""
        self._handles.clear()
        self.doubt()

    def bm_mt_add_entry(self, name: str, key: Any, action: str, data: Any, options: Any) -> int:
        table = self._writable(name, is_indirect=False)
        return self._add(table, parse_key(table, key, options), parse_action(table, action, data))

    def bm_mt_indirect_add_entry(self, name: str, key: Any, member: int, options: Any) -> int:
        table, target = self._writable(name, is_indirect=True), _member(member)
        return self._add(table, parse_key(table, key, options), target)

    def bm_mt_indirect_ws_add_entry(self, name: str, key: Any, group: int, options: Any) -> int:
        table, target = self._writable(name, is_indirect=True), _group(group)
        return self._add(table, parse_key(table, key, options), target)

    def bm_mt_modify_entry(self, name: str, handle: int, action: str, data: Any) -> None:
        table = self._writable(name, is_indirect=False)
        self._lead(table, handle, parse_action(table, action, data))

    def bm_mt_indirect_modify_entry(self, name: str, handle: int, member: int) -> None:
        self._lead(self._writable(name, is_indirect=True), handle, _member(member))

    def bm_mt_indirect_ws_modify_entry(self, name: str, handle: int, group: int) -> None:
        self._lead(self._writable(name, is_indirect=True), handle, _group(group))

    def bm_mt_delete_entry(self, name: str, handle: int) -> None:
        table = self._writable(name)
        key = self._key(table, handle)
        self._write(DELETE, [key])
        self._handles_of(table).expire(table.parse_key(key))

    def bm_mt_set_entry_ttl(self, name: str, handle: int, timeout_ms: int) -> None:
        if not (table := self._device.table(name)).has_idle_timeout:
            raise RefusedError(Cause.AGEING_DISABLED)
        entry = self._one(self._key(table, handle))
        entry.idle_timeout_ns = timeout_ms * 10**6
        self._write(MODIFY, [entry])

    bm_mt_indirect_delete_entry = bm_mt_delete_entry
    bm_mt_indirect_set_entry_ttl = bm_mt_set_entry_ttl

    def bm_mt_clear_entries(self, name: str, with_default: bool) -> None:
        table = self._writable(name)
        self._write(DELETE, map(messages.key_alone, self._all(table)))
        self._handles[table.name] = EntryHandles(table)  # BMv2 too counts from 0 again
        self._fresh.add(table.id)
        if with_default and not (table.has_const_default or table.profile_id):
            self.bm_mt_reset_default_entry(name)

    def bm_mt_set_default_action(self, name: str, action: str, data: Any) -> None:
        table = self._device.table(name)
        self._set_default(table, parse_action(table, action, data))

    def bm_mt_reset_default_entry(self, name: str) -> None:
        self._set_default(self._device.table(name), None)

    def bm_mt_get_default_entry(self, name: str) -> Any:
        table = self._device.table(name)
        return describe_target(
            table, self._one(messages.default_entry(table.id).table_entry).action
        )

    def bm_mt_get_num_entries(self, name: str) -> int:
        self._fresh.discard((table := self._device.table(name)).id)
        return len(self._handles_of(table))

    def bm_mt_get_entries(self, name: str) -> Iterable[Any]:
        own = {
            each["name"] for control in self._device.json["pipelines"] for each in control["tables"]
        }
        if name in own - {each.name for each in self._device.tables.values()}:
            return []  # p4c has made it, and clients ask for all
        table = self._device.table(name)
        entries = describe_entries(table, self._all(table))
        handles = self._renew_handles(table, (each.key for each in entries))
        entries.sort(key=lambda each: slot_of(handles.handle_of(each.key)))
        return EntryList(table, entries, [handles.handle_of(each.key) for each in entries])

    def bm_mt_get_entry(self, name: str, handle: int) -> Any:
        table = self._device.table(name)
        (entry,) = describe_entries(table, [self._one(_with_age(table, self._key(table, handle)))])
        return thrift_entry(table, entry, handle)

    def bm_mt_get_entry_from_key(self, name: str, key: Any, options: Any) -> Any:
        table = self._device.table(name)
        found = self._one(_with_age(table, parse_key(table, key, options)), Cause.BAD_KEY)
        (entry,) = describe_entries(table, [found])
        return thrift_entry(table, entry, self._handles_of(table).handle_of(entry.key))

    def bm_mt_read_counter(self, name: str, handle: int) -> Any:
        key = self._key(self._counted(name), handle)
        key.counter_data.SetInParent()
        return describe_count(self._one(key).counter_data)

    def bm_mt_write_counter(self, name: str, handle: int, count: Any) -> None:
        self._set_counts([self._key(self._counted(name), handle)], parse_count(count))

    def bm_mt_reset_counters(self, name: str) -> None:
        self._set_counts(map(messages.key_alone, self._all(self._counted(name))), p4r.CounterData())

    def bm_mt_get_meter_rates(self, name: str, handle: int) -> list[Any]:
        found = self._device.client.read(messages.direct_meter(self._metered(name, handle)))
        return [rate for each in found for rate in describe_rates(each.direct_meter_entry.config)]

    def bm_mt_set_meter_rates(self, name: str, handle: int, rates: Any) -> None:
        meter = messages.direct_meter(
            self._metered(name, handle), parse_rates(rates, Cause.INVALID_METER)
        )
        self._device.write(MODIFY, [meter], _CODES)

    def set_all_meters(self, table: TableSchema, config: p4r.MeterConfig) -> None:
        """Gives the direct meter of each of a table's entries these rates."""
        keys = list(map(messages.key_alone, self._all(table)))
        self._device.write(MODIFY, (messages.direct_meter(key, config) for key in keys))

    def handles_by_table(self, entries: Iterable[p4r.TableEntry]) -> dict[str, list[int]]:
        """Returns the handles of some entries, by their tables' names."""
        handles = defaultdict(list)
        for entry in entries:
            table = self._device.tables[entry.table_id]
            handles[table.name].append(self._handles_of(table).handle_of(table.parse_key(entry)))
        return handles

    def _add(self, table: TableSchema, entry: p4r.TableEntry, target: p4r.TableAction) -> int:
        handles = self._handles_of(table)
        entry.action.CopyFrom(target)
        self._write(INSERT, [entry])
        key = table.parse_key(entry)
        handles.expire(key)  # another client may have deleted an earlier entry with this key
        return handles.handle_of(key)

    def _lead(self, table: TableSchema, handle: int, target: p4r.TableAction) -> None:
        entry = self._one(self._key(table, handle))
        entry.action.CopyFrom(target)
        self._write(MODIFY, [entry])

    def _set_default(self, table: TableSchema, action: p4r.TableAction | None) -> None:
        if table.has_const_default:
            raise RefusedError(Cause.DEFAULT_IS_CONST)
        self._write(
            MODIFY, [p4r.TableEntry(table_id=table.id, is_default_action=True, action=action)]
        )

    def _set_counts(self, keys: Iterable[p4r.TableEntry], data: p4r.CounterData) -> None:
        counters = (p4r.DirectCounterEntry(table_entry=key, data=data) for key in keys)
        self._device.write(MODIFY, (p4r.Entity(direct_counter_entry=c) for c in counters), _CODES)

    def _write(self, kind: p4r.Update.Type.ValueType, entries: Iterable[p4r.TableEntry]) -> None:
        self._device.write(kind, (p4r.Entity(table_entry=each) for each in entries), _CODES)

    def _writable(self, name: str, is_indirect: bool | None = None) -> TableSchema:
        if (table := self._device.table(name)).is_const:
            raise RefusedError(Cause.ENTRIES_ARE_CONST)
        if is_indirect not in (None, bool(table.profile_id)):
            raise RefusedError(Cause.WRONG_TABLE_TYPE)
        return table

    def _counted(self, name: str) -> TableSchema:
        if not (table := self._device.table(name)).has_counter:
            raise RefusedError(Cause.COUNTERS_DISABLED)
        return table

    def _metered(self, name: str, handle: int) -> p4r.TableEntry:
        if not (table := self._device.table(name)).has_meter:
            raise RefusedError(Cause.METERS_DISABLED)
        return self._key(table, handle)

    def _key(self, table: TableSchema, handle: int) -> p4r.TableEntry:
        return self._handles_of(table).key_of(handle)

    def _handles_of(self, table: TableSchema) -> EntryHandles:
        if table.id not in self._fresh:
            return self._renew_handles(table, map(table.parse_key, self._all(table)))
        return self._handles[table.name]

    def _renew_handles(self, table: TableSchema, keys: Iterable[Key]) -> EntryHandles:
        """Takes these as the keys of all the table's entries."""
        handles = self._handles.setdefault(table.name, EntryHandles(table))
        handles.keep_only(keys)
        self._fresh.add(table.id)
        return handles

    def _all(self, table: TableSchema) -> Iterator[p4r.TableEntry]:
        return self._device.client.each_entry(_with_age(table, p4r.TableEntry(table_id=table.id)))

    def _one(self, key: p4r.TableEntry, if_missing: Cause = Cause.INVALID_HANDLE) -> p4r.TableEntry:
        """A key without a match would read as all entries, so the answer is checked."""
        table = self._device.tables[key.table_id]
        for entry in self._device.client.each_entry(key):
            if key.is_default_action or table.parse_key(entry) == table.parse_key(key):
                return entry
        raise RefusedError(if_missing)


def _with_age(table: TableSchema, key: p4r.TableEntry) -> p4r.TableEntry:
    if table.has_idle_timeout:
        key.time_since_last_hit.SetInParent()
    return key


def _member(handle: int) -> p4r.TableAction:
    return p4r.TableAction(action_profile_member_id=id_of(handle))


def _group(handle: int) -> p4r.TableAction:
    return p4r.TableAction(action_profile_group_id=id_of(handle))
