"""One rule set of each kind in four orders, live: settling at 91 %, restarts, and on to 98 %.

Each goes into a table of its own match kind. Packets are followed on the wire, and must meet the
rule that a plain list gives. The rules go on to 98 % only after the restarts.
"""

import math
import random
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import compress, product
from multiprocessing import get_context

from finsy.proto import p4r

from benchmarks._rule_orders import FOLDER, ORDERS, in_order, rule_set
from benchmarks._shared import TARGET, running
from benchmarks.orders import variants
from p4delegate.model.rule import Action
from p4delegate.pipeline.program import Program
from tests.differential.drawn_programs import DrawnProgram, KeyField
from tests.support import faults, live
from tests.support.oracle import UnboundedTable

SETS = ["fw2_1k.classbench", "stanford_bbra.routes"] * bool(FOLDER) + [
    "IPv6 prefixes",
    "exact flows",
]
RULES, PACKETS, QUIET_S = 2000, 500, 8


class OneKey(DrawnProgram):
    """Its first table has one field for the whole key, and notes a rule's number in the frame."""

    def __init__(self, rules):
        self._bits, self._kind = rules.width + -rules.width % 8, rules.kind
        super().__init__(0)

    def _width(self):
        return 16

    def _key(self, table):
        width, kind = (self._bits, self._kind) if table == "t0" else (8, "exact")
        self.widths[f"{table}_key"] = width
        return [KeyField("data", f"{table}_key", width, kind)]

    def frame(self, key, serial):
        return (
            bytes(12)
            + b"\x90\x00"
            + key.to_bytes(self._bits // 8, "big")
            + serial.to_bytes(48, "big")
        )

    def note_in(self, frame):
        return int.from_bytes(frame[14 + self._bits // 8 :][:2], "big")


def seconds_to_settle(testbed):
    """Returns the time until the controller's last move."""
    began = last = time.monotonic()
    layout = None
    while time.monotonic() - last < QUIET_S:
        present = [(d["route"], d["rules"]) for d in testbed.status()["delegations"]]
        layout, last = present, last if present == layout else time.monotonic()
        time.sleep(0.5)
    return last - began


class Session:
    def __init__(self, testbed, program):
        self._testbed, self._program, self._oracle = testbed, program, UnboundedTable(0)
        self._table = next(
            t for t in Program(program.config).tables.values() if t.visible.alias == "t0"
        )
        for name in testbed.topology.switches:
            with testbed.client(name) as client:
                client.set_pipeline(program.config)

    def insert(self, rules):
        """Gives how many were refused."""
        entries, table, known = [], self._table, self._oracle.rules
        for match, priority in rules:
            known[(*match, priority)] = number = len(known) + 1
            table.fill_key(entry := p4r.TableEntry(), match, priority)
            table.visible.fill_action(entry, Action(table.visible.action("t0_note").id, (number,)))
            entries.append(entry)
        with self._testbed.client("s1") as client:
            errors = [
                e for n in range(0, len(rules), 100) for e in client.insert(entries[n : n + 100])
            ]
        for match, priority in compress(rules, errors):
            del known[(*match, priority)]
        return sum(map(bool, errors))

    def detours(self, width):
        rng = random.Random(0)
        matches = rng.sample(list(self._oracle.rules), PACKETS)
        keys = [value | rng.getrandbits(width) & ~mask for value, mask, _ in matches]
        frames = [("h2", self._program.frame(key, n)) for n, key in enumerate(keys)]
        journeys = self._testbed.send_all(frames)
        notes = [[self._program.note_in(frame) for _, frame in j.arrivals] for j in journeys]
        expected = [[self._oracle.look_up(key)] for key in keys]
        wrong = [
            (n, e, j.switches) for n, e, j in zip(notes, expected, journeys, strict=True) if n != e
        ]
        assert not wrong, f"{len(wrong)} packets differ, such as {wrong[:5]}"
        return statistics.mean(len(each.switches) // 2 for each in journeys)


def trial(name, order):
    rules = rule_set(name, RULES)
    ordered, capacity = in_order(rules.rules, order), math.ceil(len(rules.rules) / 5 / 0.91)
    with running(live.star(4), capacity=capacity) as testbed:
        session = Session(testbed, OneKey(rules))
        refused = session.insert(ordered)
        seconds, detours = seconds_to_settle(testbed), session.detours(rules.width)
        faults.ControllerProcess(testbed).restart()
        for switch in "s3", "s1":
            faults.restart_switch(testbed, switch)  # which waits until no rule is degraded
        refused += session.insert(
            list(variants(ordered))[: capacity * 5 * 98 // 100 - len(ordered)]
        )
        session.detours(rules.width)
        assert not testbed.verify()
    return f"{refused} refused; settled in {seconds:.0f} s; {detours:.2f} detours"


def main():
    print(f"on {TARGET.description}")
    with ProcessPoolExecutor(2, get_context("spawn")) as workers:
        results = {each: workers.submit(trial, *each) for each in product(SETS, ORDERS)}
        for (name, order), result in results.items():
            print(f"{name}, {order}: {result.exception() or result.result()}", flush=True)
    if any(result.exception() for result in results.values()):
        raise SystemExit("some trials failed")
