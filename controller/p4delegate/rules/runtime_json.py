"""The rule files of p4lang/tutorials, such as `s1-runtime.json`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Annotated, Any

from finsy.proto import p4r
from pydantic import Field

from p4delegate.errors import InputError
from p4delegate.files import validate, whole_number
from p4delegate.p4runtime.notation import Pattern, Value, format_value, require_tested_bits
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.model import (
    FileRule,
    OtherProgramError,
    RuleFile,
    at_line,
    find_action,
    is_remark,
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
    switch: str | None = None


class _Replica(Lenient):
    egress_port: _Number
    instance: _Number = 1


class _Group(Lenient):
    multicast_group_id: _Number
    replicas: list[_Replica] = Field(fail_fast=True)


class _Session(Lenient):
    clone_session_id: _Number
    replicas: list[_Replica] = Field(fail_fast=True)
    packet_length_bytes: _Number = 0
    class_of_service: _Number = 0


class _File(Lenient):
    table_entries: list[_Entry] = Field([], fail_fast=True)
    multicast_group_entries: list[_Group] = Field([], fail_fast=True)
    clone_session_entries: list[_Session] = Field([], fail_fast=True)


def read_runtime_json(data: Any, source: object, tables: Sequence[TableSchema]) -> RuleFile:
    """Reads entries, groups and sessions. A key that may be meant to change one is an error."""
    file = validate(_File, data, source)
    result = RuleFile(source)
    by_name = {name.lower(): table for table in tables for name in (table.name, table.alias)}
    is_dump = _is_dump(data)
    for index, item in enumerate(file.table_entries):
        place = f"table_entries[{index}]"
        if (table := by_name.get(item.table.lower())) is None:
            cause = f"the P4 program has no table {item.table}, so this file is for another one"
            raise OtherProgramError(f"{source}: {place}: {cause}")
        with at_line(f"{source}: {place}"):
            _check_keys(item)
            entry = _entry(table, item)
        for key in item.model_extra or ():
            result.warnings.append(f"{source}: {place}.{key} has no effect here")
        has_priority = item.priority is not None
        result.rules.append(FileRule(place, entry, item.switch, "", has_priority, is_dump))
    with at_line(f"{source}: multicast_group_entries"):
        _refuse_repeats([group.multicast_group_id for group in file.multicast_group_entries])
        result.groups = [_group(group) for group in file.multicast_group_entries]
    with at_line(f"{source}: clone_session_entries"):
        _refuse_repeats([session.clone_session_id for session in file.clone_session_entries])
        result.sessions = [_session(session) for session in file.clone_session_entries]
    for key, value in (file.model_extra or {}).items():
        if value and isinstance(value, list | dict) and not is_remark(key):
            known = ", ".join(_File.model_fields)
            raise InputError(f"{source}: {key} cannot be loaded; a rule file has {known}")
        if key not in _ABOUT_THE_PROGRAM:
            result.warnings.append(f"{source}: {key} has no effect here")
    return result


def to_runtime_json(file: RuleFile, tables: Iterable[TableSchema]) -> dict[str, Any]:
    """Returns the data that `read_runtime_json` reads."""
    by_id = {table.id: table for table in tables}
    entries = [_to_json(by_id[rule.entry.table_id], rule.entry) for rule in file.rules]
    groups = [
        {"multicast_group_id": e.multicast_group_id, "replicas": _listed(e.replicas)}
        for e in file.groups
    ]
    sessions = [_session_to_json(session) for session in file.sessions]
    result = {"table_entries": entries, "multicast_group_entries": groups}
    return result | ({"clone_session_entries": sessions} if sessions else {})


def _is_dump(data: dict[str, Any]) -> bool:
    """Returns whether `rules dump` wrote the file, which shows in the order of its keys."""
    if list(data)[:2] != ["table_entries", "multicast_group_entries"]:
        return False
    first_keys = ["table", "action_name", "action_params"]
    return all(list(item)[:3] == first_keys for item in data["table_entries"])


def _entry(table: TableSchema, item: _Entry) -> p4r.TableEntry:
    if item.default_action and item.match:
        raise ValueError("the default action has no match; leave one of the two out")
    match = {name: _pattern(table, name, value) for name, value in item.match.items()}
    action = find_action(table, item.action_name)
    widths = {parameter.name: parameter.width for parameter in action.parameters}
    arguments = {n: _unsigned(v, widths.get(n, 0)) for n, v in item.action_params.items()}
    if item.default_action:
        return make_entry(table, None, None, action, arguments)
    entry = make_entry(table, match, item.priority, action, arguments)
    for name, pattern in match.items():
        try:
            require_tested_bits(pattern, table.layout[name].width)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return entry


def _group(group: _Group) -> p4r.MulticastGroupEntry:
    _check_keys(group)
    replicas = _replicas(group.replicas)
    return p4r.MulticastGroupEntry(multicast_group_id=group.multicast_group_id, replicas=replicas)


def _session(session: _Session) -> p4r.CloneSessionEntry:
    _check_keys(session)
    return p4r.CloneSessionEntry(
        session_id=session.clone_session_id,
        replicas=_replicas(session.replicas),
        packet_length_bytes=session.packet_length_bytes,
        class_of_service=session.class_of_service,
    )


def _session_to_json(session: p4r.CloneSessionEntry) -> dict[str, Any]:
    item = {"clone_session_id": session.session_id, "replicas": _listed(session.replicas)}
    names = "packet_length_bytes", "class_of_service"
    return item | {name: getattr(session, name) for name in names if getattr(session, name)}


def _refuse_repeats(ids: list[int]) -> None:
    for number, count in Counter(ids).items():
        if count > 1:
            raise ValueError(f"the id {number} appears twice, and only the last would count")


def _replicas(replicas: Sequence[_Replica]) -> list[p4r.Replica]:
    for replica in replicas:
        _check_keys(replica)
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


def _check_keys(item: Lenient) -> None:
    """Refuses an unknown key that is no remark, since passing over it may change a rule."""
    for key in item.model_extra or ():
        meant = get_close_matches(key, type(item).model_fields.keys() - {"comment"}, 1, 0.75)
        if meant:
            raise ValueError(f"{key}: no such setting; is {meant[0]} meant?")
        if not is_remark(key):
            raise ValueError(f"{key}: no such setting; if it is only a remark, call it comment")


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
