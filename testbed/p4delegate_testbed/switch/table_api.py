"""One table's entries and direct counters, through P4Runtime and with BMv2's answers."""

import time

from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate_testbed.switch.expressions import Json
from p4delegate_testbed.switch.tables import Call, Entry, Table

_Update = p4r.Update


class TableApi:
    def __init__(self, schema: TableSchema, table: Table, spec: Json) -> None:
        self.schema = schema
        self._table = table
        by_name = dict(zip(spec["actions"], spec["action_ids"], strict=True))
        self._program_ids = {action.id: by_name[action.name] for action in schema.actions.values()}
        self._p4info_ids = {theirs: ours for ours, theirs in self._program_ids.items()}

    def write(self, kind: int, request: p4r.TableEntry) -> None:
        if kind not in (_Update.INSERT, _Update.MODIFY, _Update.DELETE):
            raise invalid("the update has no type")
        if request.is_default_action:
            self._set_default(kind, request)
            return
        if self.schema.is_const:
            raise P4Error(Code.PERMISSION_DENIED, "the table's entries are constant")
        key = self.schema.parse_key(request)
        if kind == _Update.DELETE:
            self._table.remove(self._existing(key))
            return
        self.schema.check_extras(request)
        call = self._call(request)
        entry = self._insert(key, call) if kind == _Update.INSERT else self._existing(key)
        entry.call = call
        entry.metadata, entry.controller_metadata = request.metadata, request.controller_metadata
        if entry.idle_timeout_ns != request.idle_timeout_ns:
            entry.idle_timeout_ns, entry.last_hit = request.idle_timeout_ns, time.monotonic()
        if request.HasField("counter_data"):
            _set_counts(entry, request.counter_data)

    def read(self, request: p4r.TableEntry) -> list[p4r.Entity]:
        with_counts = request.HasField("counter_data") and self.schema.has_counter
        with_age = request.HasField("time_since_last_hit")
        if with_age and (request.is_default_action or not self.schema.has_idle_timeout):
            raise invalid("these entries have no idle timeout")
        entities = []
        for entry in self._select(request):
            entities.append(p4r.Entity())
            target = entities[-1].table_entry
            self._describe(target, entry)
            action, arguments = entry.call
            self.schema.fill_action(target, Action(self._p4info_ids[action], arguments))
            target.is_default_action = request.is_default_action
            if with_counts and not request.is_default_action:
                target.counter_data.packet_count = entry.packets
                target.counter_data.byte_count = entry.bytes
            if with_age:
                target.time_since_last_hit.elapsed_ns = _idle_ns(entry)
        return entities

    def read_counters(self, request: p4r.TableEntry) -> list[p4r.Entity]:
        entities = []
        for entry in [self._counted(request)] if request.match else self._table:
            counts = p4r.CounterData(packet_count=entry.packets, byte_count=entry.bytes)
            entities.append(p4r.Entity(direct_counter_entry=p4r.DirectCounterEntry(data=counts)))
            target = entities[-1].direct_counter_entry.table_entry
            self.schema.fill_key(target, entry.match, entry.priority)
        return entities

    def write_counter(self, kind: int, request: p4r.DirectCounterEntry) -> None:
        entry = self._counted(request.table_entry)
        if kind != _Update.MODIFY:
            raise invalid("a counter can only be modified")
        _set_counts(entry, request.data)

    def idle_entries(self) -> list[p4r.TableEntry]:
        idle = []
        for entry in self._table.entries.values():
            if 0 < entry.idle_timeout_ns <= _idle_ns(entry):
                idle.append(p4r.TableEntry())
                self._describe(idle[-1], entry)
        return idle

    def _set_default(self, kind: int, request: p4r.TableEntry) -> None:
        self.schema.check_default_entry(request, kind)
        table = self._table
        call = self._call(request) if request.HasField("action") else table.initial_default
        table.default = Entry(Match(), 0, call, request.metadata, request.controller_metadata)

    def _insert(self, key: tuple[Match, int], call: Call) -> Entry:
        if key in self._table.entries:
            raise P4Error(Code.ALREADY_EXISTS, "the entry exists; use MODIFY")
        if len(self._table.entries) >= self._table.size or not self.schema.fields:
            raise P4Error(Code.UNKNOWN, "Error when adding match entry to target")
        entry = Entry(*key, call)
        self._table.add(entry)
        return entry

    def _existing(self, key: tuple[Match, int]) -> Entry:
        if key not in self._table.entries:
            raise P4Error(Code.NOT_FOUND, "there is no such entry")
        return self._table.entries[key]

    def _counted(self, request: p4r.TableEntry) -> Entry:
        entry = self._table.entries.get(self.schema.parse_key(request))
        if entry is None or not self.schema.has_counter:
            raise invalid("there is no such entry, or it has no counter")
        return entry

    def _select(self, request: p4r.TableEntry) -> list[Entry]:
        if request.is_default_action:
            return [self._table.default]
        if request.match:
            entry = self._table.entries.get(self.schema.parse_key(request))
            return [entry] if entry else []
        return list(self._table)

    def _call(self, request: p4r.TableEntry) -> Call:
        action = self.schema.parse_action(request)
        return Call(self._program_ids[action.id], action.arguments)

    def _describe(self, target: p4r.TableEntry, entry: Entry) -> None:
        self.schema.fill_key(target, entry.match, entry.priority)
        target.metadata, target.controller_metadata = entry.metadata, entry.controller_metadata
        target.idle_timeout_ns = entry.idle_timeout_ns


def _set_counts(entry: Entry, counts: p4r.CounterData) -> None:
    entry.packets, entry.bytes = counts.packet_count, counts.byte_count


def _idle_ns(entry: Entry) -> int:
    return int((time.monotonic() - entry.last_hit) * 1e9)
