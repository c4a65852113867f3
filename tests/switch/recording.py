"""Sessions with a bare switch: requests and packets, and what the switch makes of them.

make fixture        records them on real BMv2, into bmv2.jsonl
"""

import json
import select
import tempfile
import time
from pathlib import Path

from finsy.proto import p4r
from google.protobuf import text_format

from p4delegate.p4runtime.blocking import wait_for
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.switch.stimuli import compounds, entities, odd_keys, packets, plain, rewritten

FIXTURE = Path(__file__).with_name("bmv2.jsonl")
SESSIONS = {
    "plain": plain,
    "packets": packets,
    "entities": entities,
    "rewritten": rewritten,
    "compounds": compounds,
    "odd_keys": odd_keys,
}
PATIENCE_S = 10


def bare_switch(target, folder):
    """s1, with h1 to h4 on its ports 1 to 4."""
    numbers = range(1, 5)
    hosts = {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in numbers}
    links = [[f"h{n}", f"s1-p{n}"] for n in numbers]
    topology = from_tutorials({"hosts": hosts, "switches": {"s1": {}}, "links": links}, "a test")
    return Testbed.up(topology, folder, target=target, controller=False)


def as_text(message):
    return text_format.MessageToString(message, as_one_line=True)


class Session:
    def __init__(self, testbed, name):
        self.client = testbed.client("s1", direct=True)
        self.client.set_pipeline(SESSIONS[name].config())
        self.client.messages.queue.clear()
        self._wires = {host: testbed.wire(host) for host in testbed.topology.hosts}

    def close(self):
        self.client.close()
        for wire in self._wires.values():
            wire.close()

    def answer(self, step, quiet_s):
        """Error texts are left out: the specification fixes only the codes."""
        try:
            if "write" in step:
                updates = [text_format.Parse(text, p4r.Update()) for text in step["write"]]
                return [error.code.name if error else "OK" for error in self.client.write(updates)]
            if "read" in step:
                found = self.client.read(text_format.Parse(step["read"], p4r.Entity()))
                return sorted(map(as_text, found))
        except P4Error as error:
            return error.code.name
        if "ack" in step:
            wait_for(self.client._client.send(p4r.StreamMessageRequest(digest_ack=step["ack"])))
        for frame in map(bytes.fromhex, step["frames"]):
            if "packet_out" in step:
                self.client.packet_out(frame, **step["packet_out"])
            else:
                self._wires[step["from"]].send(frame)
        return self._outputs(max(len(step.get("answer", ())), step.get("at_least", 0)), quiet_s)

    def _outputs(self, expected, quiet_s):
        outputs, began = [], time.monotonic()
        while time.monotonic() - began < (quiet_s if len(outputs) >= expected else PATIENCE_S):
            select.select(self._wires.values(), [], [], 0.005)
            for host, wire in self._wires.items():
                outputs += [f"{host} {each.frame.hex()}" for each in waiting_frames(wire)]
            while not self.client.messages.empty():
                outputs.append(describe(self.client.messages.get()))
        return sorted(outputs)


def describe(message):
    if message.HasField("packet"):
        return f"packet-in {message.packet.metadata[0].value.hex()} {message.packet.payload.hex()}"
    kind = message.WhichOneof("update")
    getattr(message, kind).ClearField("timestamp")
    return as_text(message)


def recorded_steps(testbed, name):
    session = Session(testbed, name)
    for about, step in SESSIONS[name].stimuli(session.client):
        if "write" in step:
            step["write"] = [as_text(update) for update in step["write"]]
        elif "read" in step:
            step["read"] = as_text(step["read"])
        yield {"session": name, "about": about, **step, "answer": session.answer(step, 0.15)}
    session.close()


def record():
    lines = []
    for name in SESSIONS:
        with tempfile.TemporaryDirectory() as folder, bare_switch("bmv2", folder) as testbed:
            lines += map(json.dumps, recorded_steps(testbed, name))
    FIXTURE.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    record()
