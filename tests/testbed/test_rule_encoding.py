"""The quick ways to write many rules give what protobuf and json give."""

import json
import random

import pytest
from finsy.proto import p4i, p4r

from p4delegate.output import print_json
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules.encoding import EntryEncoder
from p4delegate.rules.model import make_rule


def table_with(*kinds):
    p4info = p4i.P4Info()
    action = p4info.actions.add(preamble={"id": 7, "name": "forward"})
    action.params.add(id=1, name="port", bitwidth=9)
    table = p4info.tables.add(preamble={"id": 1, "name": "t"}, action_refs=[{"id": 7}])
    for number, kind in enumerate(kinds, 1):
        table.match_fields.add(id=number, name=kind, bitwidth=24, match_type=kind.upper())
    return table_schemas(p4info)[1]


def drawn_field(number, kind, rng):
    """Returns a pattern, and the message that P4Runtime specifies for it."""

    def shortest(value):
        return value.to_bytes(3, "big").lstrip(b"\0") or b"\0"

    value = rng.choice([0, 0x000100, 0xAB0000])
    given = {"value": shortest(value)}
    pattern = value
    if kind == "lpm":
        given["prefix_len"] = rng.choice([16, 24])
        pattern = f"{value}/{given['prefix_len']}"
    elif kind == "ternary":
        mask = value | rng.choice([1, 0xF000])
        given["mask"] = shortest(mask)
        pattern = value, mask
    elif kind == "range":
        given = {"low": shortest(value), "high": shortest(value + 5)}
        pattern = f"{value}..{value + 5}"
    return pattern, p4r.FieldMatch(field_id=number, **{kind: given})


@pytest.mark.parametrize(
    "kinds", [("exact", "lpm"), ("exact", "ternary", "optional"), ("exact", "range", "lpm")]
)
def test_rules_that_share_a_template_are_each_encoded_as_they_were_written(kinds):
    table = table_with(*kinds)
    encoder = EntryEncoder()
    rng = random.Random(0)
    for port in range(200):
        priority = rng.choice([1, 300]) if table.needs_priority else None
        call = {"action_id": 7, "params": [{"param_id": 1, "value": bytes([port])}]}
        expected = p4r.TableEntry(table_id=1, priority=priority, action={"action": call})
        patterns = {}
        for number, kind in enumerate(kinds, 1):
            if kind == "exact" or rng.random() < 0.7:
                patterns[kind], message = drawn_field(number, kind, rng)
                expected.match.append(message)

        rule = make_rule("", table, patterns, priority, table.actions[7], {"port": port})

        assert encoder.encode(rule) == expected.SerializeToString()
        assert rule.entry == expected


@pytest.mark.parametrize("count", [0, 1, 5001])
def test_a_list_that_is_printed_as_it_comes_looks_like_any_other(count, capsys):
    items = [{"key": [number << 100, "a\nb"], "none": {}} for number in range(count)]

    print_json({"before": {"a": [1]}, "items": iter(items), "after": []})

    expected = json.dumps({"before": {"a": [1]}, "items": items, "after": []}, indent=2)
    assert capsys.readouterr().out == expected + "\n"
