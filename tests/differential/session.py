"""Random clients, sent to bare switches with large tables and to p4delegate with small ones."""

import contextlib
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.differential.client import RandomClient
from tests.support import live
from tests.support.faults import ControllerProcess, restart_switch

SWITCHES = "s1", "s2", "s3", "s4"
CAPACITY = 12
LINKS = ("s1", "s2"), ("s1", "s3"), ("s2", "s4"), ("s3", "s4")
INTENDED = {
    "a rule that fits nowhere": "the bare switch is not sent it",
    "a full table that keeps its size": "the bare switch is not sent the entry",
    "a delegated table's `size`": "not compared",
    "equal priorities": "not drawn",
    "a group's update that fails": "the bare switch is not sent one that lacks a member",
    "MODIFY without an action": "not drawn",
    "the order and the padding of what is read": "both sides are put in one form",
    "a read with a priority and no match": "not drawn",
    "a negative priority": "not drawn",
    "a read of all tables' direct counters": "the bare switch is asked table by table",
    "`VERIFY_AND_COMMIT`": "the bare switch's groups and sessions are deleted first",
    "`RECONCILE_AND_COMMIT`": "the bare switch is left as it is",
    "`VERIFY_AND_SAVE`": "only what is written is compared, until the COMMIT",
    "`COMMIT` with nothing saved": "the specification's code is expected",
}
"""The reference's table of differences from BMv2, each with what this test does about it."""

_HOSTS = 4  # on each switch that has a client; rules send to these ports
_BURSTS_BESIDE_WRITES = 3
_WRITING_S = 0.3  # the longest that members write before a kill


class Rig:
    """p4delegate and bare switches, for one session after another."""

    def __init__(
        self, start, planner="none", command=None, capacity=CAPACITY, clients=4, **settings
    ):
        """`start` starts a testbed. `command` is what the controller is restarted with.

        If the settings share a table, so many switches have `clients`. Otherwise only s1 has.
        """
        self.is_shared = "share" in settings
        self.homes = SWITCHES[: clients if self.is_shared else 1]
        settings["planner"] = planner
        self.testbed = start(_network(self.homes, LINKS), capacity=capacity, settings=settings)
        self.bare = start(_network(self.homes, ()), controller=False)
        self.controller = ControllerProcess(self.testbed)
        self.command = command


def _network(homes, edges):
    ports = [f"{name}-p{port}" for name in homes for port in range(1, _HOSTS + 1)]
    hosts = {
        f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:{n:02x}"}
        for n in range(1, len(ports) + 1)
    }
    links = [list(ends) for ends in zip(hosts, ports, strict=True)]
    links += [[f"{a}-p{n}", f"{b}-p{n}"] for n, (a, b) in enumerate(edges, start=_HOSTS + 1)]
    switches = {name: {} for names in (homes, *edges) for name in names}
    return from_tutorials({"hosts": hosts, "switches": switches, "links": links}, "a test")


class Session:
    """A difference raises `AssertionError`."""

    def __init__(self, rig, subject_for, seed):
        """`subject_for` takes a random generator."""
        self.done = Counter()
        self._rig = rig
        self._testbed = rig.testbed
        self._rng = random.Random(seed)
        self._turns = random.Random(seed)
        """Chooses among the clients."""
        self._clients = []
        for name in rig.homes:
            rng = random.Random(seed) if rig.is_shared else self._rng
            subject = subject_for(rng)
            if rig.is_shared:  # so far, all have drawn the same keys
                rng.seed(f"{seed} {name}")
                subject.requests.replace_some_keys()
            self._clients.append(RandomClient(rig, name, subject, rng, self.done))
        self._config = self._clients[0].config

    def run(self, operations, kills):
        """An operation is an update, a read, a pipeline action, a new primary or a few packets."""
        rng = self._rng
        steps = {RandomClient.write: 700, RandomClient.read: 260, RandomClient.send_packets: 25}
        steps |= {RandomClient.change_primary: 8, self._act_on_the_pipeline: 5}
        if self._rig.is_shared:
            steps[self._send_packets_beside_writes] = 20
        kill_at = [operations * (n + rng.random()) / kills for n in reversed(range(kills))]
        with self._filled():
            while self.done["operations"] < operations or kill_at:
                if kill_at and kill_at[-1] < self.done["operations"]:
                    kill_at.pop()
                    self._kill(with_a_switch=len(kill_at) % 4 == 0)
                (step,) = rng.choices([*steps], [*steps.values()])
                self.done["operations"] += step(self._turns.choice(self._clients)) or 1
            for client in self._clients:
                if client.is_saved:
                    client.push("COMMIT")
            if self._rig.is_shared:
                self._send_packets_beside_writes(self._clients[0])
            self._compare_everything()
            self._verify()

    @contextlib.contextmanager
    def _filled(self):
        for name in SWITCHES[len(self._clients) :]:
            with self._testbed.client(name) as neighbour:
                neighbour.set_pipeline(self._config)
        with self._watching_the_log(), contextlib.ExitStack() as connections:
            for each in self._testbed, self._rig.bare:
                each.capture.strays.clear()
            for client in self._clients:
                connections.callback(client.disconnect)
                client.connect()
                client.push("VERIFY_AND_COMMIT")
            self._fill()
            self._compare_everything()
            yield

    def _fill(self):
        """One client writes its rules one by one. Several take turns, and each leaves keys out."""
        size = 16 if self._rig.is_shared else 1
        draws = 3 if self._rig.is_shared else 6
        waiting = {client: client.requests.filling(draws) for client in self._clients}
        while unfinished := [client for client, updates in waiting.items() if updates]:
            client = self._turns.choice(unfinished)
            client.write(waiting[client][:size])
            del waiting[client][:size]

    @contextlib.contextmanager
    def _watching_the_log(self):
        """A traceback there explains whatever else went wrong."""
        try:
            yield
        finally:
            log = self._rig.controller.log()
            assert "Traceback" not in log, log[log.find("Traceback") :]

    def _compare_everything(self):
        for client in self._clients:
            client.compare_everything()

    def _verify(self):
        findings = self._testbed.verify()
        assert findings == [], "; ".join(map(str, findings))

    def _send_packets_beside_writes(self, sender):
        """No packet of one switch may be lost or go astray while the others are written to."""
        others = [client for client in self._clients if client is not sender]

        def write():
            client = self._turns.choice(others)
            self.done["updates beside packets"] += client.write(client.requests.entries())

        for _ in range(_BURSTS_BESIDE_WRITES):
            sender.send_packets(meanwhile=write)

    def _act_on_the_pipeline(self, client):
        client.act_on_the_pipeline()
        self._compare_everything()

    def _kill(self, *, with_a_switch):
        writers = self._clients if self._rig.is_shared else []
        with ThreadPoolExecutor(len(self._clients)) as pool:
            writing = {each: pool.submit(each.write_until_the_controller_dies) for each in writers}
            time.sleep(self._turns.uniform(0, _WRITING_S) if writers else 0)
            self._rig.controller.kill()
        for client in self._clients:
            client.disconnect()
        self._rig.controller.start(self._rig.command)
        if with_a_switch:
            name = self._rng.choice(["s1", "s1", "s2", "s3"])
            restart_switch(self._testbed, name)
            for client in self._clients:
                client.counts_agree &= name != client.switch
        live.wait_until_whole(self._testbed)
        for client in self._clients:
            client.connect()
        self._verify()
        for client, unanswered in writing.items():
            client.repeat(unanswered.result())
        self.done.update({"kills": 1, "switch restarts": int(with_a_switch)})
        self._compare_everything()
