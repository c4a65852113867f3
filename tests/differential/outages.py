"""Faults that overlap, under traffic. A packet may be dropped meanwhile, but never goes wrong."""

import contextlib
import time
from collections import Counter

from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.packets.wire import waiting_frames
from tests.differential.client import BURST
from tests.differential.session import LINKS, SWITCHES, Session
from tests.support import live

SWITCH_FAULTS = "kill", "restart", "hang", "overrule", "drain"
_SHARED_SLOWNESS = 10  # four senders, whose packets take more detours, must not fill the queues
_WRITES = 3  # of each client, while the faults last
_FRAMES, _BURST, _BURST_S = 96, 8, 0.02
_CALM_S, _ROUND_S = 0.15, 15  # after the faults, so that a busy machine catches up
_PAUSES_S = 0, 0.05, 0.3, 1
_HOLDS_S = 0.3, 2, 4  # the last is long enough for a hang or a cut to be noticed


class Outages(Session):
    def run(self, episodes):
        """Each is a list of faults, which all begin before the first ends; or None, to draw one."""
        with self._filled():
            count = _FRAMES // 2 if self._rig.is_shared else _FRAMES
            self._frames = {
                client: [client.draw_frame() for _ in range(count)] for client in self._clients
            }
            for client in self._clients:
                client.counts_agree = False
            for faults in episodes:
                faults = faults or self._draw()
                try:
                    self._episode(faults)
                except AssertionError as difference:
                    raise AssertionError(f"with {faults}: {difference}") from difference
                self.done.update({"episodes": 1, "faults": len(faults)})

    def _draw(self):
        """One on each of some switches, and often on the rules' home."""
        rng = self._rng
        counts = [2, 2, 2, 2, 3, 2] if self._rig.is_shared else [4, 2, 2, 1, 2, 1]
        targets = rng.sample([*SWITCHES, "link", "controller"], counts=counts, k=3)
        if len(set(targets)) < 2:
            return self._draw()
        others = {"link": ("cut", *rng.choice(LINKS)), "controller": ("crash",)}
        others["s1"] = rng.choice(SWITCH_FAULTS[:-1]), "s1"
        return [
            others.get(each) or (rng.choice(SWITCH_FAULTS), each) for each in dict.fromkeys(targets)
        ]

    def _episode(self, faults):
        """Only one table is written, so a packet meets the rules as they were at one moment."""
        rng = self._rng
        self._faults = faults
        self._has_crashed = False
        table = rng.choice(self._config.p4info.tables).preamble.id
        watches = [
            _Watch(self._rig, client, frames, table) for client, frames in self._frames.items()
        ]
        with contextlib.ExitStack() as whatever_happens:
            for watch in watches:
                whatever_happens.enter_context(watch.traffic.running())
            endings = []
            for kind, *names in faults:
                endings.append(whatever_happens.enter_context(contextlib.ExitStack()))
                endings[-1].enter_context(getattr(self, f"_{kind}_for_a_while")(*names))
                time.sleep(rng.choice(_PAUSES_S))
                self._write_if_shared(watches)
            if rng.random() < 0.5 and ("crash",) not in faults:
                self._write_in_turns(watches * _WRITES)
            time.sleep(rng.choice(_HOLDS_S))
            for ending in rng.sample(endings, len(endings)):
                ending.close()
                time.sleep(rng.choice(_PAUSES_S))
                self._write_if_shared(watches)
            self._wait_for_the_repair([watch.traffic for watch in watches])
        for watch in watches:
            watch.finish(faults)

    def _write_if_shared(self, watches):
        """Has each member write once, between the beginnings and the ends of the faults."""
        if self._rig.is_shared and not self._has_crashed:
            self._write_in_turns(watches)

    def _write_in_turns(self, watches):
        for watch in self._turns.sample(watches, len(watches)):
            watch.write()

    def _wait_for_the_repair(self, traffics):
        def unserved():
            """Waits for a whole round of frames, however busy the machine is."""
            firsts = {traffic: traffic.sent for traffic in traffics}

            def missing():
                return [e for traffic, n in firsts.items() for e in traffic.unserved_since(n)]

            wait_until(lambda: not missing(), _ROUND_S)
            return [f"{host}: {frame.hex()}" for host, frame in missing()]

        def is_repaired():
            for traffic in traffics:
                traffic.check()
            status = self._testbed.status()
            is_whole = all(
                s["state"] == "up" and not s["degraded"] for s in status["switches"].values()
            )
            return is_whole and not status["cut_links"] and not unserved()

        def objections():
            try:
                verdict = self._testbed.verdict()
            except RunError as error:  # a switch may not have been missed yet
                return [str(error)]
            return [*map(str, verdict.findings), *verdict.left_out]

        for traffic in traffics:
            traffic.pause_s = _CALM_S * len(traffics)
        for name in (fault[1] for fault in self._faults if fault[0] == "drain"):
            self._testbed.drain(name, undo=True)
        is_over = wait_until(lambda: is_repaired() and not objections() and is_repaired(), 60)
        assert is_over, f"not repaired; the proof has {objections()}; lost are {unserved()}"

    @contextlib.contextmanager
    def _kill_for_a_while(self, name):
        self._testbed.kill(name)
        yield
        self._testbed.kill(name, restart=True)

    @contextlib.contextmanager
    def _restart_for_a_while(self, name):
        self._testbed.kill(name, restart=True)
        yield

    @contextlib.contextmanager
    def _hang_for_a_while(self, name):
        with live.hanging(self._testbed, name):
            yield

    @contextlib.contextmanager
    def _overrule_for_a_while(self, name):
        with self._testbed.client(name, live.HIGHEST_ELECTION_ID, direct=True):
            yield

    @contextlib.contextmanager
    def _cut_for_a_while(self, a, b):
        self._testbed.set_link(a, b, is_up=False)
        yield
        self._testbed.set_link(a, b, is_up=True)

    @contextlib.contextmanager
    def _drain_for_a_while(self, name):
        """Twice, as an operator would after a failure. A success must be true."""
        for _ in range(2):
            with contextlib.suppress(RunError):
                is_drained = self._testbed.drain(name) == 0 and self._is_up(name)
                if is_drained and name not in self._rig.homes:
                    with self._testbed.client(name, None, direct=True) as direct:
                        held = [
                            e
                            for t in self._config.p4info.tables
                            for e in direct.entries(t.preamble.alias)
                        ]
                    assert not held, f"{name} is said to be drained, and holds {len(held)} rules"
        yield

    @contextlib.contextmanager
    def _crash_for_a_while(self):
        for client in self._clients:
            client.disconnect()
        self._rig.controller.kill()
        self._has_crashed = True
        yield
        self._rig.controller.start(self._rig.command)
        self._has_crashed = False
        for client in self._clients:
            client.connect()

    def _is_up(self, name):
        """Otherwise it may hold entries that no packet gets to."""
        return self._testbed.status()["switches"][name]["state"] != "down"


