"""Translates the parser: a function for each state, which returns the next one and the offset."""

from typing import Any

from p4delegate_testbed.switch.dataplane.headers import Header
from p4delegate_testbed.switch.dataplane.state import Json
from p4delegate_testbed.switch.errors import ParserError, UnsupportedError
from p4delegate_testbed.switch.translation.expressions import Expressions
from p4delegate_testbed.switch.translation.primitives import Primitives
from p4delegate_testbed.switch.translation.source import concatenation


class Parser:
    def __init__(self, program: Json, primitives: Primitives, expressions: Expressions) -> None:
        self._spec = program["parsers"][0]
        self._primitives = primitives
        self._expressions = expressions
        self._value, self._bind = expressions.value, expressions.source.bind
        self._states = {s["name"]: f"state{i}" for i, s in enumerate(self._spec["parse_states"])}

    def define(self) -> dict[str, Json]:
        """The first state is `start`. Gives the states, by the names of their functions."""
        source = self._expressions.source
        for state in self._spec["parse_states"]:
            body = [
                line
                for op in state["parser_ops"]
                for line in self._operation(op["op"], op["parameters"])
            ]
            source.define(self._states[state["name"]], "f, data, at", body + self._select(state))
        source.add(f"start = {self._states[self._spec['init_state']]}")
        return {self._states[each["name"]]: each for each in self._spec["parse_states"]}

    def _operation(self, op: str, operands: list[Any]) -> list[str]:
        if op in ("extract", "extract_VL"):
            return self._extract(operands[0], self._value(operands[1]) if operands[1:] else "0")
        if op == "set":
            return self._set(*operands)
        if op == "verify":
            condition, error = operands
            code = int(error) if isinstance(error, int) else self._value(error)
            return [f"if not {self._value(condition)}: raise ParserError({code}, at)"]
        if op in ("advance", "shift"):
            bits = self._value(operands[0]) if op == "advance" else 8 * int(operands[0])
            return [f"at = {self._bind(_advanced)}(data, at, {bits})"]
        if op == "primitive":
            return self._primitives.statements(operands[0])
        raise UnsupportedError(f"the parser operation {op!r}")

    def _set(self, target: Json, source: Json) -> list[str]:
        place = self._expressions.place(target)
        if source["type"] != "lookahead":
            op = "assign_VL" if place.length and source["type"] == "field" else "assign"
            return self._primitives.statements({"op": op, "parameters": [target, source]})
        width, value = int(source["value"][1]), self._lookahead(source)
        if place.slot.is_signed and place.slot.width == width:
            value = f"({value} - {1 << width:#x})"  # which wraps, and so extends the sign
        # BMv2's check leaves out the offset.
        return [_require((width + 7) // 8), self._expressions.assignment(place, value)]

    def _lookahead(self, operand: Json) -> str:
        offset, width = map(int, operand["value"])
        return f"{self._bind(_peek)}(data, at, {offset}, {width})"

    def _extract(self, target: Json, varbit_width: str) -> list[str]:
        layout, name = self._expressions.layout, target["value"]
        arguments = f"f, data, at, {varbit_width}"
        if target["type"] == "stack":
            return [f"at = {self._bind(layout.stacks[name])}.extract({arguments})"]
        if target["type"] == "union_stack":
            stack = layout.union_stacks[name[0]]
            member = stack.elements[0].offsets[name[1]]
            return [f"at = {self._bind(stack)}.extract({arguments}, {member})"]
        header = layout.headers[name]
        if header.has_varbit or header.rivals or any(slot.is_signed for slot in header.fields):
            return [f"at = {self._bind(header)}.extract({arguments})"]
        return _unrolled_extract(header)

    def _select(self, state: Json) -> list[str]:
        parts = []
        for key in state["transition_key"]:
            if key["type"] == "lookahead":
                bits, width = self._lookahead(key), int(key["value"][1])
            else:
                place = self._expressions.place(key)
                bits, width = place.bits, place.slot.width
            parts.append((bits, width + -width % 8))  # each part is padded to whole bytes
        lines, default = [f"key = {concatenation(parts)}"], "return None, at"
        for transition in state["transitions"]:
            leave = f"return {self._states.get(transition['next_state'])}, at"
            kind = transition.get("type", "hexstr")
            if kind == "default" or (kind, transition["value"]) == ("hexstr", "default"):
                default = leave
            elif kind == "hexstr":  # not a value set: BMv2's P4Runtime cannot fill one
                mask = int(transition.get("mask") or "-1", 16)
                value = int(transition["value"], 16) & mask
                lines.append(f"if key & {mask:#x} == {value:#x}: {leave}")
        return [*lines, default]


def _require(size: int) -> str:
    return f"if at + {size} > len(data): raise ParserError('PacketTooShort', at)"


def _unrolled_extract(header: Header) -> list[str]:
    """What `Header.extract` does for a plain header, but faster."""
    left, size = header.fixed_width, header.fixed_width // 8
    lines = [_require(size), f"v = int.from_bytes(data[at : at + {size}], 'big')", f"at += {size}"]
    for slot in header.fields:
        left -= slot.width
        lines.append(f"f[{slot.at}] = v >> {left} & {slot.mask:#x}")
    return [*lines, f"f[{header.valid}] = 1"]


def _peek(data: bytes, at: int, offset: int, width: int) -> int:
    """Beyond the frame's end, where BMv2 reads whatever its memory holds, there are zeros."""
    size = (offset + width + 7) // 8
    bits = int.from_bytes(data[at : at + size].ljust(size, b"\0"), "big")
    return bits >> -(offset + width) % 8 & (1 << width) - 1


def _advanced(data: bytes, at: int, bits: int) -> int:
    if bits % 8:
        raise ParserError("ParserInvalidArgument", at)
    if not 0 <= bits // 8 <= len(data) - at:
        raise ParserError("PacketTooShort", at)
    return at + bits // 8
