"""The median period of `joint` on z136505 at 30 % reduction, against another checkout's.

P4DELEGATE_BASELINE names that checkout, such as a worktree of commit c2036d2.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks._scenarios import FOLDER, has_scenarios
from benchmarks._shared import interval

ROUNDS = 11


def period_ms(checkout):
    path = os.pathsep.join(str(Path(checkout, part)) for part in ("controller", "testbed"))
    command = [sys.executable, "-m", "p4delegate_testbed", "simulate", f"{FOLDER}/z136505"]
    command += ["--capacity", "2185", "--planner", "joint", "--json"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})
    return json.loads(output)["plan_ms_p50"]


def main():
    if "P4DELEGATE_BASELINE" not in os.environ or not has_scenarios():
        print("skipped: it needs P4DELEGATE_BASELINE and P4DELEGATE_SCENARIOS")
        return
    checkouts = Path(__file__).parent.parent, os.environ["P4DELEGATE_BASELINE"]
    rounds = [[*map(period_ms, checkouts)] for _ in range(ROUNDS)]
    ours, theirs = map(interval, zip(*rounds, strict=True))
    print(f"{ours} ms against {theirs} ms, ratio {interval([a / b for a, b in rounds])}")