class _Watch:
    """One client's packets, writes and counts during an episode."""

    def __init__(self, rig, client, frames, table):
        self._bare = rig.bare
        self._client = client
        self._frames = frames
        self._table = table
        self._counts_before = self._counts(client.ours)
        wires = {host: rig.testbed.wire(host) for host in client.hosts}
        self.traffic = _Traffic(wires, frames, self._state())
        self.traffic.pause_s *= _SHARED_SLOWNESS if rig.is_shared else 1

    def write(self):
        """One that is not acknowledged may be in force until the repair, and not after it."""
        client = self._client
        update = client.requests.entry_of(self._table)
        (error,) = client.ours.write([update])
        code = error.code if error else StatusCode.OK
        client.done["writes during faults"] += 1
        client.done["unavailable"] += code is StatusCode.UNAVAILABLE
        if code is StatusCode.RESOURCE_EXHAUSTED:
            return
        undo = self._undoing(update)
        (expected,) = client.theirs.write([update])
        if code is not StatusCode.UNAVAILABLE:
            its_code = expected.code if expected else StatusCode.OK
            assert code is its_code, f"on {client.switch}, {error!r} for {update}"
        if not expected:
            self.traffic.add(self._state(), is_acknowledged=not error)
            client.done["acknowledged writes during faults"] += not error
            if error:
                assert not any(client.theirs.write([undo]))

    def finish(self, faults):
        """A rule counts no packet twice, and forgets none unless its home switch has died."""
        client = self._client
        traffic = self.traffic
        before = self._counts_before
        client.done.update({"packets": traffic.sent, "packets that arrived": traffic.arrived})
        keeps_counts = {("kill", client.switch), ("restart", client.switch)}.isdisjoint(faults)
        rounds = traffic.sent // len(self._frames) + 1
        for rule, count in self._counts(client.ours).items():
            most = before[rule] + rounds * max(counts[rule] for _, counts in traffic.states)
            least = before[rule] * (keeps_counts and rule[0] != self._table)
            assert least <= count <= most, (
                f"on {client.switch}, a count of {count}, not {least} to {most}, for {rule}"
            )
        client.compare_contents()

    def _state(self):
        """Returns what the bare switch does with each frame now, and what its rules count."""
        before = self._counts(self._client.theirs)
        tagged = [
            (host, frame + n.to_bytes(8, "big")) for n, (host, frame) in enumerate(self._frames)
        ]
        bursts = (tagged[start : start + BURST] for start in range(0, len(tagged), BURST))
        journeys = [each for burst in bursts for each in self._bare.send_all(burst, expected=0)]
        outcomes = [{(host, frame[:-8]) for host, frame in each.arrivals} for each in journeys]
        return outcomes, self._counts(self._client.theirs) - before

    def _counts(self, connection):
        tables = (each.direct_table_id for each in self._client.config.p4info.direct_counters)
        queries = [messages.all_entries(table, with_counters=True) for table in tables]
        found = connection.read(*queries) if queries else []
        entries = (messages.canonical(entity.table_entry) for entity in found)
        return Counter(
            {(e.table_id, e.priority, str(e.match)): e.counter_data.packet_count for e in entries}
        )

    def _undoing(self, update):
        entry = update.entity.table_entry
        if update.type == messages.INSERT:
            return messages.update(messages.DELETE, update.entity)
        key = p4r.TableEntry(table_id=entry.table_id, match=entry.match, priority=entry.priority)
        with contextlib.suppress(P4Error):
            for present in self._client.theirs.read(p4r.Entity(table_entry=key)):
                if present.table_entry.priority == key.priority and (
                    key.match or _is_wild(present)
                ):
                    key.action.CopyFrom(present.table_entry.action)
                    key.metadata = present.table_entry.metadata
        kind = messages.INSERT if update.type == messages.DELETE else messages.MODIFY
        return messages.update(kind, p4r.Entity(table_entry=key))


