"""One table's entries, with their direct counters and meters."""

import time

from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import P4Error, invalid
from p4delegate_testbed.switch.dataplane.actions import Call, Group, Member
from p4delegate_testbed.switch.dataplane.tables import Entry, Table
from p4delegate_testbed.switch.entities.actions import Actions
from p4delegate_testbed.switch.entities.common import check_presence, check_type, not_found, refused
from p4delegate_testbed.switch.entities.counters import written_counts
from p4delegate_testbed.switch.entities.keys import Keys
from p4delegate_testbed.switch.entities.meters import describe_meter, parse_meter, written_meter
from p4delegate_testbed.switch.entities.profiles import ProfileApi

_Target = Call | Member | Group


class TableApi:
    def __init__(
        self,
        schema: TableSchema,
        table: Table,
        actions: Actions,
        profile: ProfileApi | None,
        counter_unit: int,
    ) -> None:
        self.schema = schema
        self._table = table
        self._keys = Keys(schema, table)
        self._actions = actions
        self._profile = profile
        self._counter_unit = counter_unit

    def write(self, kind: int, request: p4r.TableEntry) -> None:
        check_type(kind)
        if request.is_default_action:
            self._set_default(kind, request)
            return
        key = self._keys.parse(request)
        if kind == DELETE:
            entry = self._written_entry(key)
            if entry is None:
                raise not_found("entry")
            self._table.remove(entry)
            self._release(entry.target)
            return
        self.schema.check_extras(request)
        target = self._acquire(request)
        try:
            self._release(self._store(kind, key, target, request))
        except P4Error:
            self._release(target)
            raise

    def read(self, request: p4r.TableEntry) -> list[p4r.Entity]:
        is_default = request.is_default_action
        with_counts = request.HasField("counter_data") and self.schema.has_counter
        with_meter = request.HasField("meter_config")
        with_age = request.HasField("time_since_last_hit")
        if with_age and (is_default or not self.schema.has_idle_timeout):
            raise invalid("these entries have no idle timeout")
        entities = []
        for entry in self._select(request):
            entities.append(p4r.Entity())
            found = entities[-1].table_entry
            self._describe(entry, found)
            if isinstance(entry.target, Call):
                self._actions.describe(entry.target, found.action.action)
            elif self._profile:
                self._profile.describe(entry.target, found.action)
            if is_default:
                found.is_default_action = True
                found.ClearField("match")
            if with_counts and not is_default:
                found.counter_data.packet_count = entry.packets
                found.counter_data.byte_count = entry.bytes
            if with_meter:
                describe_meter(entry.meter, found.meter_config)
            if with_age:  # BMv2 works it out from the time that is left
                found.time_since_last_hit.elapsed_ns = min(_idle_ns(entry), entry.idle_timeout_ns)
        return entities

    def write_counter(self, kind: int, request: p4r.DirectCounterEntry) -> None:
        entry = self._owner(request.table_entry, self.schema.has_counter)
        old = entry.packets, entry.bytes
        entry.packets, entry.bytes = written_counts(kind, request.data, self._counter_unit, old)

    def write_meter(self, kind: int, request: p4r.DirectMeterEntry) -> None:
        entry = self._owner(request.table_entry, self.schema.has_meter)
        entry.meter = written_meter(kind, request)

    def read_counters(self, request: p4r.TableEntry) -> list[p4r.Entity]:
        entities = []
        for entry in self._owners(request, self.schema.has_counter):
            entities.append(p4r.Entity())
            found = entities[-1].direct_counter_entry
            found.data.packet_count, found.data.byte_count = entry.packets, entry.bytes
            self._name_owner(entry, request, found.table_entry)
        return entities

    def read_meters(self, request: p4r.TableEntry) -> list[p4r.Entity]:
        entities = []
        for entry in self._owners(request, self.schema.has_meter):
            entities.append(p4r.Entity())
            found = entities[-1].direct_meter_entry
            describe_meter(entry.meter, found.config)
            self._name_owner(entry, request, found.table_entry)
        return entities

    def idle_entries(self) -> list[p4r.TableEntry]:
        idle = []
        for entry in self._table.entries.values() if self.schema.has_idle_timeout else ():
            if 0 < entry.idle_timeout_ns <= _idle_ns(entry):
                idle.append(p4r.TableEntry())
                self._describe(entry, idle[-1])
                idle[-1].ClearField("metadata")  # BMv2 leaves it out
        return idle

    def _set_default(self, kind: int, request: p4r.TableEntry) -> None:
        self.schema.check_default_entry(request, kind)
        if request.HasField("action"):
            extras = request.metadata, request.controller_metadata
            self._table.default = Entry(Match(), 0, self._acquire(request), *extras)
        else:
            self._table.default = Entry(Match(), 0, self._table.initial_default)

    def _store(
        self, kind: int, key: tuple[Match, int], target: _Target, request: p4r.TableEntry
    ) -> _Target | None:
        """Returns what the entry led to before."""
        has_meter = request.HasField("meter_config")
        meter = parse_meter(request.meter_config) if has_meter else None
        entry = self._written_entry(key)
        check_presence(kind, entry is not None, "entry")
        is_unusable = self._profile and not self._profile.can_serve(target)
        if is_unusable or (kind == INSERT and not self._can_grow()):
            raise refused("Error when adding match entry to target")
        replaced = entry.target if entry else None
        if entry is None:
            entry = Entry(*key, target)
            self._table.add(entry)
        entry.target = target
        entry.metadata, entry.controller_metadata = request.metadata, request.controller_metadata
        entry.idle_timeout_ns, entry.last_hit = request.idle_timeout_ns, time.monotonic()
        if has_meter:
            entry.meter = meter
        if request.HasField("counter_data"):
            counts = written_counts(MODIFY, request.counter_data, self._counter_unit, (0, 0))
            entry.packets, entry.bytes = counts
        return replaced

    def _can_grow(self) -> bool:
        table = self._table
        is_writable = self._keys.can_be_written and not table.has_fixed_entries
        return is_writable and bool(self.schema.fields) and len(table.entries) < table.size

    def _written_entry(self, key: tuple[Match, int]) -> Entry | None:
        """BMv2's P4Runtime layer can change only entries that were written through it."""
        return None if self._table.has_fixed_entries else self._table.entries.get(key)

    def _acquire(self, request: p4r.TableEntry) -> _Target:
        if self._profile:
            return self._profile.acquire(request.action)
        return self._actions.call(self.schema.parse_action(request))

    def _release(self, target: _Target | None) -> None:
        if self._profile and isinstance(target, Member | Group):
            self._profile.release(target)

    def _select(self, request: p4r.TableEntry) -> list[Entry]:
        if request.is_default_action:
            return [self._table.default]
        if request.match:
            entry = self._table.entries.get(self._keys.parse(request))
            return [entry] if entry else []
        return list(self._table)

    def _owner(self, request: p4r.TableEntry, has_resource: bool) -> Entry:
        """The entry whose direct counter or meter is meant."""
        if has_resource and request.is_default_action:
            raise refused("the default entry has no direct counter or meter")
        entry = self._written_entry(self._keys.parse(request)) if has_resource else None
        if entry is None:
            raise invalid("there is no such entry, or it has no such direct resource")
        return entry

    def _owners(self, request: p4r.TableEntry, has_resource: bool) -> list[Entry]:
        if request.match or request.is_default_action or not has_resource:
            return [self._owner(request, has_resource)]
        return list(self._table)

    def _name_owner(self, entry: Entry, request: p4r.TableEntry, found: p4r.TableEntry) -> None:
        if request.match:
            found.CopyFrom(request)
        else:
            self._keys.describe(entry, found)

    def _describe(self, entry: Entry, found: p4r.TableEntry) -> None:
        self._keys.describe(entry, found)
        found.metadata, found.controller_metadata = entry.metadata, entry.controller_metadata
        found.idle_timeout_ns = entry.idle_timeout_ns


def _idle_ns(entry: Entry) -> int:
    return int((time.monotonic() - entry.last_hit) * 1e9)
