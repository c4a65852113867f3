"""One suite for two servers: a large plain switch, and the controller over tables of 20.

Most of the 50 rules of a test are then on other switches.
"""

import queue
import time

import grpc
import pytest
from finsy.proto import p4r, p4r_grpc
from grpc import StatusCode

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.client import Client
from p4delegate_testbed.testbed import Testbed
from tests.support import live
from tests.support.plain_packets import plain_pipeline

FLOWS = live.flows(50)
ELECTION_ID = 5
Set, Get = p4r.SetForwardingPipelineConfigRequest, p4r.GetForwardingPipelineConfigRequest


@pytest.fixture(scope="module", params=["plain", "delegating"])
def testbed(request, target, tmp_path_factory):
    is_plain = request.param == "plain"
    with Testbed.up(
        live.network() if is_plain else "star",
        tmp_path_factory.mktemp("conformance"),
        target=target,
        capacity=20,
        settings={"period_s": 0.25},
        controller=not is_plain,
    ) as testbed:
        yield testbed


@pytest.fixture
def address(testbed):
    return testbed.switch("s1")[
        "address" if "controller" in testbed.description else "switch_address"
    ]


@pytest.fixture
def client(address):
    """Pushing the pipeline is what clears the previous test's state."""
    with Client(address, 1, ELECTION_ID) as client:
        live.eventually(lambda: client.is_primary)
        client.set_pipeline(plain_pipeline())
        yield client


@pytest.fixture
def stub(address):
    with grpc.insecure_channel(address, CHANNEL_OPTIONS) as channel:
        yield p4r_grpc.P4RuntimeStub(channel)


def codes(results):
    return [error.code if error else StatusCode.OK for error in results]


def code_of(call, request):
    with pytest.raises(grpc.RpcError) as failure:
        call(request)
    return failure.value.code()


def key_of(entry):
    return p4r.TableEntry(table_id=entry.table_id, match=entry.match, priority=entry.priority)


def from_stream(client, kind, timeout_s=10):
    deadline = time.monotonic() + timeout_s
    while True:
        message = client.messages.get(timeout=max(0, deadline - time.monotonic()))
        if message.HasField(kind):
            return getattr(message, kind)


def counts(client):
    query = p4r.Entity(
        direct_counter_entry={"table_entry": {"table_id": client.tables["flows"].id}}
    )
    found = [entity.direct_counter_entry for entity in client.read(query)]
    return {
        live.canonical([c.table_entry])[0]: (c.data.packet_count, c.data.byte_count) for c in found
    }


def count_of(client, entry):
    return counts(client)[live.canonical([key_of(entry)])[0]]


def test_capabilities(stub):
    assert stub.Capabilities(p4r.CapabilitiesRequest()).p4runtime_api_version.startswith("1.")


def test_each_update_of_a_batch_gets_its_own_result(client):
    live.install(client, FLOWS)
    fresh, absent = (flow.rule(client) for flow in live.flows(2, first=100))
    no_priority = FLOWS[0].rule(client, priority=0)
    batch = [("INSERT", FLOWS[1].rule(client)), ("INSERT", fresh), ("DELETE", absent)]
    batch += [
        ("MODIFY", absent),
        ("INSERT", no_priority),
        ("DELETE", key_of(FLOWS[2].rule(client))),
    ]

    results = client.write([p4r.Update(type=t, entity={"table_entry": e}) for t, e in batch])

    assert [code.name for code in codes(results)] == [
        *("ALREADY_EXISTS", "OK", "NOT_FOUND", "NOT_FOUND", "INVALID_ARGUMENT", "OK")
    ]
    assert len(client.entries()) == len(FLOWS)


def test_atomic_batches_are_unimplemented(client, stub):
    for atomicity in "ROLLBACK_ON_ERROR", "DATAPLANE_ATOMIC":
        request = p4r.WriteRequest(
            device_id=1, election_id={"low": ELECTION_ID}, atomicity=atomicity
        )
        assert code_of(stub.Write, request) is StatusCode.UNIMPLEMENTED


