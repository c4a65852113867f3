"""The time and memory that `up` takes, for one switch, 4, the fat-tree's 20, and 40."""

import re
import tempfile
import time
from pathlib import Path

from benchmarks._shared import TARGET
from p4delegate_testbed.network.processes import marked_with
from p4delegate_testbed.network.targets import Target
from tests.support.live import run_cli


def proportional_mb(pid):
    """Shared pages are divided among the processes that share them."""
    return int(re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]) / 1024


def main():
    for target in dict.fromkeys([TARGET, Target.EMBEDDED]):
        print(f"on {target.description}")
        for topology in "line:1", "line:4", "fat-tree", "line:40":
            with tempfile.TemporaryDirectory() as folder:
                began = time.monotonic()
                run_cli(
                    "up", topology, "--dir", folder, "--target", target.value
                ).check_returncode()
                seconds = time.monotonic() - began
                pids = marked_with(str(Path(folder, "testbed.run").readlink()))
                print(f"{topology}: {seconds:.1f} s, {sum(map(proportional_mb, pids)):.0f} MB")
                run_cli("down", "--dir", folder)
