"""The generator's and the simulator's time and memory, at a usual size and at ten times it."""

import os
import subprocess
import sys
import tempfile

from benchmarks._scenarios import FOLDER, run

SHAPE = ["--switches", "8", "--hosts", "80", "--set", "inter_switch_ratio=50"]
SHAPE += ["--set", "hotspots=1", "--set", "hotspot_intensity=3"]


def measure(*arguments):
    """A command's output, its processor time in seconds, and its peak memory in MB."""
    command = [sys.executable, "-m", "p4delegate_testbed", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024


def main():
    for flows in 25_000, 250_000:
        with tempfile.TemporaryDirectory() as folder:
            output, seconds, megabytes = measure("generate", folder, "--flows", flows, *SHAPE)
            print(f"{flows} flows: generate {seconds:.1f} s, {megabytes} MB", end="; ")
            capacity = int(output.split()[-2]) * 7 // 10
            _, seconds, megabytes = measure("simulate", folder, "--capacity", capacity)
            print(f"simulate {seconds:.1f} s, {megabytes} MB", flush=True)
    if FOLDER:
        metrics = run("z136505", 2185, "oracle", "paper", planner="paper")
        print(f"a period of z136505 at 2,185 under `paper`: {metrics.plan_ms_p50} ms at the median")
