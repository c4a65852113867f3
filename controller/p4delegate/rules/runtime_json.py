"""The rule files of p4lang/tutorials, such as `s1-runtime.json`."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Annotated, Any

from finsy.proto import p4r
from pydantic import Field

from p4delegate.errors import InputError
from p4delegate.files import validate, whole_number
from p4delegate.p4runtime.notation import Pattern, Value, format_value
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.model import (
    FileRule,
    OtherProgramError,
    RuleFile,
    find_action,
    make_entry,
)
from p4delegate.settings import Lenient

_Values = Annotated[list[Value], Field(min_length=1, max_length=2)]
_Number = Annotated[int, Field(ge=0, lt=2**16)]
_ABOUT_THE_PROGRAM = {"target", "p4info", "bmv2_json"}


class _Entry(Lenient):
    table: str
    match: dict[str, Value | _Values] = {}
    priority: int | None = None
    action_name: str
    action_params: dict[str, Value] = {}
    default_action: bool = False
    comment: str = ""


class _Replica(Lenient):
    egress_port: _Number
    instance: _Number = 1


class _Group(Lenient):
    multicast_group_id: _Number
    replicas: list[_Replica]


class _Session(Lenient):
    clone_session_id: _Number
    replicas: list[_Replica]
    packet_length_bytes: _Number = 0


class _File(Lenient):
    table_entries: list[_Entry] = []
    multicast_group_entries: list[_Group] = []
    clone_session_entries: list[_Session] = []


def read_runtime_json(data: Any, source: object, tables: Sequence[TableSchema]) -> RuleFile:
    file, result = validate(_File, data, source), RuleFile(source)
    by_name = {name.lower(): table for table in tables for name in (table.name, table.alias)}
    for index, item in enumerate(file.table_entries):
        place = f"table_entries[{index}]"
        if (table := by_name.get(item.table.lower())) is None:
            cause = f"the P4 program has no table {item.table}, so this file is for another one"
            raise OtherProgramError(f"{source}: {place}: {cause}")
        try:
            result.warnings += [
                f"{source}: {place}.{key} has no effect here" for key in _notes(item)
            ]
            match = {name: _pattern(table, name, value) for name, value in item.match.items()}
            action = find_action(table, item.action_name)
            key = None if item.default_action else match
            widths = {parameter.name: parameter.width for parameter in action.parameters}
            arguments = {n: _unsigned(v, widths.get(n, 0)) for n, v in item.action_params.items()}
            entry = make_entry(table, key, item.priority, action, arguments)
        except ValueError as error:
            raise InputError(f"{source}: {place}: {error}") from None
        result.rules.append(FileRule(place, entry))
    for group in file.multicast_group_entries:
        replicas = _replicas(group.replicas)
        number = group.multicast_group_id
        result.groups.append(p4r.MulticastGroupEntry(multicast_group_id=number, replicas=replicas))
    for session in file.clone_session_entries:
        entry_of_session = p4r.CloneSessionEntry(
            session_id=session.clone_session_id, replicas=_replicas(session.replicas)
        )
        entry_of_session.packet_length_bytes = session.packet_length_bytes
        result.sessions.append(entry_of_session)
    unused = [key for key in file.model_extra or () if key not in _ABOUT_THE_PROGRAM]
    result.warnings += [f"{source}: {key} has no effect here" for key in unused]
    return result


def to_runtime_json(file: RuleFile, tables: Iterable[TableSchema]) -> dict[str, Any]:
    by_id = {table.id: table for table in tables}
    entries = [_to_json(by_id[rule.entry.table_id], rule.entry) for rule in file.rules]
    groups = [
        {"multicast_group_id": e.multicast_group_id, "replicas": _listed(e.replicas)}
        for e in file.groups
    ]
    sessions = [
        {"clone_session_id": e.session_id, "replicas": _listed(e.replicas)} for e in file.sessions
    ]
    result = {"table_entries": entries, "multicast_group_entries": groups}
    return result | ({"clone_session_entries": sessions} if sessions else {})


def _replicas(replicas: Iterable[_Replica]) -> list[p4r.Replica]:
    return [p4r.Replica(egress_port=each.egress_port, instance=each.instance) for each in replicas]


def _listed(replicas: Iterable[p4r.Replica]) -> list[dict[str, int]]:
    return [
        {
            "egress_port": each.egress_port or int.from_bytes(each.port, "big"),
            "instance": each.instance,
        }
        for each in replicas
    ]


def _to_json(table: TableSchema, entry: p4r.TableEntry) -> dict[str, Any]:
    action = table.parse_action(entry)
    pairs = zip(table.actions[action.id].parameters, action.arguments, strict=True)
    item: dict[str, Any] = {
        "table": table.name,
        "action_name": table.actions[action.id].name,
        "action_params": {p.name: format_value(value, p.width) for p, value in pairs},
    }
    if entry.is_default_action:
        return item | {"default_action": True}
    key, priority = table.parse_key(entry)
    match = {}
    for field, kind in table.fields.values():
        value, mask = field.of(key)
        if mask and kind != "range":
            second = format_value(mask, field.width) if kind == "ternary" else mask.bit_count()
            pair = [format_value(value, field.width), second]
            match[field.name] = pair if kind in ("ternary", "lpm") else pair[:1]
    for field, *bounds in key.ranges:
        match[field.name] = [format_value(each, field.width) for each in bounds]
    return item | {"match": match} | ({"priority": priority} if priority else {})


def _notes(item: _Entry) -> list[str]:
    """Its unknown keys. Passing over a misspelt one would change the rule."""
    for key in (keys := list(item.model_extra or ())):
        meant = get_close_matches(
            key, _Entry.model_fields.keys() - item.model_fields_set - {"comment"}, 1, 0.75
        )
        if meant:
            raise ValueError(f"{key}: no such setting; is {meant[0]} meant?")
    return keys


def _unsigned(value: Value, width: int) -> Value:
    """A negative number stands for its two's complement."""
    return (
        value % (1 << width) if isinstance(value, int) and -(1 << width) <= 2 * value < 0 else value
    )


def _pattern(table: TableSchema, name: str, value: Value | list[Value]) -> Pattern:
    """The field's kind says what the second of a pair is."""
    width = table.layout[name].width if name in table.layout else 0
    value = [_unsigned(each, width) for each in (value if isinstance(value, list) else [value])]
    if len(value) == 1:
        return value[0]
    kind = next((kind for field, kind in table.fields.values() if field.name == name), None)
    if kind == "range":
        return f"{value[0]}..{value[1]}"
    is_prefix = kind == "lpm"
    if not is_prefix and "." in str(value[0]) and whole_number(str(value[1])) in range(1, 33):
        way_out = f'for a prefix, write "{value[0]}/{value[1]}"'
        raise ValueError(f"{name}: the second of a ternary pair is a mask; {way_out}")
    return f"{value[0]}/{value[1]}" if is_prefix else (value[0], value[1])
