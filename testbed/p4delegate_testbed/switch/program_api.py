"""A loaded program's entities, through P4Runtime and with BMv2's answers."""

import json
from collections.abc import Iterable, Mapping
from typing import TypeVar

from finsy.proto import p4i, p4r

from p4delegate.model.match import KeyLayout, Match
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import from_bytes, table_schemas, to_bytes
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate_testbed.switch.expressions import UnsupportedError
from p4delegate_testbed.switch.pipeline import Pipeline, Replica
from p4delegate_testbed.switch.table_api import TableApi
from p4delegate_testbed.switch.tables import CounterArray

Item = TypeVar("Item")

_ALWAYS_EMPTY = ("action_profile_member", "action_profile_group", "meter_entry")


class ControllerHeader:
    """The header that carries the metadata of a packet-in or a packet-out."""

    def __init__(self, p4info: p4i.P4Info, name: str) -> None:
        headers = [each for each in p4info.controller_packet_metadata if each.preamble.name == name]
        fields = headers[0].metadata if headers else []
        self._layout = KeyLayout((field.name, field.bitwidth) for field in fields)
        self._fields = {field.id: self._layout[field.name] for field in fields}
        self._size = self._layout.width // 8

    def attach(self, packet: p4r.PacketOut) -> bytes:
        header = 0
        for item in packet.metadata:
            field = _known(self._fields, item.metadata_id)
            header |= from_bytes(item.value, field.width, field.name) << field.shift
        return header.to_bytes(self._size, "big") + packet.payload

    def detach(self, frame: bytes) -> p4r.PacketIn:
        header = Match(int.from_bytes(frame[: self._size], "big"))
        packet = p4r.PacketIn(payload=frame[self._size :])
        for metadata_id, field in self._fields.items():
            packet.metadata.add(metadata_id=metadata_id, value=to_bytes(field.of(header).value))
        return packet


class ProgramApi:
    def __init__(self, config: p4r.ForwardingPipelineConfig) -> None:
        try:
            pipeline = self.pipeline = Pipeline(json.loads(config.p4_device_config))
            self.tables = {
                table_id: TableApi(s, pipeline.tables[s.name], pipeline.table_specs[s.name])
                for table_id, s in table_schemas(config.p4info).items()
            }
            self._counters = {
                counter.preamble.id: pipeline.counters[counter.preamble.name]
                for counter in config.p4info.counters
            }
        except UnsupportedError as error:
            message = f"the embedded switch cannot run {error}; install BMv2"
            raise P4Error(Code.UNIMPLEMENTED, message) from None
        except (ValueError, LookupError, TypeError, AttributeError, StopIteration) as error:
            raise invalid(f"not p4c's JSON for BMv2 and this P4Info: {error!r}") from None
        self.packet_in = ControllerHeader(config.p4info, "packet_in")
        self.packet_out = ControllerHeader(config.p4info, "packet_out")

    def write(self, update: p4r.Update) -> None:
        entity, kind = update.entity, update.entity.WhichOneof("entity")
        if kind == "table_entry":
            _known(self.tables, entity.table_entry.table_id).write(update.type, entity.table_entry)
        elif kind == "direct_counter_entry":
            counter = entity.direct_counter_entry
            _known(self.tables, counter.table_entry.table_id).write_counter(update.type, counter)
        elif kind == "counter_entry":
            self._write_counter(update.type, entity.counter_entry)
        elif entity.packet_replication_engine_entry.HasField("multicast_group_entry"):
            self._write_group(
                update.type, entity.packet_replication_engine_entry.multicast_group_entry
            )
        elif kind is None:
            raise P4Error(Code.UNKNOWN, "the update has no entity")
        else:
            raise unimplemented(f"writing this {kind}")

    def read(self, entity: p4r.Entity) -> list[p4r.Entity]:
        kind, replication = entity.WhichOneof("entity"), entity.packet_replication_engine_entry
        if kind == "table_entry":
            tables = _selected(self.tables, entity.table_entry.table_id).values()
            return [found for table in tables for found in table.read(entity.table_entry)]
        if kind == "direct_counter_entry":
            wanted = entity.direct_counter_entry.table_entry
            if not wanted.table_id:
                raise unimplemented("reading the direct counters of all tables")
            return _known(self.tables, wanted.table_id).read_counters(wanted)
        if kind == "counter_entry":
            return self._read_counters(entity.counter_entry)
        if replication.HasField("multicast_group_entry"):
            return self._read_groups(replication.multicast_group_entry.multicast_group_id)
        if kind in _ALWAYS_EMPTY or replication.HasField("clone_session_entry"):
            return []
        raise unimplemented(f"reading this {kind}")

    def _write_counter(self, kind: int, request: p4r.CounterEntry) -> None:
        array = _known(self._counters, request.counter_id)
        if kind != p4r.Update.MODIFY:
            raise invalid("a counter can only be modified")
        for index in _indexes(array, request):
            array.packets[index] = request.data.packet_count
            array.bytes[index] = request.data.byte_count

    def _read_counters(self, request: p4r.CounterEntry) -> list[p4r.Entity]:
        entities = []
        for counter_id, array in _selected(self._counters, request.counter_id).items():
            for index in _indexes(array, request):
                data = p4r.CounterData(
                    packet_count=array.packets[index], byte_count=array.bytes[index]
                )
                found = p4r.CounterEntry(
                    counter_id=counter_id, index=p4r.Index(index=index), data=data
                )
                entities.append(p4r.Entity(counter_entry=found))
        return entities

    def _write_group(self, kind: int, request: p4r.MulticastGroupEntry) -> None:
        groups, group_id = self.pipeline.groups, request.multicast_group_id
        if not 0 < group_id < 1 << 15 or kind == p4r.Update.UNSPECIFIED:
            raise invalid("a multicast group needs an id from 1 to 32767, and the update a type")
        if kind == p4r.Update.INSERT and group_id in groups:
            raise P4Error(Code.ALREADY_EXISTS, "the multicast group exists")
        if kind != p4r.Update.INSERT:
            self._read_groups(group_id)
        if kind == p4r.Update.DELETE:
            del groups[group_id]
            return
        replicas = [
            Replica(each.egress_port or int.from_bytes(each.port, "big"), each.instance)
            for each in request.replicas
        ]
        if len(set(replicas)) < len(replicas):
            raise invalid("a replica appears twice")
        groups[group_id] = replicas

    def _read_groups(self, group_id: int) -> list[p4r.Entity]:
        groups = self.pipeline.groups
        if group_id and group_id not in groups:
            raise P4Error(Code.NOT_FOUND, "there is no such multicast group")
        entities = []
        for each in [group_id] if group_id else groups:
            replicas = [p4r.Replica(egress_port=port, instance=n) for port, n in groups[each]]
            group = p4r.MulticastGroupEntry(multicast_group_id=each, replicas=replicas)
            entities.append(messages.multicast_group(group))
        return entities


def _known(items: Mapping[int, Item], wanted: int) -> Item:
    if wanted not in items:
        raise invalid("Invalid P4 id")
    return items[wanted]


def _selected(items: Mapping[int, Item], wanted: int) -> Mapping[int, Item]:
    """Id 0 selects all."""
    return {wanted: _known(items, wanted)} if wanted else items


def _indexes(array: CounterArray, request: p4r.CounterEntry) -> Iterable[int]:
    if not request.HasField("index"):
        return range(len(array.packets))
    if not 0 <= request.index.index < len(array.packets):
        raise invalid("the index is out of range")
    return [request.index.index]
