"""Translates operands and expressions."""

from typing import Any, NamedTuple

from p4delegate_testbed.switch.dataplane.layout import Layout
from p4delegate_testbed.switch.dataplane.resources import Resources
from p4delegate_testbed.switch.dataplane.state import Json, Slot
from p4delegate_testbed.switch.errors import UnsupportedError
from p4delegate_testbed.switch.translation.source import Source

_SAME_IN_PYTHON = ("+", "-", "*", "%", "&", "|", "^", "<<", ">>", "and", "or")
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINARY = {op: f"({{}} {op} {{}})" for op in (*_SAME_IN_PYTHON, *_COMPARISONS)} | {
    "/": "({} // {})",
}
_UNARY = {"~": "~", "-": "-", "+": "+", "not": "not ", "d2b": "0 != ", "b2d": "+"}
_COMPOUND_KINDS = ("header", "header_union", "header_stack", "header_union_stack")
_COMPOUND_OPS = ("dereference_header_stack", "dereference_union_stack", "access_union_header")
_DEEPEST = 40  # Python refuses source with 200 open brackets


class Place(NamedTuple):
    """Something that can be assigned to."""

    source: str
    slot: Slot
    length: str = ""
    """For a varbit field, the source of its present width."""

    @property
    def bits(self) -> str:
        """Source for its value as it would be on the wire."""
        return f"({self.source} & {self.slot.mask:#x})" if self.slot.is_signed else self.source


class Compound(NamedTuple):
    """A header, a union or a stack. Which one may depend on the packet."""

    source: str
    example: Any
    """One that is laid out like it."""


class Expressions:
    def __init__(self, layout: Layout, resources: Resources, source: Source) -> None:
        self.layout = layout
        self.resources = resources
        self.source = source

    def value(self, node: Json, depth: int = 0) -> str:
        node = _unwrapped(node)
        if depth > _DEEPEST:
            return f"{self.source.function('f, p', [f'return {self.value(node)}'])}(f, p)"
        if "op" in node and node["op"] != "access_field":
            return self._operation(node, depth + 1)
        kind = node.get("type")
        if kind == "hexstr":
            return f"({int(node['value'], 16):#x})"
        if kind == "bool":
            return str(bool(node["value"]))
        if kind in ("runtime_data", "local"):
            return f"p[{int(node['value'])}]"
        return self.place(node).source

    def field(self, reference: list[str]) -> Place:
        slot = self.layout.slot(reference)
        return _place(str(slot.at), slot)

    def place(self, node: Json) -> Place:
        node = _unwrapped(node)
        kind, content = node.get("type"), node.get("value", ())
        if kind == "field":
            return self.field(content)
        if kind == "register":
            return self.register(content[0], self.value(content[1]))
        if node.get("op") == "access_field":
            return _field_of(self.compound(node["left"]), int(node["right"]))
        if kind == "stack_field":
            header = self._last(self.layout.stacks[content[0]])
        elif kind == "union_stack_field":
            union = self._last(self.layout.union_stacks[content[0]])
            header = _member_of(union, union.example.offsets[content[1]])
        else:
            raise UnsupportedError(f"an operand of type {kind!r}")
        return _field_of(header, header.example.offsets[content[-1]])

    def register(self, name: str, index: str) -> Place:
        cells = self.source.bind(self.resources.registers[name])
        return Place(f"{cells}[{index}]", Slot(0, self.resources.register_widths[name]))

    def compound(self, node: Json) -> Compound:
        node, layout = _unwrapped(node), self.layout
        if "op" not in node:
            kinds = layout.headers, layout.unions, layout.stacks, layout.union_stacks
            found = kinds[_COMPOUND_KINDS.index(node["type"])][node["value"]]
            return Compound(self.source.bind(found), found)
        whole = self.compound(node["left"])
        if node["op"] == "?":
            condition, other = self.value(node["cond"]), self.compound(node["right"]).source
            return Compound(f"({whole.source} if {condition} else {other})", whole.example)
        if node["op"] == "access_union_header":
            return _member_of(whole, int(node["right"]))
        element = f"{whole.source}.at({self.value(node['right'])})"
        return Compound(element, whole.example.elements[0])

    def assignment(self, place: Place, value: str) -> str:
        slot = place.slot
        if place.length:
            return f"{place.source} = {value} & (1 << {place.length}) - 1"
        if slot.is_signed or slot.is_saturating:
            return f"{place.source} = {self.source.bind(slot)}.fitted({value})"
        return f"{place.source} = {value} & {slot.mask:#x}"

    def _last(self, stack: Any) -> Compound:
        return Compound(f"{self.source.bind(stack)}.last(f)", stack.elements[0])

    def _operation(self, node: Json, depth: int) -> str:
        op = node["op"]
        if op != "?" and _is_compound(node["right"]):
            return self._compound_operation(node)
        right = self.value(node["right"], depth)
        if node.get("left") is None and op in _UNARY:
            return f"({_UNARY[op]}{right})"
        if op not in (*_BINARY, *_CASTS, "?"):
            raise UnsupportedError(f"the operator {op!r}")
        left = self.value(node["left"], depth)
        if op == "?":
            return f"({left} if {self.value(node['cond'], depth)} else {right})"
        if op in _CASTS:
            return f"{self.source.bind(_CASTS[op])}({left}, {right})"
        return _BINARY[op].format(left, right)

    def _compound_operation(self, node: Json) -> str:
        op, right = node["op"], self.compound(node["right"]).source
        if op in ("valid", "valid_union"):
            return f"{right}.is_valid(f)"
        if op == "size_stack":
            return f"f[{right}.count]"
        if op == "last_stack_index":
            return f"((f[{right}.count] - 1) % 2**64)"
        if op in ("==", "!="):
            equal = f"{self.compound(node['left']).source}.equals(f, {right})"
            return equal if op == "==" else f"(not {equal})"
        raise UnsupportedError(f"the operator {op!r}")


def _unwrapped(node: Json) -> Json:
    while node.get("type") == "expression":
        node = node["value"]
    return node


def _is_compound(node: Json) -> bool:
    node = _unwrapped(node)
    if node.get("op") == "?":
        return _is_compound(node["left"])
    return node.get("type") in _COMPOUND_KINDS or node.get("op") in _COMPOUND_OPS


def _place(index: str, slot: Slot) -> Place:
    return Place(f"f[{index}]", slot, f"f[{index} + {slot.to_length}]" if slot.to_length else "")


def _field_of(header: Compound, offset: int) -> Place:
    return _place(f"{header.source}.start + {offset}", header.example.slots[offset])


def _member_of(union: Compound, offset: int) -> Compound:
    return Compound(f"{union.source}.members[{offset}]", union.example.members[offset])


def _wrapped_signed(value: int, width: int) -> int:
    half = 1 << width - 1
    return (value + half) % (2 * half) - half


def _saturated_signed(value: int, width: int) -> int:
    half = 1 << width - 1
    return max(-half, min(value, half - 1))


def _saturated_unsigned(value: int, width: int) -> int:
    return max(0, min(value, (1 << width) - 1))


_CASTS = {
    "two_comp_mod": _wrapped_signed,
    "sat_cast": _saturated_signed,
    "usat_cast": _saturated_unsigned,
}
