"""Short ways to build the P4Runtime messages that are needed often."""

from operator import attrgetter
from typing import Any, TypeVar

from finsy.proto import p4r
from google.protobuf import message as protobuf

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
Message = TypeVar("Message", bound=protobuf.Message)
_IN_ANY_ORDER = {"match": attrgetter("field_id"), "params": attrgetter("param_id")}
_IN_ANY_ORDER |= {
    "members": attrgetter("member_id"),
    "replicas": attrgetter("egress_port", "instance"),
}


def update(kind: p4r.Update.Type.ValueType, entity: p4r.Entity) -> p4r.Update:
    return p4r.Update(type=kind, entity=entity)


def all_entries(table_id: int, *, with_counters: bool = False) -> p4r.Entity:
    """A read request. Table 0 stands for every table."""
    counters = p4r.CounterData() if with_counters else None
    return p4r.Entity(table_entry=p4r.TableEntry(table_id=table_id, counter_data=counters))


def all_meters(table_id: int) -> p4r.Entity:
    """A read request for a table's direct meters."""
    return direct_meter(p4r.TableEntry(table_id=table_id))


def direct_meter(entry: p4r.TableEntry, config: p4r.MeterConfig | None = None) -> p4r.Entity:
    meter = p4r.DirectMeterEntry(table_entry=key_alone(entry), config=config)
    return p4r.Entity(direct_meter_entry=meter)


def default_entry(table_id: int) -> p4r.Entity:
    return p4r.Entity(table_entry=p4r.TableEntry(table_id=table_id, is_default_action=True))


def key_alone(entry: p4r.TableEntry) -> p4r.TableEntry:
    return p4r.TableEntry(table_id=entry.table_id, match=entry.match, priority=entry.priority)


def entry_in(entity: p4r.Entity) -> p4r.TableEntry:
    """The table entry that it is, or whose counter or meter it is; otherwise an empty one."""
    if entity.HasField("direct_counter_entry"):
        return entity.direct_counter_entry.table_entry
    if entity.HasField("direct_meter_entry"):
        return entity.direct_meter_entry.table_entry
    return entity.table_entry


def multicast_group(group: p4r.MulticastGroupEntry) -> p4r.Entity:
    entry = p4r.PacketReplicationEngineEntry(multicast_group_entry=group)
    return p4r.Entity(packet_replication_engine_entry=entry)


def all_multicast_groups() -> p4r.Entity:
    return multicast_group(p4r.MulticastGroupEntry())


def clone_session(session: p4r.CloneSessionEntry) -> p4r.Entity:
    entry = p4r.PacketReplicationEngineEntry(clone_session_entry=session)
    return p4r.Entity(packet_replication_engine_entry=entry)


def all_clone_sessions() -> p4r.Entity:
    return clone_session(p4r.CloneSessionEntry())


def canonical(message: Message) -> Message:
    """A copy whose values have no leading zeros, and whose fields and arguments are in order."""
    result = type(message).FromString(message.SerializeToString())
    pending: list[Any] = [result]
    for part in pending:
        for replica in (each for each in getattr(part, "replicas", ()) if each.HasField("port")):
            replica.egress_port = int.from_bytes(replica.port[-4:], "big")
        for descriptor, value in part.ListFields():
            if (
                descriptor.name in _IN_ANY_ORDER
                and descriptor.is_repeated
                and part.DESCRIPTOR.name != "ValueSetEntry"
            ):
                value.sort(key=_IN_ANY_ORDER[descriptor.name])
            if descriptor.message_type:
                pending += value if descriptor.is_repeated else [value]
            elif descriptor.name in ("value", "mask", "low", "high"):
                setattr(part, descriptor.name, value.lstrip(b"\0") or b"\0")
    return result
