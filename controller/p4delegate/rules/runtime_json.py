"""The rule files of p4lang/tutorials, such as `s1-runtime.json`."""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import Annotated, Any

from finsy.proto import p4r
from pydantic import Field

from p4delegate.errors import InputError
from p4delegate.files import validate, whole_number
from p4delegate.model.match import Field as KeyField
from p4delegate.output import counted
from p4delegate.p4runtime.notation import Pattern, Value, format_value, require_tested_bits
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.model import (
    FileRule,
    OtherProgramError,
    RuleFile,
    at_line,
    find_action,
    is_remark,
    make_rule,
    spelt_action,
)
from p4delegate.settings import Lenient

_Values = Annotated[list[Value], Field(min_length=1, max_length=2)]
_Number = Annotated[int, Field(ge=0, lt=2**16)]
_CACHE_SIZE = 4096  # the rules of a large file have far fewer masks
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
    table_entries: list[Any] = []
    """They are checked one by one, so that their models need not all be in memory at once."""
    multicast_group_entries: list[_Group] = Field([], fail_fast=True)
    clone_session_entries: list[_Session] = Field([], fail_fast=True)


def read_runtime_json(data: Any, source: object, tables: Sequence[TableSchema]) -> RuleFile:
    """Reads entries, groups and sessions. A key that may be meant to change one is an error."""
    file = validate(_File, data, source)
    result = RuleFile(source)
    by_name = {name.lower(): table for table in tables for name in (table.name, table.alias)}
    is_dump = _is_dump(data)
    for index, given in enumerate(counted("Rules", file.table_entries, len(file.table_entries))):
        place = f"table_entries[{index}]"
        item = validate(_Entry, given, source, within=place)
        if (table := by_name.get(item.table.lower())) is None:
            cause = f"the P4 program has no table {item.table}, so this file is for another one"
            raise OtherProgramError(f"{source}: {place}: {cause}")
        try:
            _check_keys(item)
            rule = _rule(place, table, item)
        except ValueError as error:
            raise InputError(f"{source}: {place}: {error}") from None
        for key in item.model_extra or ():
            result.warnings.append(f"{source}: {place}.{key} has no effect here")
        rule.switch = item.switch
        rule.has_priority = item.priority is not None
        rule.may_be_dead = is_dump
        result.rules.append(rule)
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


def to_runtime_json(file: RuleFile) -> dict[str, Any]:
    """Returns the data that `read_runtime_json` reads. Its entries are made as they are taken."""
    entries = _entries(file.rules)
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
    items = data["table_entries"]
    return all(isinstance(item, dict) and list(item)[:3] == first_keys for item in items)


def _rule(place: str, table: TableSchema, item: _Entry) -> FileRule:
    if item.default_action and item.match:
        raise ValueError("the default action has no match; leave one of the two out")
    match = {name: _pattern(table, name, value) for name, value in item.match.items()}
    action = find_action(table, item.action_name)
    widths = {parameter.name: parameter.width for parameter in action.parameters}
    arguments = {n: _unsigned(v, widths.get(n, 0)) for n, v in item.action_params.items()}
    if item.default_action:
        return make_rule(place, table, None, None, action, arguments)
    rule = make_rule(place, table, match, item.priority, action, arguments)
    for name, pattern in match.items():
        try:
            require_tested_bits(pattern, table.layout[name].width)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return rule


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


def _entries(rules: list[FileRule]) -> Iterator[dict[str, Any]]:
    yield from map(_to_json, counted("Rules", rules, len(rules)))


def _to_json(rule: FileRule) -> dict[str, Any]:
    key = rule.match
    action, arguments = spelt_action(rule.table, rule.action, is_default=key is None)
    item: dict[str, Any] = {
        "table": rule.table.name,
        "action_name": action.name,
        "action_params": arguments,
    }
    if key is None:
        return item | {"default_action": True}
    match = item["match"] = {}
    for field, rest in _tests(rule.table, key.mask):
        value = key.value >> field.shift & field.full_mask
        match[field.name] = [format_value(value, field.width), *rest]
    for field, *bounds in key.ranges:
        match[field.name] = [format_value(each, field.width) for each in bounds]
    if rule.priority:
        item["priority"] = rule.priority
    return item


@functools.lru_cache(_CACHE_SIZE)
def _tests(table: TableSchema, mask: int) -> list[tuple[KeyField, list[Value]]]:
    """Returns each field that a mask tests, with what follows its value: a mask or a length."""
    tests: list[tuple[KeyField, list[Value]]] = []
    for field, kind in table.fields.values():
        its_mask = mask >> field.shift & field.full_mask
        if not its_mask or kind == "range":
            continue
        if kind == "ternary":
            tests.append((field, [format_value(its_mask, field.width)]))
        else:
            tests.append((field, [its_mask.bit_count()] if kind == "lpm" else []))
    return tests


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


@functools.lru_cache(_CACHE_SIZE)
def _kinds(table: TableSchema) -> dict[str, str]:
    return {field.name: kind for field, kind in table.fields.values()}


def _pattern(table: TableSchema, name: str, value: Value | list[Value]) -> Pattern:
    """The field's kind says what the second of a pair is."""
    width = table.layout[name].width if name in table.layout else 0
    value = [_unsigned(each, width) for each in (value if isinstance(value, list) else [value])]
    if len(value) == 1:
        return value[0]
    kind = _kinds(table).get(name)
    if kind == "range":
        return f"{value[0]}..{value[1]}"
    is_prefix = kind == "lpm"
    if not is_prefix and "." in str(value[0]) and whole_number(str(value[1])) in range(1, 33):
        way_out = f'for a prefix, write "{value[0]}/{value[1]}"'
        raise ValueError(f"{name}: the second of a ternary pair is a mask; {way_out}")
    return f"{value[0]}/{value[1]}" if is_prefix else (value[0], value[1])