def test_entries_read_back_as_written_and_modified(client):
    entries = [flow.rule(client, priority=2**31 - 1 - flow.number) for flow in FLOWS]
    for number, entry in enumerate(entries):
        entry.metadata, entry.idle_timeout_ns = bytes([number, 0, 255]), 10**12
    client.insert(entries)
    for entry in entries[::2]:
        entry.action.CopyFrom(client.entry({}, "punt").action)
        entry.metadata = b"changed"

    assert not any(client.modify(entries[::2]))

    assert live.canonical(client.entries()) == live.canonical(entries)
    everything = [entity.table_entry for entity in client.read(messages.all_entries(0))]
    assert live.canonical(everything) == live.canonical(entries)
    for entry in entries[::7]:
        assert client.read(p4r.Entity(table_entry=key_of(entry))) == [p4r.Entity(table_entry=entry)]
    assert client.read(p4r.Entity(table_entry=key_of(FLOWS[0].rule(client)))) == []


def test_counters_count_true_bytes_wherever_rules_go(client, testbed):
    catch_all = client.entry({"ip_proto": 17}, "forward", 1)
    strangers, early, late = live.flows(20, first=100), FLOWS[:10], FLOWS[10:]
    size = len(FLOWS[0].packet())
    client.insert([catch_all])
    live.install(client, early)
    live.send_each(testbed, early + strangers)
    live.install(client, late)
    live.send_each(testbed, FLOWS + strangers)
    assert [count_of(client, flow.rule(client)) for flow in late] == [(1, size)] * len(late)
    live.remove(client, late)
    if "controller" in testbed.description:
        live.eventually(lambda: not testbed.status()["delegations"])
    live.send_each(testbed, early)

    assert [count_of(client, flow.rule(client)) for flow in early] == [(3, 3 * size)] * len(early)
    assert count_of(client, catch_all) == (40, 40 * size)
    with_entries = [entry.counter_data.packet_count for entry in client.entries(with_counters=True)]
    assert sorted(with_entries) == [3] * len(early) + [40]


def test_counters_can_be_preset_and_reset(client, testbed):
    entries = [flow.rule(client) for flow in FLOWS]
    for entry in entries:
        entry.counter_data.packet_count, entry.counter_data.byte_count = 7, 700
    client.insert(entries)
    live.send_each(testbed, FLOWS)
    resets = [
        {"direct_counter_entry": {"table_entry": key_of(e), "data": {}}} for e in entries[:25]
    ]

    assert not any(client.write([p4r.Update(type="MODIFY", entity=reset) for reset in resets]))

    live.send_each(testbed, FLOWS)
    size = len(FLOWS[0].packet())
    assert [count_of(client, e) for e in entries] == [(1, size)] * 25 + [(9, 700 + 2 * size)] * 25


def test_idle_entries_are_reported_and_busy_ones_are_not(client, testbed):
    entries = [flow.rule(client) for flow in FLOWS]
    for entry in entries:
        entry.idle_timeout_ns, entry.metadata, entry.controller_metadata = 1_500_000_000, b"mine", 7
    client.insert(entries)
    idle, reported = {live.canonical([key_of(entry)])[0] for entry in entries[::2]}, set()

    with live.in_background(lambda: live.send_each(testbed, FLOWS[1::2])):
        while not reported >= idle:
            for entry in from_stream(client, "idle_timeout_notification").table_entry:
                assert (entry.controller_metadata, entry.idle_timeout_ns) == (7, 1_500_000_000)
                if "controller" in testbed.description:  # BMv2 itself leaves this out
                    assert entry.metadata == b"mine"
                reported.add(live.canonical([key_of(entry)])[0])

    assert reported == idle
    query = p4r.Entity(table_entry=key_of(entries[0]))
    query.table_entry.time_since_last_hit.SetInParent()
    assert client.read(query)[0].table_entry.time_since_last_hit.elapsed_ns >= 1_500_000_000


def test_a_packet_in_has_the_original_port_and_bytes(client, testbed):
    by_default = live.flows(8, first=100)
    client.insert([flow.rule(client, "punt") for flow in FLOWS])
    client.modify([client.entry(None, "punt")])

    live.send_each(testbed, FLOWS + by_default, expected=0)

    packets = [from_stream(client, "packet") for _ in FLOWS + by_default]
    assert {(p.metadata[0].value, p.payload) for p in packets} == {
        (bytes([flow.source]), flow.packet()) for flow in FLOWS + by_default
    }
    with pytest.raises(queue.Empty):
        from_stream(client, "packet", timeout_s=0.1)


