"""What statements read and write."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from p4delegate.pipeline.reading import bmv2_json, primitives
from p4delegate.pipeline.reading.bmv2_json import STANDARD, VALID, FieldName, Headers, Json

Fields = frozenset[FieldName]

_OVERWRITING = "assign", "modify_field", "modify_field_with_hash_based_offset"
_UPDATING = "add_to_field", "subtract_from_field", "push", "pop"
_DECISION = frozenset([(STANDARD, "egress_spec"), (STANDARD, "mcast_grp")])


class Effects(NamedTuple):
    reads: Fields = frozenset()
    """Fields whose earlier value may matter."""
    writes: Fields = frozenset()
    """Those that may change."""
    overwrites: Fields = frozenset()
    """Those that surely get a new value."""
    ops: frozenset[str] = frozenset()
    exits: bool = False


class EffectFinder:
    def __init__(self, program: Json) -> None:
        self.headers = Headers(program)
        self._calculations = {each["name"]: each["input"] for each in program["calculations"]}
        self.actions = {each["id"]: self.of(each["primitives"]) for each in program["actions"]}

    def mentioned_in(self, tree: Any) -> Fields:
        found: set[FieldName] = set()
        for item in bmv2_json.objects_in(tree):
            kind, value = item.get("type"), item.get("value", "")
            if kind == "field":
                found.add((value[0], value[1]))
            elif kind in primitives.HEADER_OPERANDS:
                found.update(self.headers.fields(value))
            elif kind == "stack_field":
                found.update(self.headers.fields(value[0]))
            elif kind == "calculation":
                found |= self.mentioned_in(self._calculations[value])
        return frozenset(found)

    def of(self, statements: Iterable[Json]) -> Effects:
        """For example, `a = b; c = a` reads b, and overwrites a and c."""
        total = Effects()
        for each in map(self._of_primitive, statements):
            is_certain = total.ops.isdisjoint(["_jump", "_jump_if_zero"])
            total = Effects(
                total.reads | (each.reads - total.overwrites),
                total.writes | each.writes,
                total.overwrites | each.overwrites if is_certain else total.overwrites,
                total.ops | each.ops,
                total.exits or (each.exits and is_certain),
            )
        return total

    def _of_primitive(self, primitive: Json) -> Effects:
        op, operands = primitive["op"], primitive["parameters"]
        if op in ("drop", "mark_to_drop") and all(o["value"] == STANDARD for o in operands):
            return Effects(writes=_DECISION, overwrites=_DECISION)
        reads = writes = overwrites = Fields()
        for letter, operand in zip(primitives.OPERANDS[op], operands, strict=True):
            fields = self.mentioned_in(operand)
            if op == "remove_header" and operand["type"] == "header":
                fields = frozenset([(operand["value"], VALID)])
            if letter.isupper():
                writes |= fields
            # An expression that is written to picks an element of a stack, and reads its index.
            if letter.islower() or op in _UPDATING or operand["type"] == "expression":
                reads |= fields
            elif op in _OVERWRITING and operand["type"] == "field":
                overwrites = fields
        changed = [header for header, field in writes if field == VALID]
        writes |= {(rival, VALID) for each in changed for rival in self.headers.rivals(each)}
        if op == "add_header":  # which clears the fields only if the header was invalid
            reads |= {(header, VALID) for header in changed}
        return Effects(reads, writes, overwrites, frozenset([op]), op == "exit")
