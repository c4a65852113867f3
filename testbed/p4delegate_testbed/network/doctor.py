"""Checks what this machine offers a testbed.

Run as a module, it makes a small network in namespaces of its own, and prints what that lacked.
"""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

from p4delegate_testbed.network.targets import BMV2

_PROGRAMS = {
    BMV2: "the embedded switch is used instead",
    "p4c-bm2-ss": "needed only to change a P4 program",
    "tshark": "needed only to read what --pcap records",
}


class Check(NamedTuple):
    subject: str
    is_ok: bool
    is_needed: bool
    advice: str
    """What follows if it is not."""


def examine() -> Iterator[Check]:
    is_linux = sys.platform == "linux"
    yield Check("Linux", is_linux, True, "use the Vagrantfile for a testbed; simulate works here")
    if is_linux:
        trial = subprocess.run(
            [sys.executable, "-m", __name__], capture_output=True, text=True, check=False
        )
        works, cause = trial.returncode == 0, trial.stderr.strip().rpartition("\n")[2]
        yield Check("network namespaces", works, True, cause)
        if works:
            advice = "links run without it; the kernel needs sch_tbf"
            yield Check("bandwidth on links", "bandwidth" not in trial.stdout, False, advice)
            yield Check("delay or loss on links", True, False, "")
    for program, advice in _PROGRAMS.items():
        yield Check(program, shutil.which(program) is not None, False, advice)


def _try_a_network() -> None:
    from p4delegate_testbed.network.keeper import gain_privileges

    gain_privileges()
    from p4delegate_testbed.network.wiring import Wiring
    from p4delegate_testbed.topology.model import End, Link, Switch, Topology

    link = Link(End("s1", 1), End("s2", 1), mbps=1)
    print(*Wiring(Topology({}, {"s1": Switch(1), "s2": Switch(2)}, (link,))).lacking)


if __name__ == "__main__":
    _try_a_network()
