"""Checks that a P4 program has adopted the detour, and that its table can be delegated."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from finsy.proto import p4i

from p4delegate.errors import InputError

HIDDEN_PREFIX = "detour_"
SCOPE_FIELD, FRESH_FIELD = "detour_scope", "detour_fresh"
AGGREGATE_ACTION, MISS_ACTION = "detour_aggregate", "detour_miss"
LINKS_TABLE = "detour_links"
DEFAULT_SUFFIX = "_default"

_DECISION = {("standard_metadata", "egress_spec"), ("standard_metadata", "mcast_grp")}
_PORTABLE_PRIMITIVES = {"assign", "add_header", "remove_header", "assign_header", "mark_to_drop"}
_PORTABLE_PRIMITIVES |= {"_jump", "_jump_if_zero"}

Json = dict[str, Any]


def check_fit(p4info: p4i.P4Info, pipeline: Json, source: Path) -> None:
    try:
        problem = next(_problems(p4info, pipeline), None)
    except (LookupError, TypeError, StopIteration, RuntimeError):
        problem = "the device config beside it is not p4c's JSON for the same program"
    if problem:
        raise InputError(f"{source}: {problem}")


def _problems(p4info: p4i.P4Info, pipeline: Json) -> Iterator[str]:
    """Only the first is read, so each check may rely on those before it."""
    tables = {table.preamble.name: table for table in p4info.tables}
    marked = [t for t in tables.values() if any(f.name == SCOPE_FIELD for f in t.match_fields)]
    if len(marked) != 1:
        yield f"one table's key must have DETOUR_KEYS(...); {len(marked)} have"
    if LINKS_TABLE not in tables:
        yield "ingress does not apply DetourArrival"
    yield from _table_problems(p4info, marked[0], tables)

    actions = pipeline["actions"]
    if not any("DetourDeparture" in action["name"] for action in actions):
        yield "ingress does not apply DetourDeparture"
    if not any(each["op"] == "recirculate" for action in actions for each in action["primitives"]):
        yield "egress does not apply DetourEgress"
    markers = {h["name"] for h in pipeline["headers"] if h["header_type"] == "detour_marker_h"}
    steps = [op for state in pipeline["parsers"][0]["parse_states"] for op in state["parser_ops"]]
    if not any(op["op"] == "extract" and op["parameters"][0]["value"] in markers for op in steps):
        yield "the parser does not apply DetourParser"
    if markers.isdisjoint(pipeline["deparsers"][0]["order"]):
        yield "the deparser does not emit the marker"
    yield from _portability_problems(pipeline, marked[0].preamble.name)


def _table_problems(
    p4info: p4i.P4Info, table: p4i.Table, tables: dict[str, p4i.Table]
) -> Iterator[str]:
    name = table.preamble.name
    names = {action.preamble.id: action.preamble.name for action in p4info.actions}
    actions = {names[reference.id] for reference in table.action_refs}
    for field in table.match_fields:
        if field.match_type != p4i.MatchField.TERNARY:
            yield f"{name}: the field {field.name} must be ternary"
    if AGGREGATE_ACTION not in actions:
        yield f"{name}: its actions must have DETOUR_ACTIONS(...)"
    if names.get(table.const_default_action_id) != MISS_ACTION:
        yield f"{name}: it needs `const default_action = {MISS_ACTION}(...)`"
    counters = [c for c in p4info.direct_counters if c.direct_table_id == table.preamble.id]
    if [counter.spec.unit for counter in counters] != [p4i.CounterSpec.BOTH]:
        yield f"{name}: it needs a direct counter of packets and bytes"
    if len(table.direct_resource_ids) > 1 or table.implementation_id or table.is_const_table:
        yield f"{name}: it cannot have a meter, an action profile or constant entries"
    default = tables.get(name + DEFAULT_SUFFIX)
    if default is None or default.match_fields:
        yield f"{name}: it needs a table {name}{DEFAULT_SUFFIX} with no key, for its default action"
    elif missing := actions - {
        AGGREGATE_ACTION,
        MISS_ACTION,
        *(names[r.id] for r in default.action_refs),
    }:
        yield f"{name}{DEFAULT_SUFFIX}: it lacks the action {min(missing)}"


def _portability_problems(pipeline: Json, name: str) -> Iterator[str]:
    """Only the packet and the decision travel between the home switch and the remote one."""
    (table,) = (t for c in pipeline["pipelines"] for t in c["tables"] if t["name"] == name)
    metadata = {header["name"] for header in pipeline["headers"] if header["metadata"]}
    actions = {action["id"]: action for action in pipeline["actions"]}
    for action in (actions[each] for each in table["action_ids"]):
        for primitive in () if action["name"].startswith(HIDDEN_PREFIX) else action["primitives"]:
            if primitive["op"] not in _PORTABLE_PRIMITIVES:
                yield f"{action['name']}: {primitive['op']} would take effect on the remote switch"
            for header, field in _written(primitive):
                is_temporary = header != "standard_metadata" and "." not in field
                if header in metadata and not is_temporary and (header, field) not in _DECISION:
                    yield f"{action['name']}: it writes {field}, which would not get back home"

    written = {f for a in actions.values() for each in a["primitives"] for f in _written(each)}
    for key in (key for key in table["key"] if not key["name"].startswith(HIDDEN_PREFIX)):
        header, field = key["target"]
        is_local = header == "standard_metadata" or (header, field) in written
        if header in metadata and is_local and field != "ingress_port":
            yield f"{name}: the field {key['name']} must be in the packet, or be its port"


def _written(primitive: Json) -> list[tuple[str, str]]:
    if primitive["op"] == "assign" and primitive["parameters"][0]["type"] == "field":
        header, field = primitive["parameters"][0]["value"]
        return [(header, field)]
    return []
