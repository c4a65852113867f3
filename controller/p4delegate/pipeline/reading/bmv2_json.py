"""Finds things in BMv2's JSON."""

from collections.abc import Iterator
from typing import Any

from p4delegate.pipeline.reading.model import VALID, FieldName, Headers

Json = dict[str, Any]

HIT, MISS = "__HIT__", "__MISS__"
NODE_KINDS = "tables", "conditionals", "action_calls"


def objects_in(tree: Any) -> Iterator[Json]:
    """Every JSON object in the tree, the outer ones first."""
    pending = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending += item.values()
        elif isinstance(item, list):
            pending += item


def control(program: Json, name: str) -> Json:
    found: Json = next(each for each in program["pipelines"] if each["name"] == name)
    return found


def nodes_of(control: Json) -> dict[str, Json]:
    return {node["name"]: node for kind in NODE_KINDS for node in control.get(kind, ())}


def exits_of(node: Json) -> list[tuple[Json, str]]:
    """Where a node names its successors: an object, and the key in it."""
    keys = "base_default_next", "true_next", "false_next", "next_node"
    following = node.get("next_tables", {})
    return [(node, key) for key in keys if key in node] + [(following, key) for key in following]


def successors(node: Json) -> set[str]:
    return {holder[key] for holder, key in exits_of(node)} - {None}


def redirect(control: Json, targets: dict[str, str | None]) -> None:
    """Whatever leads to one of these nodes now leads to its target."""
    exits = [each for node in nodes_of(control).values() for each in exits_of(node)]
    for holder, key in [(control, "init_table"), *exits]:
        holder[key] = targets.get(holder[key], holder[key])


def after(table: Json, action: str, outcome: str) -> str | None:
    """The node that follows when the action runs on a `HIT`, or on a `MISS`."""
    following: dict[str, str | None] = table["next_tables"]
    return following[outcome] if outcome in following else following[action]


def key_field(key: Json) -> FieldName:
    target = key["target"]
    return (target, VALID) if key["match_type"] == "valid" else (target[0], target[1])


def headers_of(program: Json) -> Headers:
    types = {each["name"]: each["fields"] for each in program["header_types"]}
    specs: dict[str, list[list[Any]]] = {
        header["name"]: [[VALID, 1], *types[header["header_type"]]] for header in program["headers"]
    }
    by_field = {(name, spec[0]): spec for name, its in specs.items() for spec in its}
    by_id = {header["id"]: header["name"] for header in program["headers"]}
    unions = program.get("header_unions", [])
    members = {
        group["name"]: tuple(by_id[each] for each in group["header_ids"])
        for group in (*program.get("header_stacks", ()), *unions)
    }
    in_union = {union["id"]: members[union["name"]] for union in unions}
    for stack in program.get("header_union_stacks", ()):
        members[stack["name"]] = tuple(h for n in stack["header_union_ids"] for h in in_union[n])
    return Headers(
        widths={field: None if spec[1] == "*" else spec[1] for field, spec in by_field.items()},
        signed=frozenset(field for field, spec in by_field.items() if spec[2:3] == [True]),
        metadata=frozenset(each["name"] for each in program["headers"] if each["metadata"]),
        layouts={name: tuple((name, spec[0]) for spec in its) for name, its in specs.items()},
        members=members,
        unions={header: its for its in in_union.values() for header in its},
    )
