"""What is refused before any switch sees it, and what is passed through."""

import contextlib
import json
import random

import pytest

from p4delegate.errors import InputError
from p4delegate.pipeline.program import Program
from p4delegate_testbed.switch.pipeline import Pipeline
from tests.support import chain
from tests.switch.grafting import do, field
from tests.switch.programs import load, named


def table(program, name="route"):
    return named(program["pipelines"][0]["tables"], name)


def first_state(program):
    return program["parsers"][0]["parse_states"][0]


FAULTS = {
    "there is no node nowhere": lambda p: table(p).update(
        base_default_next="nowhere", next_tables={}
    ),
    "it goes round for ever": lambda p: table(p)["next_tables"].update(
        dict.fromkeys(table(p)["next_tables"], table(p)["name"])
    ),
    "there is no field": lambda p: table(p)["key"][0].update(target=["data", "nothing"]),
    "they give it different keys": lambda p: table(p)["key"].pop(0),
    "there is no v1model primitive": lambda p: p["actions"][0]["primitives"].append(do("magic")),
    "assign takes 2 operands": lambda p: p["actions"][0]["primitives"].append(do("assign", 1)),
    "there is no state": lambda p: first_state(p)["transitions"][0].update(next_state="x"),
    "actions: Field required": lambda p: p.pop("actions"),
    r"meter_arrays\[0\].type: Input should be": lambda p: p["meter_arrays"][0].update(type="x"),
    "its table differ in size": lambda p: table(p, "police").update(max_size=7),
    "lacks its key": lambda p: first_state(p).update(transition_key=[]),
    "externs that v1model lacks": lambda p: p.update(extern_instances=[{"name": "x"}]),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_malformed_program_is_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        Program(load("chain", FAULTS[cause]))


def places(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, dict | list):
            yield from places(value)


@pytest.mark.parametrize("seed", range(4))
def test_random_damage_is_refused_or_woven_but_is_never_a_crash(seed):
    rng = random.Random(seed)

    def damage(program):
        parent, key = rng.choice(list(places(program)))
        if rng.random() < 0.3:
            del parent[key]
        else:
            parent[key] = rng.choice([None, -1, 7, "x", [], {}, [[]], True])

    for _ in range(60):
        with contextlib.suppress(InputError):
            woven = Program(load("chain", damage), chain.DELEGATED).for_switch()
            assert json.loads(woven.p4_device_config)["pipelines"]


def constant_entry(program):
    return {"match_key": [{}, {}], "action_entry": table(program)["default_entry"]}


def counts_in_the_parser(program):
    counter = next(each for each in program["counter_arrays"] if not each["is_direct"])
    count = do("count", {"type": "counter_array", "value": counter["name"]}, field("data", "kind"))
    first_state(program)["parser_ops"].append({"op": "primitive", "parameters": [count]})


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda p: table(p).update(entries=[constant_entry(p)]), "constant entries"),
        (counts_in_the_parser, "the parser could not run twice"),
    ],
)
def test_a_table_that_cannot_take_a_detour_is_passed_through_with_the_reason(edit, reason):
    program = Program(load("chain", edit))

    assert reason in next(why for name, why in program.reasons.items() if name.endswith(".route"))


@pytest.mark.parametrize("nothing", [{}, [], None])
def test_a_log_message_may_have_no_values(nothing):
    """p4c writes `{}` for `log_msg("hi")`."""
    text = {"type": "string", "value": "hi"}
    message = do("log_msg", text, {"type": "parameters_vector", "value": nothing})

    def log_in_every_action(program):
        for action in program["actions"]:
            action["primitives"].append(message)

    woven = Program(load("chain", log_in_every_action), chain.DELEGATED).for_switch(None)

    assert b"log_msg" in woven.p4_device_config
    assert Pipeline(json.loads(woven.p4_device_config), lambda port: True).resources


def test_the_p4info_of_another_program_is_not_taken_for_one_with_dead_tables():
    config = load("chain")
    config.p4info.CopyFrom(load("plain_switch").p4info)

    with pytest.raises(InputError, match="the JSON has no table"):
        Program(config)


@pytest.mark.parametrize("translated", ["key", "parameter"])
def test_a_type_that_is_translated_to_another_width_is_delegable(translated):
    config = load("chain")
    route = next(each for each in config.p4info.tables if each.preamble.name.endswith(".route"))
    its_actions = [a for a in config.p4info.actions if a.preamble.id == route.action_refs[0].id]
    declared = route.match_fields[0] if translated == "key" else its_actions[0].params[0]
    declared.bitwidth += 16
    with pytest.raises(InputError, match="disagree"):
        Program(config)

    declared.type_name.name = "port_t"

    assert route.preamble.id in Program(config, ("route",)).tables
