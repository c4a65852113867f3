"""Builds statements and expressions of BMv2's JSON."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import VALID, FieldName, Headers

Value = Json | FieldName | int
"""An expression, a field or a constant."""


class Bits(NamedTuple):
    """A field as a part of something wider."""

    field: FieldName
    width: int
    is_signed: bool = False


def operand(value: Value) -> Json:
    if isinstance(value, int):
        return {"type": "hexstr", "value": hex(value)}
    return {"type": "field", "value": list(value)} if isinstance(value, tuple) else value


def argument(value: Value) -> Json:
    """At the top of a statement, an expression is wrapped once more, and a parameter renamed."""
    plain = operand(value)
    if plain["type"] == "local":
        return plain | {"type": "runtime_data"}
    return {"type": "expression", "value": plain} if plain["type"] == "expression" else plain


def inside_an_expression(statements_operand: Json) -> Json:
    """The reverse of `argument`."""
    kind, value = statements_operand["type"], statements_operand["value"]
    if kind == "runtime_data":
        return parameter(value)
    inner: Json = value if kind == "expression" and "type" in value else statements_operand
    return inner


def parameter(index: int) -> Json:
    return {"type": "local", "value": index}


def binary(left: Value, op: str, right: Value) -> Json:
    operation = {"op": op, "left": operand(left), "right": operand(right)}
    return {"type": "expression", "value": operation}


def either(condition: Json, if_true: Value, if_false: Value) -> Json:
    choice = binary(if_true, "?", if_false)
    choice["value"]["cond"] = condition
    return choice


def is_valid(header: str) -> Json:
    return binary((header, VALID), "!=", 0)


def value_or_0(field: FieldName, headers: Headers) -> Value:
    """As a table sees it: a field of an invalid header reads as 0."""
    is_always_there = field[0] in headers.metadata or field not in headers.widths
    return field if is_always_there else either(is_valid(field[0]), field, 0)


def bits_of(value: Value, shift: int, width: int) -> Json:
    return binary(binary(value, ">>", shift) if shift else value, "&", (1 << width) - 1)


def call(op: str, *values: Value) -> Json:
    return {"op": op, "parameters": [argument(each) for each in values]}


def assign(field: FieldName, value: Value) -> Json:
    return call("assign", field, value)


def set_valid(header: str, *, to: bool = True) -> Json:
    return call("add_header" if to else "remove_header", {"type": "header", "value": header})


def in_parser(statement: Json) -> Json:
    if statement["op"] == "assign":
        return statement | {"op": "set"}
    return {"op": "primitive", "parameters": [statement]}


def joined(parts: Iterable[tuple[Value, int]]) -> Value:
    """Values and their widths, laid end to end from the lowest bit."""
    terms: list[Value] = []
    shift = 0
    for value, width in parts:
        terms.append(binary(bits_of(value, 0, width), "<<", shift))
        shift += width
    while len(terms) > 1:  # a balanced tree stays shallow
        terms = [*terms[2:], binary(terms[0], "|", terms[1])]
    return terms[0] if terms else 0


def split(source: Value, parts: Iterable[Bits], shift: int = 0) -> list[tuple[FieldName, Json]]:
    """The value that each field has in what `joined` made."""
    values = []
    for field, width, is_signed in parts:
        value = bits_of(source, shift, width)
        values.append((field, binary(value, "two_comp_mod", width) if is_signed else value))
        shift += width
    return values


class When(NamedTuple):
    """Statements that run only if a value is not 0."""

    value: Value
    statements: Sequence[Json]


def flattened(body: Iterable[Json | When]) -> list[Json]:
    statements: list[Json] = []
    for each in body:
        if isinstance(each, When):
            end = len(statements) + 1 + len(each.statements)
            statements += [call("_jump_if_zero", each.value, end), *each.statements]
        else:
            statements.append(each)
    return statements