def _is_wild(entity):
    """A read without a match gives the whole table. Of an LPM table, only one entry has none."""
    return entity.table_entry.priority or not entity.table_entry.match


class _Traffic:
    """The frames, round after round. Each must fare as in some state from its sending on."""

    def __init__(self, wires, frames, state):
        self.states, self.sent, self.arrived, self.pause_s = [state], 0, 0, _BURST_S
        self._frames, self._current, self._unacknowledged = frames, 0, []
        self._wires = wires
        self._state_at_sending, self._arrivals, self._seen = [], [], set()

    def add(self, state, *, is_acknowledged):
        self.states.append(state)
        if is_acknowledged:
            self._current = len(self.states) - 1
        else:
            self._unacknowledged.append(state)

    @contextlib.contextmanager
    def running(self):
        with contextlib.ExitStack() as stack:
            for wire in self._wires.values():
                stack.enter_context(wire)
            with live.in_background(self._step):
                yield
            time.sleep(0.1)
            self._receive()
            self.check()

    def check(self):
        for serial, host, frame in self._arrivals[self.arrived :]:
            states = [*self.states[self._state_at_sending[serial] :], *self._unacknowledged]
            right = set().union(*(outcomes[serial % len(self._frames)] for outcomes, _ in states))
            assert (host, frame) in right, f"a wrong packet at {host}: {frame.hex()}, not {right}"
            assert serial not in self._seen, f"a packet came twice: {frame.hex()}"
            self._seen.add(serial)
            self.arrived += 1

    def unserved_since(self, first):
        """Returns the frames that the bare switch lets through, and that have not arrived again."""
        outcomes, _ = self.states[self._current]
        wanted = {(number, *each) for number, its in enumerate(outcomes) for each in its}
        count = len(self._frames)
        arrived = {(n % count, *rest) for n, *rest in self._arrivals[:] if n >= first}
        return [self._frames[number] for number, *_ in wanted - arrived]

    def _step(self):
        for _ in range(_BURST):
            host, frame = self._frames[self.sent % len(self._frames)]
            self._state_at_sending.append(self._current)
            self._wires[host].send(frame + self.sent.to_bytes(8, "big"))
            self.sent += 1
        time.sleep(self.pause_s)
        self._receive()

    def _receive(self):
        for host, wire in self._wires.items():
            for frame, _, _ in waiting_frames(wire):
                self._arrivals.append((int.from_bytes(frame[-8:], "big"), host, frame[:-8]))
