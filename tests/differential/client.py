"""One switch's random application, which sends all it does to a bare switch too."""

import contextlib
from collections import Counter

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.runtime.northbound.passing_through import id_of
from p4delegate.runtime.persistence.entities import kind_of
from p4delegate_testbed.network.processes import wait_until
from tests.support import calls, chain, live

BURST = 24  # packets; with their clones, they fit into the 64 places of a queue of BMv2's
_PACKET_OUTS = 6
_PATIENCE_S = 20
_COUNTS = "counter_entry", "direct_counter_entry"


class RandomClient:
    """A difference between the two sides raises `AssertionError`."""

    def __init__(self, rig, switch, subject, rng, done):
        """`done` counts what has been tried."""
        self.switch = switch
        self.config, self.requests, self._frame, self._query = subject
        self.done = done
        self.hosts = list(rig.testbed.topology.hosts_on(switch))
        self.counts_agree = False
        """Counts are compared from a new pipeline on, until their switch restarts."""
        self.is_saved = False
        self._rng = rng
        self._testbed = rig.testbed
        self._bare = rig.bare
        self._election_id = 0
        self._clients = contextlib.ExitStack()

    def connect(self):
        """Becomes the primary on both sides."""
        self._election_id += 1
        ours = self._testbed.client(self.switch, self._election_id)
        self.ours = self._clients.enter_context(ours)
        theirs = self._bare.client(self.switch, self._election_id, direct=True)
        self.theirs = self._clients.enter_context(theirs)

    def disconnect(self):
        """Closes the connections to both sides."""
        self._clients.close()

    def write(self, updates=None):
        """Sends a batch to both sides, and compares the codes. Returns its size."""
        updates = updates or self.requests.updates()
        answers = [
            (update, _code(error))
            for update, error in zip(updates, self.ours.write(updates), strict=True)
            if _code(error) is not StatusCode.RESOURCE_EXHAUSTED
            and not (error and _lacks_a_member(update, error))
        ]
        self.done["refusals"] += len(updates) - len(answers)
        expected = self.theirs.write([update for update, _ in answers])
        for (update, code), error in zip(answers, expected, strict=True):
            assert code is _code(error), f"on {self.switch}, {code}, not {error!r}, for {update}"
            self.done["acknowledged writes"] += code is StatusCode.OK
        return len(updates)

    def write_until_the_controller_dies(self):
        """Writes entries one by one, and returns the update that got no answer."""
        while True:
            update = self.requests.entries()[0]
            try:
                self.write([update])
            except P4Error:
                return update

    def repeat(self, update):
        """Sends an update again. Whether or not it has taken effect, it then has done so once."""
        (error,) = self.ours.write([update])
        if _code(error) is not StatusCode.RESOURCE_EXHAUSTED:
            self.theirs.write([update])
        self.done["writes cut short"] += 1

    def read(self):
        """Compares the answers to a random query."""
        self.compare(self.requests.read())

    def compare(self, query):
        """Compares the answers to a query."""
        if self.is_saved and kind_of(query).endswith(("counter_entry", "meter_entry")):
            return
        queries = [query]
        if kind_of(query) == "direct_counter_entry" and not id_of(query):
            ids = (each.direct_table_id for each in self.config.p4info.direct_counters)
            queries = [
                p4r.Entity(direct_counter_entry={"table_entry": {"table_id": n}}) for n in ids
            ]
        ours, theirs = self._answer(self.ours, [query]), self._answer(self.theirs, queries)
        if isinstance(ours, list) and isinstance(theirs, list) and ours != theirs:
            extra = [each for each in ours if each not in theirs]
            lacking = [each for each in theirs if each not in ours]
            raise AssertionError(f"on {self.switch}, for {query}: has {extra}, and lacks {lacking}")
        assert ours == theirs, f"on {self.switch}, for {query}: {ours}, not {theirs}"

    def _answer(self, client, queries):
        try:
            found = [messages.canonical(each) for each in client.read(*queries)]
        except P4Error as error:
            return error.code
        if self.is_saved:
            constant = {t.preamble.id for t in self.config.p4info.tables if t.is_const_table}
            found = [e for e in found if not e.table_entry.match or id_of(e) not in constant]
        for each in found if kind_of(queries[0]) in _COUNTS and not self.counts_agree else ():
            getattr(each, kind_of(each)).ClearField("data")
        return sorted(found, key=lambda each: each.SerializeToString(deterministic=True))

    def compare_contents(self):
        """Compares all that can be read."""
        for query in self.requests.read_of_everything():
            self.compare(query)

    def compare_everything(self):
        """Compares all that can be read, some packets, and what the rules have counted."""
        self.compare_contents()
        self.send_packets()

    def draw_frame(self):
        """Returns a host of the switch, and a frame that lacks its last eight bytes."""
        return self.hosts[self._rng.randint(1, 4) - 1], self._frame(self._rng) + bytes(40)

    def send_packets(self, meanwhile=None):
        """Compares arrivals and counts. `meanwhile` is called over and over while ours travel."""
        if self.is_saved:
            return
        drawn = (self.draw_frame() for _ in range(BURST))
        packets = [(host, frame + self._rng.randbytes(8)) for host, frame in drawn]
        self._send_packet_outs()
        self._report_registers()  # a restart may have cleared only ours
        expected = self._bare.send_all(packets, expected=0)
        arrivals = sum(len(each.arrivals) for each in expected)
        with live.in_background(meanwhile) if meanwhile else contextlib.nullcontext():
            journeys = self._testbed.send_all(packets, arrivals)
        _until_it_passes(lambda: self._compare_arrivals(journeys, expected))
        _until_it_passes(lambda: self.compare(p4r.Entity(direct_counter_entry={})))
        self.done["packets"] += len(packets)
        self.done["packets beside writes"] += len(packets) if meanwhile else 0
        self.done["detoured packets"] += sum(len(each.switches) > 1 for each in journeys)

        ours, theirs = self._report_registers()
        assert ours == theirs, f"after a burst, the registers report {ours}, not {theirs}"
        live.eventually(self._packet_outs_agree)

    def _compare_arrivals(self, journeys, expected):
        for each in self._testbed, self._bare:
            each.capture.collect()
        for ours, theirs in zip(journeys, expected, strict=True):
            came, due = (Counter((h, f.hex()) for h, f in j.arrivals) for j in (ours, theirs))
            assert came == due, (
                f"on {self.switch}, for {ours.sent.hex()}: has {[*(came - due).elements()]},"
                f" and lacks {[*(due - came).elements()]}"
            )

    def _report_registers(self):
        """Returns what comes back from both networks for a frame that reads and clears them."""
        if self._query is None:
            return None, None
        frame = self._query + self._frame(self._rng)[len(self._query) :] + self._rng.randbytes(48)
        return [each.send(frame, self.hosts[0]).arrivals for each in (self._testbed, self._bare)]

    def _send_packet_outs(self):
        headers = self.config.p4info.controller_packet_metadata
        for _ in range(_PACKET_OUTS * any(h.metadata[0].name == "flags" for h in headers)):
            frame = self._frame(self._rng) + self._rng.randbytes(48)
            for client in self.ours, self.theirs:
                client.packet_out(frame, flags=7)
            self.done["packet-outs"] += 1

    def _packet_outs_agree(self):
        """To a capture, they are strays."""
        ours, theirs = (sorted(each.capture.strays) for each in (self._testbed, self._bare))
        if ours != theirs:
            for each in self._testbed, self._bare:
                each.send_all([])
        return ours == theirs or not self.done["packet-outs"]

    def change_primary(self):
        """Connects with a higher election id, and has the former primary refused."""
        former = self.ours, self.theirs
        with self._clients.pop_all():
            self.connect()
            for client in former:
                with pytest.raises(P4Error) as refusal:
                    client.write(self.requests.updates())
                assert refusal.value.code is StatusCode.PERMISSION_DENIED

    def act_on_the_pipeline(self):
        """Sends a random pipeline action."""
        actions = ["VERIFY", "COMMIT", "RECONCILE_AND_COMMIT"] * 2 + [
            "VERIFY_AND_SAVE",
            "VERIFY_AND_COMMIT",
        ]
        self.push("COMMIT" if self.is_saved else self._rng.choice(actions))

    def push(self, action):
        """Sends a pipeline action to both sides."""
        config = None if action == "COMMIT" else self.config
        ours = self._push_to(self._testbed, "address", action, config)
        if action == "COMMIT" and not self.is_saved:
            assert ours is StatusCode.NOT_FOUND
            return
        assert ours is StatusCode.OK, f"{ours} for {action}"
        if action.startswith("VERIFY_AND") and _has_a_program(self.theirs):
            groups = self.theirs.read(
                messages.all_multicast_groups(), messages.all_clone_sessions()
            )
            assert not any(self.theirs.write([p4r.Update(type="DELETE", entity=e) for e in groups]))
        if action.startswith("VERIFY_AND"):
            self.counts_agree = True
        if action != "RECONCILE_AND_COMMIT":
            large = config and chain.enlarged(config)
            assert self._push_to(self._bare, "switch_address", action, large) is StatusCode.OK
        vars(self.theirs).pop("p4info", None)  # it may be the last session's
        self.is_saved = action == "VERIFY_AND_SAVE"
        self.done["pipeline actions"] += 1

    def _push_to(self, testbed, address, action, config):
        spec = testbed.switch(self.switch)
        return calls.push(spec[address], action, config, self._election_id, spec["device_id"])


def _until_it_passes(check):
    """On a busy machine, a network may seem quiet while packets are still on their way."""

    def passes():
        with contextlib.suppress(AssertionError):
            check()
            return True
        return False

    if not wait_until(passes, _PATIENCE_S):
        check()


def _has_a_program(client):
    with contextlib.suppress(P4Error):
        return client.p4info.tables
    return False


def _lacks_a_member(update, error):
    is_group = update.entity.HasField("action_profile_group")
    return is_group and error.code is StatusCode.NOT_FOUND and update.type != messages.DELETE


def _code(error):
    return error.code if error else StatusCode.OK
