import json
from pathlib import Path

import pytest
from finsy.proto import p4i
from google.protobuf import text_format

from p4delegate.errors import InputError
from p4delegate.pipeline.requirements import check_fit
from tools.compile_p4 import ROOT


def load(folder):
    p4info = text_format.Parse(
        (ROOT / folder / "compiled/main.p4info.txt").read_text(), p4i.P4Info()
    )
    return p4info, json.loads((ROOT / folder / "compiled/main.json").read_text())


def table(p4info, alias):
    return next(table for table in p4info.tables if table.preamble.alias == alias)


def add_to(pipeline, action, op, *target):
    for each in pipeline["actions"]:
        if each["name"].endswith(action):
            each["primitives"].append(
                {"op": op, "parameters": [{"type": "field", "value": target}]}
            )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda i, p: i.tables.remove(table(i, "detour_links")), "does not apply DetourArrival"),
        (
            lambda i, p: i.tables.remove(table(i, "acl_default")),
            "needs a table AclIngress.acl_default",
        ),
        (
            lambda i, p: table(i, "acl_default").action_refs.pop(0),
            "lacks the action AclIngress.permit",
        ),
        (
            lambda i, p: setattr(table(i, "acl").match_fields[1], "match_type", "LPM"),
            "dst must be ternary",
        ),
        (lambda i, p: i.ClearField("direct_counters"), "needs a direct counter"),
        (lambda i, p: p["deparsers"][0]["order"].remove("marker"), "does not emit the marker"),
        (
            lambda i, p: add_to(p, "permit", "count"),
            "permit: count would take effect on the remote",
        ),
        (lambda i, p: add_to(p, "permit", "assign", "scalars", "meta.hop"), "it writes meta.hop"),
        (lambda i, p: p.clear(), "not p4c's JSON"),
    ],
)
def test_what_a_program_lacks_is_named(spoil, message):
    p4info, pipeline = load("examples/ipv6_acl")
    spoil(p4info, pipeline)

    with pytest.raises(InputError, match=message):
        check_fit(p4info, pipeline, Path("main.p4info.txt"))


def test_a_program_without_the_detour_is_told_where_to_start():
    with pytest.raises(InputError, match="must have DETOUR_KEYS"):
        check_fit(*load("tests/plain_switch"), Path("main.p4info.txt"))
