"""A network of 300 switches, and the cost of a write in small and in large tables."""

import json
import random
import tempfile
import time

from benchmarks.scaling import measure
from p4delegate.core.events import Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op
from tests.support.model_network import TABLE, ModelNetwork, star

NETWORK = ["--switches", 300, "--hosts", 3000, "--flows", 150_000, "--set", "attachment=2"]
NETWORK += ["--set", "inter_switch_ratio=70", "--set", "iat_scale=70", "--set", "idle_time=3"]
WRITES = 20_000


def microseconds_a_write(rules, new_rule):
    """In the core, while s1 holds twice its table and each new rule replaces the oldest."""
    core = ModelNetwork(star(rules // 2), width=104).core
    rng = random.Random(0)
    present = []
    for number in range(rules + WRITES // 2):
        if number == rules:
            began = time.process_time()
        if number >= rules:
            core.write(TABLE, "s1", [Update(Op.DELETE, *present[number - rules])])
        present.append(new_rule(rng, number))
        core.write(TABLE, "s1", [Update(Op.INSERT, *present[-1], Action(0))])
    return (time.process_time() - began) / WRITES * 1e6


def exact(rng, number):
    return Match(rng.getrandbits(80) << 24 | number, 2**104 - 1), 1


def prefix(rng, _):
    length = rng.randint(24, 64)
    return Match(rng.getrandbits(length) << 64 - length, 2**64 - 2 ** (64 - length)), length


def main():
    for kind in exact, prefix:
        small, large = (microseconds_a_write(rules, kind) for rules in (2000, 20_000))
        print(f"{kind.__name__} rules: {small:.0f} µs at 2,000 and {large:.0f} µs at 20,000")
    with tempfile.TemporaryDirectory() as folder:
        peak = int(measure("generate", folder, *NETWORK)[0].split()[-2])
        for share in 2, 10:
            output, seconds, megabytes = measure(
                "simulate", folder, "--capacity", peak // share, "--json"
            )
            result = json.loads(output)
            print(
                f"300 switches, peak {peak}, tables {result['capacity']}:"
                f" {result['refused_rules']} refused;"
                f" a period takes {result['plan_ms_p50']} ms (p99 {result['plan_ms_p99']});"
                f" {megabytes} MB; {seconds:.0f} s in all",
                flush=True,
            )
