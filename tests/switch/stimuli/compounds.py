"""Operations on whole headers, unions and stacks, which today's p4c breaks up into smaller ones.

They are grafted onto tests/v1model_packets.
"""

from tests.switch.grafting import (
    add_action,
    add_call,
    do,
    expression,
    field,
    header,
    replace_ingress,
)
from tests.switch.programs import load, named
from tests.switch.stimuli.packets import SKIP, STACK, UNION_STACK, VARBIT
from tests.switch.stimuli.steps import request, send

TAGS, COPIED_TAGS = ({"type": "header_stack", "value": name} for name in ("tags", "copied_tags"))
EITHERS = {"type": "header_union_stack", "value": "eithers"}
EITHER = {"type": "header_union", "value": "either"}
A = field("request", "a")
CELL = {"type": "register", "value": ["Arrive.cells", A]}


def report(*values):
    return [do("assign", field("results", f"r{i}"), value) for i, value in enumerate(values)]


def number(condition):
    return expression(None, "b2d", condition)


ACTIONS = {
    STACK: [
        do("assign_header_stack", COPIED_TAGS, TAGS),
        *report(
            expression(None, "size_stack", COPIED_TAGS),
            expression(None, "last_stack_index", TAGS),
            number(expression(header("tags[0]"), "==", header("tags[1]"))),
            number(expression(header("tags[2]"), "!=", header("copied_tags[2]"))),
            number(expression(None, "valid", expression(TAGS, "dereference_header_stack", A))),
            {"type": "stack_field", "value": ["tags", "value"]},
        ),
    ],
    UNION_STACK: [
        do("assign_union", EITHER, expression(EITHERS, "dereference_union_stack", A)),
        do("pop", EITHERS, 1),
        *report(number(expression(EITHER, "==", {"type": "header_union", "value": "eithers[0]"}))),
    ],
    VARBIT: [
        do("add_header", header("copied_options")),
        do("assign_VL", field("copied_options", "data"), field("options", "data")),
        do(
            "modify_field_with_hash_based_offset",
            field("results", "r0"),
            0,
            {"type": "calculation", "value": "mixed"},
            1 << 32,
        ),
    ],
    SKIP: [do("assign", CELL, expression(CELL, "+", 0x801)), *report(CELL)],
}


def graft(program):
    constant = {"type": "hexstr", "value": "0x05", "bitwidth": 3}
    inputs = [header("options"), field("sums", "of_fields"), field("options", "data"), A, constant]
    program["calculations"].append({"name": "mixed", "id": 1000, "algo": "crc32", "input": inputs})
    skip = named(program["parsers"][0]["parse_states"], "skip")
    skip["parser_ops"].insert(0, {"op": "shift", "parameters": [1]})
    # BMv2 crashes on assigning a union unless some action names each of its members.
    members = [each["name"] for each in program["headers"] if each["name"].startswith("either")]
    add_action(program, "never_called", [do("add_header", header(name)) for name in members])
    begin = do("add_header", header("results"))
    cases = {kind: add_call(program, f"do{kind}", [begin, *rest]) for kind, rest in ACTIONS.items()}
    replace_ingress(program, cases)


def config():
    return load("v1model_packets", graft)


def stimuli(client):
    for rest in "818102", "8102":
        yield f"stacks {rest}", send(*(request(STACK, a, 0, rest=rest) for a in (0, 2)))
    yield "unions", send(*(request(UNION_STACK, a, 0, rest="11223300") for a in (0, 1)))
    yield "varbit fields", send(*(request(VARBIT, a, 0, rest="aa010203") for a in (0, 16)))
    yield "a shift, and a register as an operand", send(*[request(SKIP, 0, 0, rest="0102")] * 2)
