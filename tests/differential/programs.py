"""The programs of the differential test, each with frames that meet its small keys."""

import json
import random
import struct
from collections.abc import Callable
from typing import NamedTuple

from p4delegate.p4runtime.schema import table_schemas
from p4delegate.pipeline.built_in_frames import FIELDS, frame_for
from tests.differential.drawn_features import add_features
from tests.differential.drawn_programs import DrawnProgram
from tests.differential.drawn_requests import DrawnRequests
from tests.differential.drawn_state import PLACES, QUERY
from tests.differential.requests import VALUES, Requests
from tests.support.chain import DATA, TAGGED
from tests.switch.programs import load, named


def _plain_frame(rng):
    key = {name: rng.randrange(VALUES) for name in FIELDS}
    if rng.random() < 0.7:
        key |= {"ether_type": 0x0800, "ip_proto": rng.choice([1, 6, 17])}
    return frame_for(key)


def _chain_frame(rng):
    number, port, kind = (rng.randrange(VALUES) for _ in range(3))
    tag = struct.pack("!HH", TAGGED, rng.randrange(4)) * rng.randrange(2)
    return bytes(12) + tag + struct.pack("!HHIHB", DATA, number, rng.getrandbits(32), port, kind)


def _entities_frame(rng):
    """Not its clones, which report whatever metadata BMv2 had left in a buffer."""
    case = rng.choice([1, 2, 3, 4, 4, 5, 5, 7, 10, 11])
    return bytes(12) + struct.pack("!HBBBB", DATA, case, rng.randrange(VALUES), rng.randrange(8), 0)


FRAMES = {"plain_switch": _plain_frame, "chain": _chain_frame, "v1model_entities": _entities_frame}


def settings_for(name):
    """Returns the settings that enlarge all the tables of a written program that can be.

    Their registers come out the same in any order of packets, which the analysis cannot show.
    """
    return {"delegate": [table.preamble.name for table in load(name).p4info.tables]}


def sharing_for(name):
    """Returns the settings that also share those tables."""
    settings = settings_for(name)
    return settings | {"share": settings["delegate"]}


DRAWN_SHARING = {"share": ["t0", "t1", "t2"]}
"""The settings that share the ingress tables of a drawn program."""


class Subject(NamedTuple):
    """A program, and what to try on it."""

    config: object
    requests: Requests
    frame: Callable
    query: bytes | None = None
    """If it has registers: how a frame begins that reports them."""


def written(name, rng):
    config = load(name)
    return Subject(config, Requests(config.p4info, rng), FRAMES[name])


def drawn(seed, rng, *, is_shared=False, **options):
    """Of each ten seeds, the last four give a program with registers."""
    program = DrawnProgram(seed, **options)
    registers = [*[None] * 6, *PLACES][seed % 10]
    add_features(program.config, random.Random(seed), registers)
    if is_shared:
        _stop_counting_prefixes(program.config)
    requests = DrawnRequests(program, rng)
    return Subject(program.config, requests, requests.frame, QUERY if registers else None)


def _stop_counting_prefixes(config):
    """Takes the direct counters and meters from the tables that could not be shared with them."""
    program = json.loads(config.p4_device_config)
    p4info = config.p4info
    for table in table_schemas(p4info).values():
        if table.needs_priority or all(kind != "lpm" for _, kind in table.fields.values()):
            continue
        next(t for t in p4info.tables if t.preamble.id == table.id).ClearField(
            "direct_resource_ids"
        )
        for declared in p4info.direct_counters, p4info.direct_meters:
            for each in [e for e in declared if e.direct_table_id == table.id]:
                declared.remove(each)
        for kind in "counter_arrays", "meter_arrays":
            program[kind] = [each for each in program[kind] if each.get("binding") != table.name]
        specs = [each for control in program["pipelines"] for each in control["tables"]]
        named(specs, table.name).update(with_counters=False, direct_meters=None)
    config.p4_device_config = json.dumps(program).encode()
