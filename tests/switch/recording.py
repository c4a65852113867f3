"""A session with a bare switch: requests and packets, and what the switch makes of them.

make fixture        records it on real BMv2, into bmv2.jsonl
"""

import json
import select
import tempfile
import time
from pathlib import Path

from finsy.proto import p4r
from google.protobuf import text_format

from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.testbed import Testbed
from tests.support import live
from tests.switch.stimuli import CAPACITY, stimuli

FIXTURE = Path(__file__).with_name("bmv2.jsonl")


def as_text(message):
    return text_format.MessageToString(message, as_one_line=True)


class Session:
    def __init__(self, testbed):
        self.client = testbed.client("s1", direct=True)
        self.client.set_pipeline(Program.built_in().for_switch(CAPACITY))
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
        frame = bytes.fromhex(step["frame"])
        if "packet_out" in step:
            self.client.packet_out(frame, egress_port=step["packet_out"])
        else:
            self._wires[step["from"]].send(frame)
        return self._frames(len(step.get("answer", ())), quiet_s)

    def _frames(self, expected, quiet_s):
        frames, began = [], time.monotonic()
        while time.monotonic() - began < (quiet_s if len(frames) >= expected else 5):
            select.select(self._wires.values(), [], [], 0.005)
            for host, wire in self._wires.items():
                frames += [f"{host} {each.frame.hex()}" for each in waiting_frames(wire)]
            while not self.client.messages.empty():
                packet = self.client.messages.get().packet
                frames.append(f"packet-in {packet.metadata[0].value.hex()} {packet.payload.hex()}")
        return sorted(frames)


def record():
    with (
        tempfile.TemporaryDirectory() as folder,
        Testbed.up(live.network(), folder, target="bmv2", controller=False) as testbed,
    ):
        session, lines = Session(testbed), []
        for about, step in stimuli(session.client):
            if "write" in step:
                step["write"] = [as_text(update) for update in step["write"]]
            elif "read" in step:
                step["read"] = as_text(step["read"])
            lines.append(json.dumps({"about": about, **step, "answer": session.answer(step, 0.15)}))
        session.close()
    FIXTURE.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    record()
