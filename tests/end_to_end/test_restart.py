import resource
import shutil
from pathlib import Path

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.pipeline.program import Program
from tests.support import live
from tests.support.faults import WRONG_WAY, ControllerProcess, crash_repeatedly
from tests.support.plain_packets import plain_pipeline

FLOWS = live.flows(50)


def test_kill_9_under_writes_and_traffic_loses_no_rule_and_no_packet(start):
    writes, packets = crash_repeatedly(start(capacity=50, settings={"period_s": 0.25}), crashes=3)

    assert writes > 0
    assert packets > 500


def test_a_restart_touches_no_entry_and_a_lost_or_damaged_journal_wipes_no_switch(start):
    testbed = start(capacity=20, settings={"planner": "none"})
    controller = ControllerProcess(testbed)
    with testbed.client("s1") as client:
        config = p4r.ForwardingPipelineConfig(p4info=client.p4info, cookie={"cookie": 7})
        client.set_pipeline(config)
        live.install(client, FLOWS)
        rules = live.canonical(client.entries())

    def real_tables():
        return [
            live.canonical(live.real_entries(testbed, name, table))
            for name in testbed.topology.switches
            for table in ("flows", live.DIRECTORY)
        ]

    tables = real_tables()
    second = live.run_cli("controller", controller.config)
    assert (second.returncode, "another controller" in second.stderr) == (1, True)
    controller.kill()
    live.assert_all_arrive(testbed, FLOWS)

    controller.remove_journal()
    controller.journal.write_bytes(b"not a database" * 100)
    refusal = live.run_cli("controller", controller.config)
    assert (refusal.returncode, "the journal is damaged" in refusal.stderr) == (1, True)
    assert real_tables() == tables

    controller.remove_journal()
    controller.start()
    with testbed.client("s1") as client:
        assert live.canonical(client.entries()) == rules
    assert real_tables() == tables


@pytest.mark.parametrize("program", ["unwoven", "plain"])
def test_on_first_contact_a_switchs_entries_are_adopted(start, program):
    testbed = start(capacity=20)
    controller = ControllerProcess(testbed)
    controller.kill()
    controller.remove_journal()
    with testbed.client("s1", direct=True) as direct:
        live.eventually(lambda: direct.is_primary)  # once the switch has missed the controller
        unwoven = Program.built_in().unwoven(20)
        direct.set_pipeline(unwoven if program == "unwoven" else plain_pipeline())
        entries = [
            flow.rule(direct, priority=2**31 - 1 if flow.number % 2 else 9) for flow in FLOWS[:19]
        ]
        entries.append(direct.entry({}, *WRONG_WAY))
        entries[0].metadata = b"from before"
        assert not any(direct.insert(entries))

    controller.start()

    with testbed.client("s1") as client:
        assert live.canonical(client.entries()) == live.canonical(entries)
        live.install(client, FLOWS[19:])
    live.assert_all_arrive(testbed, FLOWS)
    assert testbed.verify() == []


def test_a_full_disk_refuses_the_write_and_keeps_every_rule(start):
    testbed = start(capacity=20)
    pid, limit = testbed.description["controller"]["pid"], resource.RLIMIT_FSIZE
    with testbed.client("s1") as client:
        live.install(client, FLOWS[:30])
        usual = resource.prlimit(pid, limit, (1, resource.RLIM_INFINITY))

        refusals = client.insert([FLOWS[30].rule(client)]) + client.delete([FLOWS[0].rule(client)])

        assert [(e.code, "journal" in e.message) for e in refusals] == [
            (StatusCode.INTERNAL, True)
        ] * 2
        assert len(client.entries()) == 30
        assert testbed.verify() == []
        resource.prlimit(pid, limit, usual)
        live.install(client, FLOWS[30:])
    live.assert_all_arrive(testbed, FLOWS)


def test_a_journal_of_version_1_fills_the_switches(start):
    testbed = start(capacity=20)
    controller = ControllerProcess(testbed)
    controller.kill()
    controller.remove_journal()
    shutil.copy(Path(__file__).parent.parent / "released/version1.journal", controller.journal)

    controller.start()

    live.assert_all_arrive(testbed, FLOWS)
    stranger = testbed.send(live.Flow(99).packet(), "h4", expected=2)
    assert sorted(stranger.delivered) == ["h2", "h3"]  # the default action, and its group
    with testbed.client("s1") as client:
        assert [entry.metadata for entry in client.entries()] == [b"%d" % n for n in range(50)]
