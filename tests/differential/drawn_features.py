"""Adds to a drawn program what production programs do around their tables.

Header copies, `packet_length`, direct meters, conditional exits, packet-outs and ingress clones
each leave a mark in the frame. After its own headers come a report, and one tag or two.
"""

import json

from tests.differential.drawn_state import add_state
from tests.switch.grafting import do, expression, field, header

TAIL_BYTES = 4 + 3 + 3
_STANDARD, _CPU_PORT = "standard_metadata", 510
_PARAMETER = {"type": "local", "value": 0}
_TYPES = {
    "from_cpu": [["flags", 16, False]],
    "report": [["length", 16, False], ["port", 14, False], ["colour", 2, False]],
    "tag": [["value", 24, False]],
}
_HEADERS = {"from_cpu": "from_cpu", "report": "report", "outer": "tag", "inner": "tag"}


def add_features(config, rng, registers=None):
    """`registers` is one of `drawn_state.PLACES`. A program that has them gets no meters."""
    program = json.loads(config.p4_device_config)
    _add_headers(program, config.p4info)
    program["field_lists"] = [{"id": 1, "name": "nothing", "elements": []}]
    actions = {each["name"]: each["primitives"] for each in program["actions"]}
    actions["to_port_1"] += [do("remove_header", header("from_cpu")), *_copy(rng)]
    length = expression(field(_STANDARD, "packet_length"), "&", 0xFFFF)
    actions["leave_note"].append(do("assign", field("report", "length"), length))
    for table in program["pipelines"][0]["tables"]:
        for body in (actions[f"{table['name']}_{name}"] for name in ("note", "send")):
            body += _copy(rng) + _clone(rng)
            body += _exit_at_times(len(body)) * (rng.random() < 0.4)
        if rng.random() < 0.4 and not registers:
            _add_meter(program, config.p4info, table)
    if registers:
        add_state(program, registers)
    config.p4_device_config = json.dumps(program).encode()


def _add_headers(program, p4info):
    types, headers = program["header_types"], program["headers"]
    for name, fields in _TYPES.items():
        types.append({"name": name, "id": len(types), "fields": fields})
    for name, kind in _HEADERS.items():
        headers.append({"name": name, "id": len(headers), "header_type": kind, "metadata": False})
    program["deparsers"][0]["order"] += ["report", "outer", "inner"]
    declared = p4info.controller_packet_metadata.add(
        preamble={"id": 4 << 24 | 1, "name": "packet_out"}
    )
    declared.metadata.add(id=1, name="flags", bitwidth=16)

    (start,), port = program["parsers"][0]["parse_states"], field(_STANDARD, "ingress_port")
    noting = [*_extracting("report", "outer"), do("set", field("report", "port"), port)]
    states = [
        _state("start", [], "own", port, f"{_CPU_PORT:#06x}", "0x01ff", "from_cpu"),
        _state("from_cpu", _extracting("from_cpu"), "own"),
        _state(
            "own",
            start["parser_ops"] + noting,
            None,
            field("outer", "value"),
            *["0x000001"] * 2,
            "inner",
        ),
        _state("inner", _extracting("inner"), None),
    ]
    program["parsers"][0]["parse_states"] = [each | {"id": n} for n, each in enumerate(states)]


def _extracting(*names):
    return [do("extract", {"type": "regular", "value": each}) for each in names]


def _state(name, operations, otherwise, key=None, value=None, mask=None, then=None):
    cases = [{"type": "hexstr", "value": value, "mask": mask, "next_state": then}] * bool(key)
    cases.append({"type": "default", "value": None, "mask": None, "next_state": otherwise})
    keys = [key] * bool(key)
    return {"name": name, "parser_ops": operations, "transition_key": keys, "transitions": cases}


def _copy(rng):
    outer, inner = header("outer"), header("inner")
    decapsulation = [do("assign_header", outer, inner), do("remove_header", inner)]
    return rng.choice(
        [[], [], decapsulation, [do("assign_header", inner, outer)], [do("add_header", inner)]]
    )


def _clone(rng):
    return [do("clone_ingress_pkt_to_egress", rng.randint(1, 4), 1)] * (rng.random() < 0.3)


def _exit_at_times(start):
    """As p4c writes it from 1.2.5 on."""
    return [do("_jump_if_zero", expression(_PARAMETER, "&", 1), start + 2), do("exit")]


def _add_meter(program, p4info, table):
    info = next(each for each in p4info.tables if each.preamble.name == table["name"])
    name = table["direct_meters"] = f"{table['name']}_meter"
    meter = {"name": name, "id": len(program["meter_arrays"]), "size": table["max_size"]}
    meter |= {"is_direct": True, "rate_count": 2, "type": "bytes", "binding": table["name"]}
    program["meter_arrays"].append(meter | {"result_target": ["report", "colour"]})
    preamble = {"id": 0x15 << 24 | len(program["meter_arrays"]), "name": name}
    p4info.direct_meters.add(
        preamble=preamble, spec={"unit": "BYTES"}, direct_table_id=info.preamble.id
    )
    info.direct_resource_ids.append(preamble["id"])
