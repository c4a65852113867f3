"""What a switch would check of an entity, for a program that no switch runs yet."""

from collections.abc import Iterable
from typing import Any

from finsy.proto import p4r

from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate.pipeline.program import Program
from p4delegate.runtime.persistence.entities import is_permanent, key_of, kind_of, part_of

_REPLICATION_IDS = range(1, 1 << 15)


def check_entity(program: Program, update: p4r.Update) -> None:
    """Raises `P4Error`."""
    entity, kind, p4info = update.entity, update.type, program.p4info
    if kind not in ((MODIFY,) if is_permanent(entity) else (INSERT, MODIFY, DELETE)):
        raise invalid("this kind of update does not suit the entity")
    match part := part_of(entity):
        case p4r.TableEntry():
            _check_entry(_table(program, part), part, kind)
        case p4r.DirectCounterEntry() | p4r.DirectMeterEntry():
            table = _table(program, part.table_entry)
            table.parse_request(part.table_entry)
            if not (
                table.has_meter if entity.HasField("direct_meter_entry") else table.has_counter
            ):
                raise invalid(f"{table.alias} has no such direct resource")
        case p4r.ActionProfileMember() | p4r.ActionProfileGroup():
            _declared(p4info.action_profiles, part.action_profile_id)
            if isinstance(part, p4r.ActionProfileMember) and kind != DELETE:
                table = next(
                    t for t in program.schemas.values() if t.profile_id == part.action_profile_id
                )
                table.parse_action(p4r.TableEntry(action=p4r.TableAction(action=part.action)))
        case p4r.CounterEntry():
            _check_index(part, _declared(p4info.counters, part.counter_id).size)
        case p4r.MeterEntry():
            _check_index(part, _declared(p4info.meters, part.meter_id).size)
        case p4r.DigestEntry():
            _declared(p4info.digests, part.digest_id)
        case p4r.MulticastGroupEntry() | p4r.CloneSessionEntry():
            _check_replication(part)
        case _:
            raise unimplemented("writing this kind of entity")


def check_group_use(program: Program, entry: p4r.TableEntry, group: p4r.ActionProfileGroup) -> None:
    profile = _declared(program.p4info.action_profiles, program.schemas[entry.table_id].profile_id)
    if not (profile.with_selector and group.members):
        raise P4Error(Code.UNKNOWN, "the group is empty, or has no selector")  # BMv2's code


def references(program: Program, entity: p4r.Entity) -> dict[bytes, P4Error]:
    """The keys of the entities that it needs, each with the error if that is missing."""
    part = part_of(entity)
    if isinstance(part, p4r.DirectCounterEntry | p4r.DirectMeterEntry):
        return {_key(table_entry=part.table_entry): invalid("there is no such entry")}
    if isinstance(part, p4r.ActionProfileGroup):
        profile = {"action_profile_id": part.action_profile_id}
        keys = (
            _key(action_profile_member=profile | {"member_id": m.member_id}) for m in part.members
        )
        return dict.fromkeys(keys, P4Error(Code.NOT_FOUND, "there is no such member"))
    if isinstance(part, p4r.TableEntry):
        profile = {"action_profile_id": program.schemas[part.table_id].profile_id}
        for kind in "member", "group":
            if part.action.WhichOneof("type") == f"action_profile_{kind}_id":
                target = profile | {f"{kind}_id": getattr(part.action, f"action_profile_{kind}_id")}
                return {
                    _key(**{f"action_profile_{kind}": target}): invalid(f"there is no such {kind}")
                }
    return {}


def is_selected(entity: p4r.Entity, query: p4r.Entity) -> bool:
    """Whether a read gives it. An id or an index that the query sets is a filter."""
    if kind_of(entity) != kind_of(query) or entity.table_entry.is_default_action:
        return False
    ours, wanted = (getattr(part, "table_entry", part) for part in map(part_of, (entity, query)))
    if getattr(wanted, "match", None):
        return _key(table_entry=ours) == _key(table_entry=wanted)
    filters = (f for f in wanted.ListFields() if f[0].name.endswith(("_id", "index", "priority")))
    return all(getattr(ours, field.name) == value for field, value in filters)


def _key(**entity: Any) -> bytes:
    return key_of(p4r.Entity(**entity)) or b""


def _table(program: Program, entry: p4r.TableEntry) -> TableSchema:
    return program.schemas[_declared(program.p4info.tables, entry.table_id).preamble.id]


def _declared(items: Iterable[Any], wanted: int) -> Any:
    for item in (each for each in items if each.preamble.id == wanted):
        return item
    raise invalid("Invalid P4 id")


def _check_entry(table: TableSchema, entry: p4r.TableEntry, kind: int) -> None:
    if entry.is_default_action:
        table.check_default_entry(entry, kind)
    else:
        table.parse_request(entry)
        if table.is_const and kind == INSERT:
            raise P4Error(Code.UNKNOWN, f"{table.alias} has constant entries")  # BMv2's code
    if kind != DELETE:
        table.check_extras(entry)
    if kind == INSERT or (kind == MODIFY and entry.HasField("action")):
        if not table.profile_id:
            table.parse_action(entry)
        elif entry.action.WhichOneof("type") in (None, "action"):
            raise invalid(f"{table.alias} needs a member, a group or a set of actions")


def _check_index(cell: p4r.CounterEntry | p4r.MeterEntry, size: int) -> None:
    if not cell.HasField("index"):
        raise unimplemented("writing all cells at once")
    if not 0 <= cell.index.index < size:
        code = Code.INVALID_ARGUMENT if cell.index.index < 0 else Code.UNKNOWN  # as BMv2 has it
        raise P4Error(code, "the index is out of range")


def _check_replication(entry: p4r.MulticastGroupEntry | p4r.CloneSessionEntry) -> None:
    is_group = isinstance(entry, p4r.MulticastGroupEntry)
    if getattr(entry, "multicast_group_id" if is_group else "session_id") not in _REPLICATION_IDS:
        raise invalid(f"the id must be from 1 to {_REPLICATION_IDS[-1]}")
    if len({each.SerializeToString() for each in entry.replicas}) < len(entry.replicas):
        raise invalid("a replica appears twice")
