"""Where the controller follows the P4Runtime specification further than BMv2 does."""

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate_testbed.client import Client
from p4delegate_testbed.testbed import Testbed
from tests.support import live

FLOWS = live.flows(50)


@pytest.fixture(scope="module")
def testbed(target, tmp_path_factory):
    with Testbed.up("star", tmp_path_factory.mktemp("view"), target=target, capacity=20) as testbed:
        yield testbed


@pytest.fixture
def client(testbed):
    with testbed.client("s1") as client:
        client.set_pipeline(p4r.ForwardingPipelineConfig(p4info=client.p4info))
        yield client


def test_reads_are_filtered_by_priority_action_and_metadata(client):
    entries = [
        f.rule(client, ["punt", "drop"][f.number % 2], priority=f.number % 3 + 1) for f in FLOWS
    ]
    for entry in entries[:5]:
        entry.metadata = b"first"
    client.insert(entries)

    def read(**wanted):
        query = p4r.Entity(table_entry={"table_id": entries[0].table_id, **wanted})
        return [entity.table_entry for entity in client.read(query)]

    assert read(priority=1) == entries[::3]
    assert read(action=entries[0].action) == entries[::2]
    assert read(metadata=b"first", priority=2) == [entries[1], entries[4]]


def test_a_modification_without_an_action_keeps_it(client, testbed):
    live.install(client, FLOWS)
    entries = [flow.rule(client) for flow in FLOWS]
    for entry in entries:
        entry.ClearField("action")
        entry.metadata = b"new"

    assert not any(client.modify(entries))

    assert {entry.metadata for entry in client.entries()} == {b"new"}
    live.assert_all_arrive(testbed, FLOWS)


def test_another_program_is_refused_and_costs_no_rule(client):
    live.install(client, FLOWS)
    config = p4r.ForwardingPipelineConfig(p4info=client.p4info)
    config.p4info.tables[0].match_fields[0].bitwidth = 16

    with pytest.raises(P4Error) as failure:
        client.set_pipeline(config)

    assert failure.value.code is StatusCode.INVALID_ARGUMENT
    assert len(client.entries()) == len(FLOWS)


def test_pushing_the_pipeline_of_a_remote_switch_spares_its_guests(client, testbed):
    live.install(client, FLOWS)

    with testbed.client("s2") as neighbour:
        neighbour.set_pipeline(Program.built_in().for_switch(20))

    live.assert_all_arrive(testbed, FLOWS)


def test_the_wrong_device_id_is_not_found(testbed):
    with (
        Client(testbed.switch("s1")["address"], 9, None) as client,
        pytest.raises(P4Error) as failure,
    ):
        client.read(messages.all_entries(0))

    assert failure.value.code is StatusCode.NOT_FOUND


def test_nothing_hidden_can_be_read_or_written(client, testbed):
    live.install(client, FLOWS)
    with testbed.client("s1", election_id=None, direct=True) as real:
        hidden = [
            real.entries()[0],
            real.entries(live.DIRECTORY)[0],
            real.entry({"port": 1}, "detour_trust", table="detour_links"),
        ]
        default = real.entry(None, "punt", table="detour_default_flows")

    refusals = client.insert(hidden) + client.modify([default])

    assert [error.code for error in refusals] == [StatusCode.INVALID_ARGUMENT] * 4
    with pytest.raises(P4Error):
        client.read(messages.all_entries(hidden[2].table_id))
    assert client.read(p4r.Entity(counter_entry={})) == []
    assert len(client.read(p4r.Entity(direct_counter_entry={"table_entry": {}}))) == len(FLOWS)