def test_a_packet_out_leaves_at_its_port(client, testbed):
    with testbed.wire("h3") as wire:
        wire.settimeout(5)
        client.packet_out(FLOWS[0].packet(), egress_port=3)

        assert wire.recv(2000) == FLOWS[0].packet()


def test_multicast_groups(client, testbed):
    client.add_multicast_group(3, [1, 4])
    client.insert([flow.rule(client, "multicast", 3) for flow in FLOWS])

    journeys = live.send_each(testbed, FLOWS, expected=100)

    assert {tuple(sorted(journey.delivered)) for journey in journeys} == {("h1", "h4")}
    (group,) = client.read(messages.all_multicast_groups())
    assert len(group.packet_replication_engine_entry.multicast_group_entry.replicas) == 2
    with pytest.raises(P4Error) as failure:
        client.add_multicast_group(3, [2])
    assert failure.value.code is StatusCode.ALREADY_EXISTS


def test_the_default_action_can_be_read_changed_and_reset(client, testbed):
    live.install(client, FLOWS)
    query, strangers = messages.default_entry(client.tables["flows"].id), live.flows(8, first=100)
    initial, changed = client.entry(None, "drop"), client.entry(None, "forward", 2)
    assert client.read(query)[0].table_entry == initial
    assert (
        codes(client.insert([changed]) + client.delete([changed]))
        == [StatusCode.INVALID_ARGUMENT] * 2
    )

    client.modify([changed])
    assert client.read(query)[0].table_entry == changed
    assert {host for j in live.send_each(testbed, strangers) for host in j.delivered} == {"h2"}

    client.modify([query.table_entry])
    assert client.read(query)[0].table_entry == initial
    assert not any(journey.arrivals for journey in live.send_each(testbed, strangers, expected=0))


def test_a_backup_reads_but_does_not_write_until_the_primary_leaves(client, address):
    live.install(client, FLOWS)
    with Client(address, 1, ELECTION_ID + 1) as usurper:
        assert from_stream(client, "arbitration").election_id.low == ELECTION_ID + 1
        assert (usurper.is_primary, client.is_primary) == (True, False)
        assert len(client.entries()) == len(FLOWS)
        with pytest.raises(P4Error) as failure:
            live.remove(client, FLOWS)
        assert failure.value.code is StatusCode.PERMISSION_DENIED
        with pytest.raises(P4Error) as failure:
            Client(address, 1, ELECTION_ID)
        assert failure.value.code is StatusCode.INVALID_ARGUMENT

    live.eventually(lambda: client.is_primary)
    live.remove(client, FLOWS)


def test_pushing_the_pipeline_again(client, stub, testbed):
    live.install(client, FLOWS)
    config = plain_pipeline()
    config.cookie.cookie = 77

    def push(action):
        request = Set(device_id=1, election_id={"low": ELECTION_ID}, action=action, config=config)
        stub.SetForwardingPipelineConfig(request)
        return len(client.entries())

    assert push("VERIFY") == push("RECONCILE_AND_COMMIT") == len(FLOWS)
    live.assert_all_arrive(testbed, FLOWS)
    assert push("VERIFY_AND_COMMIT") == 0
    assert not any(journey.arrivals for journey in live.send_each(testbed, FLOWS, expected=0))
    answer = stub.GetForwardingPipelineConfig(Get(device_id=1, response_type="COOKIE_ONLY"))
    assert answer.config == p4r.ForwardingPipelineConfig(cookie=config.cookie)


def test_what_the_program_lacks_is_refused(client):
    register = p4r.Update(type="MODIFY", entity={"register_entry": {"register_id": 1}})
    no_table = p4r.Update(type="INSERT", entity=messages.all_entries(0x02000001))

    results = client.write([register, no_table])

    assert codes(results) == [StatusCode.UNIMPLEMENTED, StatusCode.INVALID_ARGUMENT]
