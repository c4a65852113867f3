"""Fifty kill -9s of the controller under writes and traffic, and the time to heal a failure."""

from benchmarks._shared import TARGET, running
from tests.support import live
from tests.support.faults import WRONG_WAY, crash_repeatedly, time_to_heal

CRASHES = 50
FAILURES = 3


def seconds_to_heal(kind):
    with running("star", capacity=30) as testbed, testbed.client("s1") as client:
        flows = live.flows(60)
        client.insert([client.entry({}, *WRONG_WAY)])
        live.install(client, flows)
        remote = max(testbed.status()["delegations"], key=lambda each: each["rules"])["remote"]
        faults = {
            "killed": lambda: testbed.kill(remote),
            "cut off": lambda: testbed.set_link("s1", remote, is_up=False),
        }
        return time_to_heal(testbed, flows, faults[kind])


def main():
    print(f"on {TARGET.description}")
    for kind in "killed", "cut off":
        times = ", ".join(f"{seconds_to_heal(kind):.1f}" for _ in range(FAILURES))
        print(f"remote switch {kind}: traffic is back after {times} s", flush=True)
    with running("star", capacity=50, settings={"period_s": 0.25}) as testbed:
        writes, packets = crash_repeatedly(testbed, CRASHES)
    print(f"{CRASHES} crashes: none of {writes} writes and {packets} packets lost or misrouted")
