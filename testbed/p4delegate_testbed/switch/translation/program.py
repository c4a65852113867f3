"""Translates a whole program."""

from collections.abc import Callable
from typing import Any, NamedTuple

from p4delegate_testbed.switch.dataplane.headers import Header
from p4delegate_testbed.switch.dataplane.layout import Layout
from p4delegate_testbed.switch.dataplane.resources import Resources
from p4delegate_testbed.switch.dataplane.state import PAYLOAD, Json, State
from p4delegate_testbed.switch.errors import UnsupportedError
from p4delegate_testbed.switch.translation.calculations import (
    checksum_statements,
    define_calculation,
)
from p4delegate_testbed.switch.translation.controls import Controls
from p4delegate_testbed.switch.translation.expressions import Expressions
from p4delegate_testbed.switch.translation.parsing import Parser
from p4delegate_testbed.switch.translation.primitives import Primitives
from p4delegate_testbed.switch.translation.source import Source, concatenation

Node = Callable[[State], Any]


class Translation(NamedTuple):
    start: Callable[[State, bytes, int], tuple[Any, int]]
    verify_checksums: Callable[[State], None]
    ingress: Node | None
    egress: Node | None
    deparse: Callable[[State], bytes]
    specs: dict[object, Json]
    """For each function of a parser state or a node, what it was made from."""


def translate(program: Json, layout: Layout, resources: Resources) -> Translation:
    """Also gives the action profiles among `resources` their selectors."""
    for extern in program.get("extern_instances", ()):
        raise UnsupportedError(f"the extern {extern['name']}, which is not part of v1model")
    source = Source()
    expressions = Expressions(layout, resources, source)
    calculations = {
        each["name"]: define_calculation(each, expressions)
        for each in program.get("calculations", ())
    }
    selectors = {
        each["name"]: define_calculation(each["selector"], expressions)
        for control in program["pipelines"]
        for each in control.get("action_profiles", ())
        if "selector" in each
    }
    primitives = Primitives(expressions, calculations)
    specs = Parser(program, primitives, expressions).define()
    specs |= Controls(program, primitives, expressions).define()
    checks = checksum_statements(program, calculations, expressions, verify=True)
    source.define("verify_checksums", "f", checks)

    deparser = program["deparsers"][0]
    body = checksum_statements(program, calculations, expressions, verify=False)
    body += [
        line for each in deparser.get("primitives", ()) for line in primitives.statements(each)
    ]
    body += ["out = b''", *(_emit(layout.headers[name], source) for name in deparser["order"])]
    source.define("deparse", "f", [*body, f"return out + f[{PAYLOAD}]"])

    defined = source.run()
    for name, selector in selectors.items():
        resources.profiles[name].selector = defined[selector]
    defined["specs"] = {defined[name]: spec for name, spec in specs.items()}
    return Translation(*(defined[name] for name in Translation._fields))


def _emit(header: Header, source: Source) -> str:
    if header.has_varbit or any(slot.is_signed for slot in header.fields):
        bits, size = f"{source.bind(header)}.bits(f)", f"{source.bind(header)}.width(f) // 8"
    else:
        bits = concatenation([(f"f[{slot.at}]", slot.width) for slot in header.fields])
        size = str(header.fixed_width // 8)
    return f"if f[{header.valid}]: out += {bits}.to_bytes({size}, 'big')"
