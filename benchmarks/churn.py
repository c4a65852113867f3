"""Ten minutes of rules coming and going on the fat-tree: memory, and what is left afterwards."""

import contextlib
import math
import random
import time
from collections import Counter
from pathlib import Path

from benchmarks._shared import TARGET, running
from tests.support import live

MINUTES = 10
BUSY_SWITCHES = "s1", "s2", "s9", "s17"
WAVE_S = 30


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 2**20


def main():
    print(f"on {TARGET.description}")
    rng, writes, refused, memory = random.Random(0), 0, Counter(), []
    with running("fat-tree", capacity=50) as testbed, contextlib.ExitStack() as stack:
        clients = {name: stack.enter_context(testbed.client(name)) for name in BUSY_SWITCHES}
        present, began = {name: [] for name in clients}, time.monotonic()
        while (elapsed := time.monotonic() - began) < 60 * MINUTES:
            for phase, (name, client) in enumerate(clients.items()):
                rules = present[name]
                wanted = round(110 + 90 * math.sin(2 * math.pi * elapsed / WAVE_S + phase))
                leaving = rng.sample(rules, min(len(rules), max(3, len(rules) - wanted)))
                assert not any(client.delete(leaving))
                rules[:] = [rule for rule in rules if rule not in leaving]
                coming = [
                    client.entry(
                        {"ipv4_dst": f"{rng.getrandbits(32)}/{rng.randint(6, 32)}"},
                        "forward",
                        1,
                        priority=writes + n + 1,
                    )
                    for n in range(wanted - len(rules))
                ]
                results = client.insert(coming)
                rules += [rule for rule, error in zip(coming, results, strict=True) if not error]
                writes += len(leaving) + len(coming)
                refused.update(str(error) for error in results if error)
            if elapsed > 60 * (len(memory) + 0.9):
                memory.append(f"{resident_mb(testbed.description['controller']['pid']):.1f}")
            time.sleep(0.25)
        print(f"{writes} writes, {refused.total()} refused; MB each minute: {', '.join(memory)}")
        for reason, count in refused.items():
            print(f"  {count}: {reason}")
        print(f"verify: {testbed.verify() or 'equal'}")
        for name, client in clients.items():
            assert not any(client.delete(present[name]))
        live.eventually(lambda: not testbed.status()["delegations"])
        left = sum(len(live.real_entries(testbed, name)) for name in testbed.topology.switches)
        print(f"with all rules deleted: no delegation, and {left} entries in the real tables")
