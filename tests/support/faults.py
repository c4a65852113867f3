"""Crashing and restarting a testbed's controller, under writes and traffic."""

import contextlib
import json
import os
import random
import signal
import subprocess
import threading
import time
from pathlib import Path

from grpc import StatusCode

from p4delegate.errors import RunError
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.network.processes import is_running
from p4delegate_testbed.packets.wire import waiting_frames
from tests.support import live, warm_starts

WRONG_WAY = "route", 1, "02:00:00:00:0b:ad", "02:00:00:00:0b:ad"
"""For a catch-all, so that a packet that slips past its rule shows up."""


class ControllerProcess:
    def __init__(self, testbed):
        self.testbed = testbed
        self.pid = testbed.description["controller"]["pid"]
        self.config = testbed.description["controller"]["config"]
        self._process = None

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        if self._process:
            self._process.wait()
        live.eventually(lambda: not is_running(self.pid))

    def start(self, command=None, timeout_s=60):
        """`command` stands for `p4delegate`. Without one, it is a warm start."""
        log = self.testbed.directory / "testbed.run/controller.log"
        if command:
            with log.open("ab") as output:
                self._process = subprocess.Popen(
                    [*command, "controller", self.config], stderr=output
                )
            self.pid = self._process.pid
        else:
            module = ["p4delegate_testbed", "controller", self.config]
            self.pid = warm_starts.launch(module, log, log.parent)
        live.eventually(self._answers, timeout_s)

    def restart(self):
        self.kill()
        self.start()

    @property
    def journal(self):
        return Path(json.loads(Path(self.config).read_text())["journal"])

    def remove_journal(self):
        for file in self.journal.parent.glob("journal*"):
            file.unlink()

    def log(self):
        return (self.testbed.directory / "testbed.run/controller.log").read_text()

    def _answers(self):
        assert is_running(self.pid), self.log()
        try:
            return self.testbed.status()
        except RunError:
            return False


def restart_switch(testbed, name="s1"):
    """Returns once the controller has refilled it."""
    testbed.kill(name, restart=True)

    def has_a_program():
        with contextlib.suppress(P4Error), testbed.client(name, None, direct=True) as direct:
            return direct.p4info.tables

    live.eventually(has_a_program)
    live.wait_until_whole(testbed)


def crash_repeatedly(testbed, crashes, seed=0):
    """For a star with tables of 50. Gives the numbers of acknowledged writes and of packets."""
    rng, controller = random.Random(seed), ControllerProcess(testbed)
    watched, others = live.flows(70), live.flows(100, first=100)
    present, unsure, writes = set(), set(), 0
    with testbed.client("s1") as client:
        client.insert([client.entry({}, *WRONG_WAY)])
        live.install(client, watched)
        rules = {flow.number: flow.rule(client) for flow in others}
        constant = live.canonical(client.entries())

    def write_until_the_crash(killer):
        nonlocal writes
        with testbed.client("s1") as client:
            while True:
                # Whole waves come and go, so that delegations open and close all the time.
                inserting = len(present) < rng.choice([20, 90])
                numbers = sorted(rules.keys() - present if inserting else present)
                unsure.update(batch := rng.sample(numbers, min(len(numbers), rng.randint(1, 30))))
                try:
                    results = (client.insert if inserting else client.delete)(
                        rules[n] for n in batch
                    )
                except P4Error:
                    return
                assert all(
                    not error or error.code is StatusCode.RESOURCE_EXHAUSTED for error in results
                )
                present.symmetric_difference_update(
                    n for n, e in zip(batch, results, strict=True) if not e
                )
                writes += len(batch)
                unsure.clear()
                if killer.ident is None:  # however slow the machine, some writes get through
                    killer.start()

    with live.Traffic(testbed, watched).running() as traffic:
        for _ in range(crashes):
            killer = threading.Timer(rng.uniform(0.3, 1), controller.kill)
            write_until_the_crash(killer)
            killer.join()
            time.sleep(0.1)
            controller.start()

            with testbed.client("s1") as client:
                found = set(live.canonical(client.entries()))
            stored = {
                number for number, rule in rules.items() if live.canonical([rule])[0] in found
            }
            assert found >= set(constant)
            assert stored - unsure == present - unsure
            assert len(found) == len(constant) + len(stored)
            assert testbed.verify() == []
            present.clear()
            present.update(stored)
            unsure.clear()

    assert traffic.received == traffic.sent
    return writes, traffic.sent.total()


def time_to_heal(testbed, flows, fault):
    """Seconds from the fault until every flow's packet arrives again. None may go astray."""
    wires = {host: testbed.wire(host) for host in testbed.topology.hosts}
    fault()
    began, serial = time.monotonic(), 0
    while True:  # the test's own time limit ends it, if nothing heals
        sent_at, serial = time.monotonic(), serial + 1
        for flow in flows:
            wires[flow.sender].send(flow.packet(serial))
        time.sleep(0.1)
        arrived = [
            (host, each.frame) for host, wire in wires.items() for each in waiting_frames(wire)
        ]
        assert {(host, frame[:-8]) for host, frame in arrived} <= {
            (f.receiver, f.packet()[:-8]) for f in flows
        }
        if len({frame[-4:] for _, frame in arrived}) == len(flows):
            break
    for wire in wires.values():
        wire.close()
    return sent_at - began
