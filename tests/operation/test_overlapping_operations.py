"""Reloads, drains, pushes, backups, restores and crashes at once, under writes and traffic."""

import contextlib
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from p4delegate.errors import RunError
from p4delegate.p4runtime.status import P4Error
from tests.support import chain, live

STEADY, COMING_AND_GOING = live.flows(30), live.flows(3, first=100)
REMOTES = ["s2", "s3", "s4", "s5"]
"""Any one of them has room for all that does not fit on s1, and at most three are out of use."""


class Operations:
    """Each may fail, as the others get in its way. None may cost a packet or a rule."""

    def __init__(self, site):
        self.operator = site.operator()
        assert self.operator.start()
        self.operator.install(STEADY)
        with self.operator.client("s1") as client:
            self._program = client.pipeline()
        self.written = {}
        """Whether each flow that comes and goes has a rule, if its last write was acknowledged."""

    def push(self, rng):
        with self.operator.client(self._busiest(rng), rng.randrange(1, 2**60)) as client:
            client.set_pipeline(chain.CONFIG)

    def drain_and_undo(self, rng):
        name = self._busiest(rng)
        try:
            self.operator.drain(name)
        finally:
            self.operator.drain(name, undo=True)

    def undo(self, rng):
        self.operator.drain(rng.choice(REMOTES), undo=True)

    def reload(self, rng):
        self.operator.config["max_hops"] = rng.choice([1, 2, 3])
        self.operator.save()
        self.operator.reload()

    def reload_without_a_link(self, rng):
        self.operator.choose(["s1", *REMOTES])
        del self.operator.config["links"][rng.randrange(len(REMOTES))]
        self.reload(rng)

    def mend(self):
        live.eventually(self.operator.answers, 60)
        for name in REMOTES:
            self.operator.drain(name, undo=True)
            with self.operator.client(name) as client:
                client.set_pipeline(self._program)
        live.wait_until_whole(self.operator)

    def back_up_and_restore(self, rng):
        path = self.operator.journal.with_name(f"backup-{rng.random()}")
        for command in "backup", "restore":
            result = live.run_cli(command, path, "--config", self.operator.path)
            assert "Traceback" not in result.stderr

    def crash(self, _):
        self.operator.stop()
        assert self.operator.start(), self.operator.log()

    def write(self):
        with contextlib.suppress(P4Error), self.operator.client("s1") as client:
            for flow in COMING_AND_GOING:
                is_there = self.written.pop(flow, None)
                (error,) = (client.delete if is_there else client.insert)([flow.rule(client)])
                if not error:
                    self.written[flow] = not is_there
                elif error.code.name == "ALREADY_EXISTS" and is_there is None:
                    self.written[flow] = True
                else:
                    assert error.code.name not in ("ALREADY_EXISTS", "NOT_FOUND")
        time.sleep(0.05)

    def _busiest(self, rng):
        switches = self.operator.status()["switches"]
        return max(rng.sample(REMOTES, len(REMOTES)), key=lambda name: switches[name]["hosted"])


def after_a_while(operation, seed):
    rng = random.Random(seed)
    time.sleep(rng.random() / 4)
    with contextlib.suppress(RunError, P4Error):
        operation(rng)


def assert_nothing_is_lost(site, operations, rounds):
    with (
        live.Traffic(site.testbed, STEADY, lost_after_s=2).running() as traffic,
        live.in_background(operations.write),
        ThreadPoolExecutor() as pool,
    ):
        for some in rounds:
            for each in [pool.submit(after_a_while, *each) for each in some]:
                each.result()
            operations.mend()

    assert traffic.received == traffic.sent, operations.operator.log()
    there = [flow for flow, is_there in operations.written.items() if is_there]
    live.assert_all_arrive(site.testbed, STEADY + there)
    assert operations.operator.verify() == []
    assert "Traceback" not in operations.operator.log()


def test_a_reload_or_an_undone_drain_during_a_push_costs_no_packet(site_of):
    site = site_of(live.star_with(*[20] * len(REMOTES)))
    operations = Operations(site)
    at_once = operations.push, operations.undo, operations.reload, operations.undo

    assert_nothing_is_lost(site, operations, [[(each, n) for n, each in enumerate(at_once)]])


@pytest.mark.parametrize("seed", live.first_and_long(*range(8)))
def test_drawn_operations_that_overlap_cost_no_packet_and_no_rule(site_of, seed):
    site, rng = site_of(live.star_with(*[5] * len(REMOTES))), random.Random(seed)
    operations = Operations(site)
    kinds = [operations.push, operations.drain_and_undo, operations.undo]

    rounds = [
        [(each, rng.random()) for each in (*rng.choices(kinds, k=2), *others)]
        for others in (
            (operations.reload, operations.back_up_and_restore),
            (operations.reload, operations.crash),
            (operations.reload_without_a_link,),
        )
    ]
    assert_nothing_is_lost(site, operations, rounds)
