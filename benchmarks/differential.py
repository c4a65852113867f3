"""p4delegate against a bare switch, at length: random clients, drawn programs, overlapping faults.

It goes on after a difference, and lists them all. PARTS=drawn,outages chooses among the parts.
"""

import contextlib
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks._shared import TARGET, running
from tests.differential import planted
from tests.differential.outages import Outages
from tests.differential.programs import FRAMES, drawn, settings_for, written
from tests.differential.session import Rig, Session

SEED = int(os.environ.get("SEED") or 0)
PARTS = (os.environ.get("PARTS") or "written,drawn,outages,planted").split(",")
OPERATIONS, KILLS = 17_000, 34  # for each written program, with and without a planner
PROGRAMS = 100
OUTAGE_PROGRAMS, EPISODES = 30, 3  # an episode has two or three faults
# A fault in odd keys would end a session before its outages, so some have only plain ones.
KEYS = {}, {"whole_bytes": True}, {"whole_bytes": True, "kinds": ("exact", "ternary", "optional")}
WORKERS = 3  # they mostly wait


def trial(kind, subject, seed, arguments, **options):
    """What was done, and the difference if there was one."""
    with contextlib.ExitStack() as stack:

        def start(topology, **its_options):
            return stack.enter_context(running(topology, **its_options))

        session = kind(Rig(start, **options), subject, seed)
        try:
            session.run(*arguments)
        except Exception as difference:
            return session.done, f"{type(difference).__name__}: {' '.join(str(difference).split())}"
        return session.done, None


def trials(part):
    """By name. Every other one has a planner."""
    planners = "none", "joint"
    if part == "written":
        for name in FRAMES:
            for seed, planner in enumerate(planners, start=SEED):
                work = Session, partial(written, name), seed, (OPERATIONS, KILLS)
                options = settings_for(name) | {"planner": planner}
                yield f"{name}, planner {planner}", partial(trial, *work, **options)
    elif part == "drawn":
        for seed in range(SEED, SEED + PROGRAMS):
            work = Session, partial(drawn, seed), seed, (200, 1)
            yield f"program {seed}", partial(trial, *work, planner=planners[seed % 2])
    elif part == "outages":
        for seed in range(SEED, SEED + OUTAGE_PROGRAMS):
            subject = partial(drawn, seed, **KEYS[seed % len(KEYS)])
            work = Outages, subject, seed, ([None] * EPISODES,)
            yield f"outages {seed}", partial(trial, *work, planner=planners[seed % 2], period_s=0.5)
    else:
        for fault in planted.FAULTS:
            work = Session, partial(written, "chain"), SEED, (3000, 6)
            options = settings_for("chain") | {"command": planted.command(fault)}
            yield fault, partial(trial, *work, **options)


def main():
    print(f"on {TARGET.description}")
    failures = 0
    with ProcessPoolExecutor(WORKERS, get_context("spawn")) as pool:
        for part in PARTS:
            total, results = Counter(), {name: pool.submit(work) for name, work in trials(part)}
            for name, result in results.items():
                done, difference = result.result()
                total += done
                failures += bool(difference) != (part == "planted")
                if difference or part == "planted":
                    print(f"{name}: {(difference or 'not caught')[:400]}", flush=True)
            print(f"{part}: {len(results)} sessions, {dict(total)}", flush=True)
    if failures:
        raise SystemExit(f"{failures} sessions failed")
