"""Writes with a plain blocking client, whose requests are serialised before the clock starts."""

import contextlib
import time
from pathlib import Path

import grpc
from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS


class Writes:
    """For a switch on which election id 1 is the primary's."""

    def __init__(self, channel, device_id):
        self._call, self._device_id = channel.unary_unary("/p4.v1.P4Runtime/Write"), device_id

    def requests(self, entries, batch, kind=messages.INSERT):
        updates = [messages.update(kind, p4r.Entity(table_entry=each)) for each in entries]
        return [
            p4r.WriteRequest(
                device_id=self._device_id, election_id={"low": 1}, updates=updates[n : n + batch]
            ).SerializeToString()
            for n in range(0, len(updates), batch)
        ]

    def seconds(self, request):
        """A refusal raises."""
        began = time.perf_counter()
        self._call(request)
        return time.perf_counter() - began

    def load(self, entries, batch=100):
        """The seconds that each batch took."""
        return [self.seconds(request) for request in self.requests(entries, batch)]


@contextlib.contextmanager
def writes_to(testbed, switch, *, direct=False):
    spec = testbed.switch(switch)
    address = spec["switch_address" if direct else "address"]
    with grpc.insecure_channel(address, CHANNEL_OPTIONS) as channel:
        grpc.channel_ready_future(channel).result()
        yield Writes(channel, spec["device_id"])


def megabytes(testbed, measure="VmHWM"):
    """The controller's peak memory; or with VmRSS, its present one."""
    status = Path(f"/proc/{testbed.description['controller']['pid']}/status").read_text()
    return int(status.split(measure + ":")[1].split()[0]) / 1024
