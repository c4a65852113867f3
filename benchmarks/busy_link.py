"""The link to the only remote switch, of 0.5 Mbit/s, kept busy for a minute."""

from benchmarks._shared import TARGET, running
from tests.support import busy_links
from tests.support.faults import ControllerProcess


def main():
    print(f"on {TARGET.description}")
    for load in busy_links.LOADS:
        with running(busy_links.slow_pair(), capacity=25) as testbed:
            busy_links.overfill(testbed)
            load(testbed, seconds=60)
            log, remote = ControllerProcess(testbed).log(), testbed.status()["switches"]["s2"]
            print(
                f"{load.__name__}: {remote['hosted']} remote rules; {log.count('is cut')} cuts and"
                f" {log.count('degraded')} degradations reported",
                flush=True,
            )
