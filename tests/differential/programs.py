"""The programs of the differential test, each with frames that meet its small keys."""

import random
import struct
from collections.abc import Callable
from typing import NamedTuple

from p4delegate.pipeline.built_in_frames import FIELDS, frame_for
from tests.differential.drawn_features import add_features
from tests.differential.drawn_programs import DrawnProgram
from tests.differential.drawn_requests import DrawnRequests
from tests.differential.drawn_state import PLACES, QUERY
from tests.differential.requests import VALUES, Requests
from tests.support.chain import DATA, TAGGED
from tests.switch.programs import load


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


def drawn(seed, rng, **options):
    """Of each ten seeds, the last four give a program with registers."""
    program = DrawnProgram(seed, **options)
    registers = [*[None] * 6, *PLACES][seed % 10]
    add_features(program.config, random.Random(seed), registers)
    requests = DrawnRequests(program, rng)
    return Subject(program.config, requests, requests.frame, QUERY if registers else None)
