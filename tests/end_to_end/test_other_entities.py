"""All that is not a delegated rule, through restarts and resets."""

import contextlib
from pathlib import Path

import pytest
from finsy.proto import p4r
from grpc import StatusCode
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from tests.support import live
from tests.support.entries import entry_of
from tests.support.faults import ControllerProcess, restart_switch

PROGRAM = Path(__file__).parent.parent / "many_entities/compiled"
RATE = {"cir": 1000, "cburst": 100, "pir": 2000, "pburst": 200}


@pytest.fixture
def testbed(start):
    return start(capacity=10, program=PROGRAM, settings={"period_s": 0.25})


def write(client, kind, **entity):
    assert client.write([p4r.Update(type=kind, entity=entity)]) == [None]


def member(client, number):
    table = client.tables["shared_mac"]
    made = p4r.ActionProfileMember(action_profile_id=table.profile_id, member_id=number)
    table.action("set_source").fill(made.action, (number,))
    return made


def choosing(client, number):
    return entry_of(client.tables["shared_mac"], {"port": 2}, {"action_profile_member_id": number})


def permit(client, count):
    rules = [client.entry({"dst_port": n}, "remark", 2, 77, table="acl") for n in range(count)]
    assert not any(client.insert(rules))


def packet(port, traffic_class=0, label=0):
    ip = IPv6(src="2001:db8::1", dst="2001:db8::2", tc=traffic_class, fl=label)
    return bytes(
        Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
        / ip
        / UDP(dport=port)
        / port.to_bytes(8, "big")
    )


def test_an_entry_that_was_given_a_younger_member_survives_its_switchs_restart(testbed):
    with testbed.client("s1") as client:
        write(client, "INSERT", action_profile_member=member(client, 1))
        write(client, "INSERT", table_entry=choosing(client, 1))
        write(client, "INSERT", action_profile_member=member(client, 2))
        write(client, "MODIFY", table_entry=choosing(client, 2))

        restart_switch(testbed)

        assert client.entries("shared_mac") == [choosing(client, 2)]


def test_direct_meters_survive_their_switchs_restart(testbed):
    with testbed.client("s1") as client:
        first, second = (client.entry({"port": n}, "police", table="policed") for n in (1, 2))
        write(client, "INSERT", table_entry=first)
        write(client, "MODIFY", direct_meter_entry={"table_entry": first, "config": RATE})
        metered = p4r.TableEntry(meter_config=RATE)
        metered.MergeFrom(second)
        write(client, "INSERT", table_entry=metered)
        write(client, "MODIFY", table_entry=second)

        restart_switch(testbed)

        query = p4r.Entity(direct_meter_entry={"table_entry": {"table_id": first.table_id}})
        found = [entity.direct_meter_entry.config for entity in client.read(query)]
        assert found == [p4r.MeterConfig(**RATE)] * 2


def test_first_contact_keeps_the_default_actions_of_other_tables(testbed):
    controller = ControllerProcess(testbed)
    with testbed.client("s1") as client:
        default = client.entry(None, "set_source", 9, table="port_mac")
        write(client, "MODIFY", table_entry=default)
    controller.kill()
    controller.remove_journal()
    controller.start()

    restart_switch(testbed)

    with testbed.client("s1") as client:
        (found,) = client.read(messages.default_entry(default.table_id))
    assert found.table_entry == default


@pytest.mark.long
def test_a_reset_leaves_no_digest_config_and_no_member(testbed):
    with testbed.client("s2") as neighbour:
        permit(neighbour, 20)  # with guests, s1 is cleared and not reloaded
    with testbed.client("s1") as client:
        digest = {"digest_id": client.p4info.digests[0].preamble.id, "config": {"max_list_size": 1}}
        for _ in range(2):
            write(client, "INSERT", digest_entry=digest)
            write(client, "INSERT", action_profile_member=member(client, 1))

            client.set_pipeline(p4r.ForwardingPipelineConfig(p4info=client.p4info))


def test_metadata_from_the_parser_is_that_of_the_packet_as_it_came(testbed):
    with testbed.client("s1") as client:
        permit(client, 25)

    journeys = testbed.send_all([("h1", packet(n, traffic_class=5)) for n in range(25)])

    assert [j.delivered for j in journeys] == [{"h2": packet(n, 77, label=5)} for n in range(25)]
    assert any(len(journey.switches) > 1 for journey in journeys)


@pytest.mark.long
def test_reading_half_a_million_counters_takes_no_switch_down(testbed):
    with testbed.client("s1") as client:
        permit(client, 25)
        cells = client.read(p4r.Entity(counter_entry={}))

    assert len(cells) == 524_288
    assert "is down" not in ControllerProcess(testbed).log()


def test_a_restart_writes_none_of_4000_multicast_groups_again(start):
    testbed, flows = start(live.star(1), capacity=20), live.flows(30)
    controller = ControllerProcess(testbed)
    groups = [
        {"multicast_group_id": n + 1, "replicas": [{"egress_port": flows[n % 30].destination}]}
        for n in range(4000)
    ]
    updates = [messages.update(messages.INSERT, messages.multicast_group(g)) for g in groups]
    with testbed.client("s1") as client, testbed.client("s2") as remote:
        assert not any(client.write(updates) + remote.write(updates))
        assert not any(client.insert(f.rule(client, "multicast", 3961 + f.number) for f in flows))

    with live.Traffic(testbed, flows).running() as traffic:
        controller.kill()
        controller.start()
        live.wait_until_whole(testbed)

    assert traffic.received == traffic.sent


def test_a_stale_stream_of_its_own_does_not_lock_the_controller_out(start):
    testbed, flows = start(capacity=20), live.flows(30)
    controller = ControllerProcess(testbed)
    with contextlib.ExitStack() as stale:
        for election_id in 10, 11:  # the default, and then the one that got past it
            controller.kill()
            stale.close()
            live.eventually(lambda n=election_id: claim(testbed, n, stale))
            controller.start()
            live.wait_until_whole(testbed)

        with testbed.client("s1") as client:
            live.install(client, flows)
    live.assert_all_arrive(testbed, flows)


def claim(testbed, election_id, stack):
    try:
        return stack.enter_context(testbed.client("s1", election_id, direct=True))
    except P4Error as error:  # the switch has yet to miss the controller
        return error.code is not StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize("settings", [{"delegate": ["prefixes"]}, {}], ids=["enlarged", "as it is"])
def test_a_table_that_bmv2_cannot_read_back_keeps_no_restart_from_finishing(start, settings):
    program = PROGRAM.parents[1] / "v1model_entities/compiled"
    testbed = start(live.star(1), program=program, settings=settings)
    controller = ControllerProcess(testbed)
    with testbed.client("s1") as client:
        masked_out = client.entry({"a": "1/8", "b": 0x17}, "mark", 1, table="prefixes")
        assert client.insert([masked_out]) == [None]

    controller.kill()
    controller.start()

    live.wait_until_whole(testbed)
    with testbed.client("s1") as client:
        assert client.delete([masked_out]) == [None]
