"""Public programs, pushed unmodified: what is delegable, the markers, and the time to weave."""

import time

import grpc
from finsy.proto import p4r, p4r_grpc

from benchmarks._public import all_programs, has_programs
from benchmarks._shared import TARGET, running
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS
from p4delegate.pipeline.program import Program
from tests.support import live

NOT_WRITABLE_IN_INGRESS = "it is in egress", "it has constant entries", "it has no key"


def reads_back_as_pushed(testbed, config):
    for name in "s2", "s1":
        with testbed.client(name) as client:
            client.set_pipeline(config)
            client.read(messages.all_entries(0))
    with grpc.insecure_channel(testbed.switch("s1")["address"], CHANNEL_OPTIONS) as channel:
        request = p4r.GetForwardingPipelineConfigRequest(device_id=1)
        found = p4r_grpc.P4RuntimeStub(channel).GetForwardingPipelineConfig(request).config
    for table, pushed in zip(found.p4info.tables, config.p4info.tables, strict=True):
        assert table.size >= pushed.size
        table.size = pushed.size
    return found == config and testbed.verify() == []


def main():
    if not has_programs():
        return
    print(f"on {TARGET.description}")
    writable = delegable = 0
    with running(live.star(1)) as testbed:
        for name, config in all_programs():
            began = time.perf_counter()
            program = Program(config)
            program.for_switch()
            seconds = time.perf_counter() - began
            others = {t: r for t, r in program.reasons.items() if r not in NOT_WRITABLE_IN_INGRESS}
            all_named = Program(config, tuple(each.preamble.name for each in config.p4info.tables))
            sizes = [table.added_bytes for table in all_named.tables.values()] or [0]
            delegable += len(program.tables)
            writable += len(program.tables) + len(others)
            print(
                f"{name}: {len(program.tables)} delegable; with all named, markers of"
                f" {min(sizes)} to {max(sizes)} bytes; woven in {seconds:.2f} s,"
                f" {'reads back' if reads_back_as_pushed(testbed, config) else 'DIFFERS'}",
                *(f"; {table}: {reason}" for table, reason in others.items()),
                flush=True,
            )
    print(f"{delegable} of {writable} writable ingress tables are delegable")
