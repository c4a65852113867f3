"""A random client against a bare switch, at length; then with faults planted in the controller."""

import contextlib
import os
from collections import Counter

from benchmarks._shared import TARGET, running
from tests.differential import planted
from tests.differential.programs import FRAMES
from tests.differential.session import Session

OPERATIONS, KILLS = 17_000, 34  # for each program, with and without a planner
SEED = int(os.environ.get("SEED") or 0)


def run(program, operations, kills, **options):
    with contextlib.ExitStack() as stack:

        def start(topology, **its_options):
            return stack.enter_context(running(topology, **its_options))

        session = Session(start, program, **options)
        session.run(operations, kills)
        return session.done


def main():
    print(f"on {TARGET.description}")
    total = Counter()
    for program in FRAMES:
        for seed, planner in enumerate(["none", "joint"], start=SEED):
            total += (done := run(program, OPERATIONS, KILLS, seed=seed, planner=planner))
            print(f"{program}, planner {planner}: no difference in {dict(done)}", flush=True)
    print(f"in all: {dict(total)}")
    for fault in planted.FAULTS:
        try:
            run("chain", 3000, 6, seed=SEED, command=planted.command(fault))
        except AssertionError as difference:
            print(f"caught: {fault}: {' '.join(str(difference).split())[:100]}", flush=True)
        else:
            raise SystemExit(f"not caught: {fault}")
