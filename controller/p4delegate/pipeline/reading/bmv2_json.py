"""Finds things in BMv2's JSON."""

from collections.abc import Iterator
from typing import Any

Json = dict[str, Any]
FieldName = tuple[str, str]
"""A header and one of its fields."""

VALID = "$valid$"
STANDARD = "standard_metadata"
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


class Headers:
    """A program's headers, metadata included."""

    def __init__(self, program: Json) -> None:
        types = {each["name"]: each["fields"] for each in program["header_types"]}
        self.metadata = {each["name"] for each in program["headers"] if each["metadata"]}
        self.widths: dict[FieldName, int | None] = {}
        """None for a field of variable length."""
        self.signed: set[FieldName] = set()
        self._fields: dict[str, list[FieldName]] = {}
        for header in program["headers"]:
            name = header["name"]
            specs: list[list[Any]] = [[VALID, 1], *types[header["header_type"]]]
            self._fields[name] = [(name, spec[0]) for spec in specs]
            self.widths |= {(name, s[0]): None if s[1] == "*" else s[1] for s in specs}
            self.signed |= {(name, spec[0]) for spec in specs if spec[2:3] == [True]}

        by_id = {header["id"]: header["name"] for header in program["headers"]}
        self._members: dict[str, list[str]] = {}
        self._siblings: dict[str, list[str]] = {}
        unions = program.get("header_unions", [])
        for group in *program.get("header_stacks", ()), *unions:
            self._members[group["name"]] = [by_id[each] for each in group["header_ids"]]
        in_union = {union["id"]: self._members[union["name"]] for union in unions}
        for members in in_union.values():
            self._siblings |= dict.fromkeys(members, members)
        for stack in program.get("header_union_stacks", ()):
            ids = stack["header_union_ids"]
            self._members[stack["name"]] = [name for each in ids for name in in_union[each]]

    def fields(self, name: str) -> list[FieldName]:
        """Those of a header, a stack or a union, validity bits included."""
        return [field for each in self._members.get(name, [name]) for field in self._fields[each]]

    def rivals(self, header: str) -> list[str]:
        """The headers of its union, which become invalid when it becomes valid."""
        return self._siblings.get(header, [])
