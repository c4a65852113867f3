"""Migrates the journals of users who had put the detour into their programs by hand.

Such a program is refused today, but a journal may hold one that was pushed, or a default action
that is filed under the extra table which those programs had.

    before    if (look_up) acl.apply();  if (use_default) acl_default.apply();  and the old detour
    after     acl.apply();               with the default action of acl_default
"""

import json
import operator
import re
from collections.abc import Callable, Iterable, MutableSequence
from typing import Any, TypeVar

from finsy.proto import p4i, p4r

from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import MISS, Json
from p4delegate.pipeline.reading.compiled import Compiled
from p4delegate.pipeline.reading.model import VALID
from p4delegate.pipeline.reading.validation import hand_adopted_table, validate

Item = TypeVar("Item")

_HIDDEN = {"detour_scope", "detour_fresh", "detour_aggregate", "detour_miss", "detour_links"}
_HIDDEN |= {"detour_trust", "detour_forged", "detour_link_load"}
# What the old detour's variables are, now that no packet takes it. p4c may decorate their names.
_VARIABLE = re.compile(
    r"[._](look_up|use_default|recirculates|looks_marked|is_probe|route|delegation)\d*$"
)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "not": operator.not_,
    "d2b": bool,
    "and": operator.and_,
    "or": operator.or_,
}


def as_plain_program(stored: p4r.ForwardingPipelineConfig) -> p4r.ForwardingPipelineConfig:
    """Returns a journal's program without a hand-made detour. Any other is returned as it is."""
    if hand_adopted_table(stored.p4info) is None:
        return stored
    p4info, program = compiled = Compiled.of(stored)
    validate(compiled)
    table = hand_adopted_table(p4info)
    assert table
    default = next(t for t in p4info.tables if t.preamble.name == table.preamble.name + "_default")
    _make_json_plain(program, table.preamble.name)
    _make_p4info_plain(p4info, table, default)
    return p4r.ForwardingPipelineConfig(
        p4info=p4info, p4_device_config=json.dumps(program).encode()
    )


def former_default_tables(tables: Iterable[TableSchema]) -> dict[int, int]:
    """Maps the id that each table's `_default` table once had to the table's own id."""
    tables = list(tables)
    former = {_table_id(f"{table.name}_default"): table.id for table in tables}
    return {old: new for old, new in former.items() if all(old != each.id for each in tables)}


def _table_id(name: str) -> int:
    """Returns the id that p4c gives a table: the low bits of Jenkins's one-at-a-time hash."""
    word = 0xFFFF_FFFF
    total = 0
    for byte in name.encode():
        total = (total + byte) * (1 + (1 << 10)) & word
        total ^= total >> 6
    total = total * (1 + (1 << 3)) & word
    total ^= total >> 11
    total = total * (1 + (1 << 15)) & word
    return p4i.P4Ids.TABLE << 24 | total & 0xFF_FFFF


def _make_json_plain(program: Json, name: str) -> None:
    nodes = bmv2_json.nodes_of(bmv2_json.control(program, "ingress"))
    table, default = nodes[name], nodes[name + "_default"]
    ids = {
        a: n for a, n in zip(table["actions"], table["action_ids"], strict=True) if a not in _HIDDEN
    }
    initial = default["actions"][default["action_ids"].index(default["default_entry"]["action_id"])]
    for action, number in zip(default["actions"], default["action_ids"], strict=True):
        if action not in ids:
            ids[action], table["next_tables"][action] = number, table["base_default_next"]
    table |= {"actions": list(ids), "action_ids": list(ids.values())}
    table["default_entry"] = default["default_entry"] | {"action_id": ids[initial]}
    table["next_tables"] = {a: node for a, node in table["next_tables"].items() if a not in _HIDDEN}
    _keep(table["key"], lambda key: key.get("name") not in _HIDDEN)

    markers = {h["name"] for h in program["headers"] if h["header_type"] == "detour_marker_h"}
    for control in program["pipelines"]:
        for node_name, node in bmv2_json.nodes_of(control).items():
            if node_name == "detour_links":
                bmv2_json.redirect(control, {node_name: node["next_tables"][MISS]})
            elif (value := _constant(node.get("expression", {}), markers)) is not None:
                bmv2_json.redirect(
                    control, {node_name: node["true_next" if value else "false_next"]}
                )
        _drop_what_is_unreachable(control, also=name + "_default")
    tables = [each for control in program["pipelines"] for each in control["tables"]]
    in_use = {number for each in tables for number in each["action_ids"]}
    _keep(program["actions"], lambda action: action["id"] in in_use)
    _keep(program["counter_arrays"], lambda counter: counter["name"] not in _HIDDEN)


def _constant(expression: Json, markers: set[str]) -> int | None:
    kind, value = expression.get("type"), expression.get("value", "")
    if kind == "hexstr":
        return int(value, 16)
    if kind == "field" and value[0] in markers:
        return 0 if value[1] == VALID else None
    if kind == "field" and "detour" in value[1] and (found := _VARIABLE.search(value[1])):
        return found[1] == "look_up"
    if kind != "expression" or value["op"] not in _OPERATORS:
        return None
    operands = [_constant(value[side], markers) for side in ("left", "right") if value[side]]
    return None if None in operands else int(_OPERATORS[value["op"]](*operands))


def _drop_what_is_unreachable(control: Json, also: str) -> None:
    nodes = bmv2_json.nodes_of(control)
    if also in nodes:
        bmv2_json.redirect(control, {also: nodes[also]["base_default_next"]})
    reached = [control["init_table"]] if control["init_table"] else []
    for name in reached:
        reached += bmv2_json.successors(nodes[name]).difference(reached)
    for kind in bmv2_json.NODE_KINDS:
        _keep(control[kind], lambda node: node["name"] in reached)


def _make_p4info_plain(p4info: p4i.P4Info, table: p4i.Table, default: p4i.Table) -> None:
    hidden = {each.preamble.id for each in p4info.actions if each.preamble.name in _HIDDEN}
    _keep(table.match_fields, lambda field: field.name not in _HIDDEN)
    _keep(table.action_refs, lambda reference: reference.id not in hidden)
    known = {reference.id for reference in table.action_refs}
    for reference in (each for each in default.action_refs if each.id not in known):
        table.action_refs.add(id=reference.id, scope=p4i.ActionRef.DEFAULT_ONLY)
    table.const_default_action_id = default.const_default_action_id
    table.ClearField("initial_default_action")
    if default.HasField("initial_default_action"):
        table.initial_default_action.CopyFrom(default.initial_default_action)
    names = {*_HIDDEN, default.preamble.name}
    groups: list[Any] = [p4info.tables, p4info.counters, p4info.direct_counters]
    for group in groups:
        _keep(group, lambda item: item.preamble.name not in names)
    in_use = {reference.id for each in p4info.tables for reference in each.action_refs}
    _keep(p4info.actions, lambda action: action.preamble.id in in_use)


def _keep(items: MutableSequence[Item], wanted: Callable[[Item], bool]) -> None:
    for index in reversed(range(len(items))):
        if not wanted(items[index]):
            del items[index]
