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
from tests.differential.programs import (
    DRAWN_SHARING,
    FRAMES,
    drawn,
    settings_for,
    sharing_for,
    written,
)
from tests.differential.session import Rig, Session

SEED = int(os.environ.get("SEED") or 0)
ALL_PARTS = "written,drawn,outages,shared_written,shared_drawn,shared_outages,planted"
PARTS = (os.environ.get("PARTS") or ALL_PARTS).split(",")
OPERATIONS, KILLS = 17_000, 34  # for each written program, with and without a planner
PROGRAMS = 100
OUTAGE_PROGRAMS, EPISODES = 30, 3  # an episode has two or three faults
# A fault in odd keys would end a session before its outages, so some have only plain ones.
KEYS = {}, {"whole_bytes": True}, {"whole_bytes": True, "kinds": ("exact", "ternary", "optional")}
SHARED_OPERATIONS, SHARED_KILLS = 2000, 4
SHARED_PROGRAMS, SHARED_OUTAGE_PROGRAMS = 18, 12
# The smallest tables barely hold the union. The others leave room for copies and shortcuts.
SHARED_CAPACITIES = 12, 18, 30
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


def varied(seed):
    """Returns the settings of a session with shared tables."""
    capacity = SHARED_CAPACITIES[seed % len(SHARED_CAPACITIES)]
    return {"planner": "joint", "period_s": 0.5, "capacity": capacity}


def keys_for(seed):
    """Few drawn tables lack priorities, so every other program has only exact keys and prefixes."""
    return {"kinds": ("exact", "lpm")} if seed % 2 else {}


def shared_trials(part):
    """Yields sessions by name, in which all four switches have clients and share tables."""
    if part == "shared_written":
        for seed, name in enumerate(FRAMES, start=SEED):
            work = Session, partial(written, name), seed, (SHARED_OPERATIONS, SHARED_KILLS)
            yield f"shared {name}", partial(trial, *work, **sharing_for(name), **varied(seed))
    elif part == "shared_drawn":
        for seed in range(SEED, SEED + SHARED_PROGRAMS):
            work = Session, partial(drawn, seed, is_shared=True, **keys_for(seed)), seed, (400, 3)
            yield f"shared program {seed}", partial(trial, *work, **DRAWN_SHARING, **varied(seed))
    elif part == "shared_outages":
        for seed in range(SEED, SEED + SHARED_OUTAGE_PROGRAMS):
            subject = partial(drawn, seed, is_shared=True, **keys_for(seed))
            work = Outages, subject, seed, ([None] * EPISODES,)
            yield f"shared outages {seed}", partial(trial, *work, **DRAWN_SHARING, **varied(seed))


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
    elif part.startswith("shared_"):
        yield from shared_trials(part)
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
