"""Writes from a client that costs next to nothing: its requests are ready before the clock starts.

That makes a bare switch as fast as it can be, and so is the hardest comparison for the controller.
"""

import contextlib
import time
from pathlib import Path

import grpc
from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS


def requests(entries, batch, kind=messages.INSERT, device_id=1):
    """For a switch whose primary has election id 1."""
    updates = [messages.update(kind, p4r.Entity(table_entry=each)) for each in entries]
    batches = (updates[start : start + batch] for start in range(0, len(updates), batch))
    return [
        p4r.WriteRequest(
            device_id=device_id, election_id={"low": 1}, updates=each
        ).SerializeToString()
        for each in batches
    ]


def timed_writes(testbed, switch, *, direct=False):
    return timed_writes_to(testbed.switch(switch)["switch_address" if direct else "address"])


@contextlib.contextmanager
def timed_writes_to(address):
    """Gives a function that sends a request and tells its seconds. A refusal raises."""
    with grpc.insecure_channel(address, CHANNEL_OPTIONS) as channel:
        grpc.channel_ready_future(channel).result()
        call = channel.unary_unary("/p4.v1.P4Runtime/Write")

        def write(request):
            began = time.perf_counter()
            call(request)
            return time.perf_counter() - began

        yield write


def megabytes(pid):
    """A process's peak memory."""
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
