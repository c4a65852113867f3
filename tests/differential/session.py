"""One random client, sent to a bare switch with large tables and to p4delegate with small ones."""

import contextlib
import random
from collections import Counter

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.northbound.passing_through import id_of
from p4delegate.runtime.persistence.entities import kind_of
from tests.support import calls, chain, live
from tests.support.faults import ControllerProcess, restart_switch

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

_PACKETS, _PACKET_OUTS = 24, 6
_COUNTS = "counter_entry", "direct_counter_entry"


class Rig:
    """p4delegate and a bare switch, for one session after another."""

    def __init__(self, start, planner="none", command=None, **settings):
        """`start` starts a testbed. `command` is what the controller is restarted with."""
        topology, settings = live.network(LINKS), settings | {"planner": planner}
        self.testbed = start(topology, capacity=CAPACITY, settings=settings)
        self.bare = start(live.network(), controller=False)
        self.controller = ControllerProcess(self.testbed)
        self.command = command


class Session:
    """A difference raises `AssertionError`."""

    def __init__(self, rig, subject_for, seed):
        """`subject_for` takes a random generator."""
        self.done, self._rng = Counter(), random.Random(seed)
        self._config, self._requests, self._frame, self._query = subject_for(self._rng)
        self._testbed, self._bare = rig.testbed, rig.bare
        self._controller, self._command = rig.controller, rig.command
        self._counts_agree = False
        """Counts are compared from a new pipeline on, until their switch restarts."""
        self._is_saved = False
        self._election_id, self._clients = 0, contextlib.ExitStack()

    def run(self, operations, kills):
        """An operation is an update, a read, a pipeline action, a new primary or a few packets."""
        rng, steps = self._rng, {self._write: 700, self._read: 260, self._send_packets: 25}
        steps |= {self._change_primary: 8, self._act_on_the_pipeline: 5}
        kill_at = [operations * (n + rng.random()) / kills for n in reversed(range(kills))]
        with self._filled():
            while self.done["operations"] < operations or kill_at:
                if kill_at and kill_at[-1] < self.done["operations"]:
                    kill_at.pop()
                    self._kill(with_a_switch=len(kill_at) % 4 == 0)
                self.done["operations"] += rng.choices([*steps], [*steps.values()])[0]() or 1
            if self._is_saved:
                self._push("COMMIT")
            self._compare_everything()
            assert self._testbed.verify() == []

    @contextlib.contextmanager
    def _filled(self):
        for name in "s2", "s3", "s4":
            with self._testbed.client(name) as neighbour:
                neighbour.set_pipeline(self._config)
        with self._watching_the_log(), self._clients:
            for each in self._testbed, self._bare:
                each.capture.strays.clear()
            self._connect()
            self._push("VERIFY_AND_COMMIT")
            for update in self._requests.filling():
                self._write([update])
            self._compare_everything()
            yield

    @contextlib.contextmanager
    def _watching_the_log(self):
        """A traceback there explains whatever else went wrong."""
        try:
            yield
        finally:
            log = self._controller.log()
            assert "Traceback" not in log, log[log.find("Traceback") :]

    def _connect(self):
        self._election_id += 1
        self._ours = self._clients.enter_context(self._testbed.client("s1", self._election_id))
        self._theirs = self._clients.enter_context(
            self._bare.client("s1", self._election_id, direct=True)
        )

    def _write(self, updates=None):
        updates = updates or self._requests.updates()
        answers = [
            (update, _code(error))
            for update, error in zip(updates, self._ours.write(updates), strict=True)
            if _code(error) is not StatusCode.RESOURCE_EXHAUSTED
            and not (error and _lacks_a_member(update, error))
        ]
        self.done["refusals"] += len(updates) - len(answers)
        expected = self._theirs.write([update for update, _ in answers])
        for (update, code), error in zip(answers, expected, strict=True):
            assert code is _code(error), f"{code}, not {error!r}, for {update}"
            self.done["acknowledged writes"] += code is StatusCode.OK
        return len(updates)

    def _read(self):
        self._compare(self._requests.read())

    def _compare(self, query):
        if self._is_saved and kind_of(query).endswith(("counter_entry", "meter_entry")):
            return
        queries = [query]
        if kind_of(query) == "direct_counter_entry" and not id_of(query):
            ids = (each.direct_table_id for each in self._config.p4info.direct_counters)
            queries = [
                p4r.Entity(direct_counter_entry={"table_entry": {"table_id": n}}) for n in ids
            ]
        ours, theirs = self._answer(self._ours, [query]), self._answer(self._theirs, queries)
        if isinstance(ours, list) and isinstance(theirs, list) and ours != theirs:
            ours, theirs = (
                [e for e in a if e not in b] or a for a, b in ((ours, theirs), (theirs, ours))
            )
        assert ours == theirs, f"for {query}: {ours}, not {theirs}"

    def _answer(self, client, queries):
        try:
            found = [messages.canonical(each) for each in client.read(*queries)]
        except P4Error as error:
            return error.code
        if self._is_saved:
            constant = {t.preamble.id for t in self._config.p4info.tables if t.is_const_table}
            found = [e for e in found if not e.table_entry.match or id_of(e) not in constant]
        for each in found if kind_of(queries[0]) in _COUNTS and not self._counts_agree else ():
            getattr(each, kind_of(each)).ClearField("data")
        return sorted(found, key=lambda each: each.SerializeToString(deterministic=True))

    def _compare_everything(self):
        for query in self._requests.read_of_everything():
            self._compare(query)
        self._send_packets()

    def _send_packets(self):
        if self._is_saved:
            return
        packets = [
            (
                f"h{self._rng.randint(1, 4)}",
                self._frame(self._rng) + bytes(40) + self._rng.randbytes(8),
            )
            for _ in range(_PACKETS)
        ]
        self._send_packet_outs()
        self._report_registers()  # a restart may have cleared only ours
        expected = self._bare.send_all(packets, expected=0)
        journeys = self._testbed.send_all(packets, sum(len(each.arrivals) for each in expected))
        for ours, theirs in zip(journeys, expected, strict=True):
            is_the_same = sorted(ours.arrivals) == sorted(theirs.arrivals)
            assert is_the_same, f"for {ours.sent.hex()}: {ours.arrivals}, not {theirs.arrivals}"
        self.done["packets"] += len(packets)
        self.done["detoured packets"] += sum(len(each.switches) > 1 for each in journeys)

        ours, theirs = self._report_registers()
        assert ours == theirs, f"after a burst, the registers report {ours}, not {theirs}"
        live.eventually(self._packet_outs_agree)

    def _report_registers(self):
        """Returns what comes back from both networks for a frame that reads and clears them."""
        if self._query is None:
            return None, None
        frame = self._query + self._frame(self._rng)[len(self._query) :] + self._rng.randbytes(48)
        return [each.send(frame, "h1").arrivals for each in (self._testbed, self._bare)]

    def _send_packet_outs(self):
        headers = self._config.p4info.controller_packet_metadata
        for _ in range(_PACKET_OUTS * any(h.metadata[0].name == "flags" for h in headers)):
            frame = self._frame(self._rng) + self._rng.randbytes(48)
            for client in self._ours, self._theirs:
                client.packet_out(frame, flags=7)
            self.done["packet-outs"] += 1

    def _packet_outs_agree(self):
        """To a capture, they are strays."""
        ours, theirs = (sorted(each.capture.strays) for each in (self._testbed, self._bare))
        if ours != theirs:
            for each in self._testbed, self._bare:
                each.send_all([])
        return ours == theirs or not self.done["packet-outs"]

    def _change_primary(self):
        former = self._ours, self._theirs
        with self._clients.pop_all():
            self._connect()
            for client in former:
                with pytest.raises(P4Error) as refusal:
                    client.write(self._requests.updates())
                assert refusal.value.code is StatusCode.PERMISSION_DENIED

    def _act_on_the_pipeline(self):
        actions = ["VERIFY", "COMMIT", "RECONCILE_AND_COMMIT"] * 2 + [
            "VERIFY_AND_SAVE",
            "VERIFY_AND_COMMIT",
        ]
        self._push("COMMIT" if self._is_saved else self._rng.choice(actions))
        self._compare_everything()

    def _push(self, action):
        config = None if action == "COMMIT" else self._config
        ours = calls.push(self._testbed.switch("s1")["address"], action, config, self._election_id)
        if action == "COMMIT" and not self._is_saved:
            assert ours is StatusCode.NOT_FOUND
            return
        assert ours is StatusCode.OK, f"{ours} for {action}"
        if action.startswith("VERIFY_AND") and _has_a_program(self._theirs):
            groups = self._theirs.read(
                messages.all_multicast_groups(), messages.all_clone_sessions()
            )
            assert not any(
                self._theirs.write([p4r.Update(type="DELETE", entity=e) for e in groups])
            )
        if action.startswith("VERIFY_AND"):
            self._counts_agree = True
        if action != "RECONCILE_AND_COMMIT":
            address, large = (
                self._bare.switch("s1")["switch_address"],
                config and chain.enlarged(config),
            )
            assert calls.push(address, action, large, self._election_id) is StatusCode.OK
        vars(self._theirs).pop("p4info", None)  # it may be the last session's
        self._is_saved = action == "VERIFY_AND_SAVE"
        self.done["pipeline actions"] += 1

    def _kill(self, *, with_a_switch):
        self._clients.close()
        self._controller.kill()
        self._controller.start(self._command)
        if with_a_switch:
            restart_switch(self._testbed, name := self._rng.choice(["s1", "s1", "s2", "s3"]))
            self._counts_agree &= name != "s1"
        live.wait_until_whole(self._testbed)
        self._connect()
        self.done.update({"kills": 1, "switch restarts": int(with_a_switch)})
        self._compare_everything()


def _has_a_program(client):
    with contextlib.suppress(P4Error):
        return client.p4info.tables
    return False


def _lacks_a_member(update, error):
    is_group = update.entity.HasField("action_profile_group")
    return is_group and error.code is StatusCode.NOT_FOUND and update.type != messages.DELETE


def _code(error):
    return error.code if error else StatusCode.OK
