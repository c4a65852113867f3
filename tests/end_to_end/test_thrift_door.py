"""The Thrift door: what goes in by it is seen through P4Runtime, and as a bare BMv2 answers."""

import contextlib
import ipaddress
import json
import socket
import struct
import subprocess
from pathlib import Path

import pytest

from p4delegate.p4runtime import messages
from p4delegate_testbed.door.device import Cause
from p4delegate_testbed.thrift.wire import API, Caller, RefusedError

ROOT = Path(__file__).parents[2]
ENTITIES = ROOT / "tests/v1model_entities/compiled"
CLI = "simple_switch_CLI"
PATIENCE_S = 60
NO_OPTIONS = API.Options()


@contextlib.contextmanager
def door(testbed, switch="s1"):
    with socket.create_connection(("127.0.0.1", testbed.switch(switch)["thrift_port"])) as line:
        yield Caller(line).call


def refusal(call, *arguments):
    with pytest.raises(RefusedError) as refused:
        call(*arguments)
    return refused.value.code


def route(number):
    return [API.Part(API.Kind.LPM, lpm=API.Prefix(bytes([192, 168, number, 0]), 24))]


def exact(value):
    return [API.Part(API.Kind.EXACT, exact=API.Exact(bytes([value])))]


@pytest.fixture(scope="module")
def entities(start_for_module, tmp_path_factory):
    path = tmp_path_factory.mktemp("lab") / "topology.json"
    switches = {name: {"program": str(ENTITIES)} for name in ("s1", "s2")}
    path.write_text(json.dumps({"switches": switches, "links": [["s1-p1", "s2-p1"]]}))
    return start_for_module(path, capacity={"s1": 4})


def test_a_table_takes_entries_beyond_its_size_and_they_forward(start):
    testbed, table = start(ROOT / "examples/lab"), "Route.routes"
    to_h1 = "Route.forward", [b"\0\1", bytes.fromhex("00000a000101")]

    def arrives(number):
        addresses = ipaddress.IPv4Address("10.0.1.1").packed + bytes([192, 168, number, 1])
        frame = bytes(12) + b"\x08\0\x45" + bytes(7) + b"\x40\xfd\0\0" + addresses
        return bool(testbed.send(frame + number.to_bytes(8, "big"), "h1", 0).arrivals)

    with door(testbed) as call:
        handles = [call("bm_mt_add_entry", table, route(n), *to_h1, NO_OPTIONS) for n in range(6)]
        again = "bm_mt_add_entry", table, route(0), *to_h1, NO_OPTIONS
        assert refusal(call, *again) == Cause.DUPLICATE_ENTRY
        call("bm_mt_delete_entry", table, handles[1])
        call("bm_mt_modify_entry", table, handles[2], "Route.drop", [])
        assert refusal(call, "bm_mt_delete_entry", table, handles[1]) == Cause.INVALID_HANDLE
        assert call("bm_mt_get_entry_from_key", table, route(5), NO_OPTIONS).handle == handles[5]
        assert len(call("bm_mt_get_entries", table)) == 15 + 5
        assert [arrives(n) for n in range(6)] == [True, False, False, True, True, True]

        call("bm_mc_mgrp_create", 1)
        for _ in range(2):  # BMv2 sends a copy for each of two equal nodes
            call("bm_mc_node_associate", 1, call("bm_mc_node_create", 0, "10", ""))
        with testbed.client("s1", None) as client:
            (group,) = client.read(messages.all_multicast_groups())
        replicas = group.packet_replication_engine_entry.multicast_group_entry.replicas
        assert [each.egress_port for each in replicas] == [1, 1]

        call("bm_mt_clear_entries", table, False)
        call("bm_mt_set_default_action", table, *to_h1)
        assert (call("bm_mt_get_num_entries", table), arrives(9)) == (0, True)


def test_profiles_groups_and_mirrors_are_those_of_p4runtime(entities):
    with door(entities) as call, entities.client("s1", None) as client:
        member = call("bm_mt_act_prof_add_member", "balancer", "mark", [b"\5"])
        group = call("bm_mt_act_prof_create_group", "balancer")
        call("bm_mt_act_prof_add_member_to_group", "balancer", member, group)
        call("bm_mt_indirect_ws_add_entry", "by_balancer", exact(2), group, NO_OPTIONS)
        assert refusal(call, "bm_mt_act_prof_delete_group", "balancer", group) == Cause.GROUP_IN_USE
        call("bm_mc_mgrp_create", 4)
        call("bm_mc_node_associate", 4, call("bm_mc_node_create", 0, "1100", ""))
        call("mirroring_session_add", 100, API.Mirror(port=3))

        (entry,) = client.entries("by_balancer")
        (multicast,), (clone,) = (
            [each.packet_replication_engine_entry for each in client.read(query)]
            for query in (messages.all_multicast_groups(), messages.all_clone_sessions())
        )
    assert entry.action.action_profile_group_id
    assert sorted(r.egress_port for r in multicast.multicast_group_entry.replicas) == [2, 3]
    assert [r.egress_port for r in clone.clone_session_entry.replicas] == [3]


def test_a_stale_handle_names_no_later_entry(entities):
    def add(call, value):
        return call("bm_mt_indirect_add_entry", "by_profile", exact(value), member, NO_OPTIONS)

    with door(entities, "s2") as call, entities.client("s2") as client:
        member = call("bm_mt_act_prof_add_member", "profile", "mark", [b"\5"])
        stale = [add(call, 1)]
        for _ in range(260):  # more than the top byte of a handle can count
            call("bm_mt_delete_entry", "by_profile", stale[-1])
            stale.append(add(call, 1))
        assert client.delete(client.entries("by_profile")) == [None]
        add(call, 1)
        add(call, 2)

        codes = {refusal(call, "bm_mt_delete_entry", "by_profile", each) for each in stale}

        assert stale[:2] == [0, 1 << 24]  # as on BMv2
        assert codes == {Cause.INVALID_HANDLE, Cause.EXPIRED_HANDLE}
        assert len(client.entries("by_profile")) == 2


def test_a_node_s_handle_does_not_pass_to_another_client_s_replicas(entities):
    with door(entities, "s2") as call:
        call("bm_mc_mgrp_create", 7)
        node = call("bm_mc_node_create", 0, "10", "")
        call("bm_mc_node_associate", 7, node)
        refusal(call, "bm_mc_node_destroy", 1 << 24 | node)
    with entities.client("s2") as client:
        (group,) = client.read(messages.all_multicast_groups())
        assert client.write([messages.update(messages.DELETE, group)]) == [None]
        client.add_multicast_group(8, [2, 3])
        before = client.read(messages.all_multicast_groups())

        with door(entities, "s2") as call:
            refusal(call, "bm_mc_node_destroy", node)

        assert client.read(messages.all_multicast_groups()) == before


def test_counters_meters_and_registers_read_back(entities):
    rates = [API.Rate(0.5, 100), API.Rate(1.0, 200)]
    cells = next(each.preamble.name for each in entities.p4info("s1").registers)
    with door(entities) as call:
        call("bm_counter_write", "packets", 1, API.Count(0, 5))
        call("bm_meter_set_rates", "bytes", 2, rates)
        call("bm_register_write", cells, 2, 7)

        assert call("bm_counter_read", "packets", 1).packets == 5
        assert call("bm_meter_get_rates", "bytes", 2) == rates
        assert call("bm_register_read_all", cells) == [0, 0, 7]


def test_a_call_that_is_not_served_gets_bmv2_s_exception_and_its_cause_is_logged(entities):
    name = b"standard:bm_swap_configs"
    with socket.create_connection(("127.0.0.1", entities.switch("s1")["thrift_port"])) as line:
        line.sendall(b"\x80\1\0\1" + len(name).to_bytes(4, "big") + name + bytes(5))
        # A reply whose field 1, the exception, has the code 1: CONFIG_SWAP_DISABLED.
        assert line.recv(1000).endswith(bytes.fromhex("0c0001 080001 00000001 00 00"))
        assert refusal(Caller(line).call, "bm_counter_write", "packets", 1, None) == 3  # ERROR
        log = (entities.directory / "testbed.run/door.log").read_text()
        assert "does not serve bm_swap_configs" in log
        assert Caller(line).call("bm_mt_get_num_entries", "constants") == 3


def test_equal_nodes_are_refused_if_the_program_could_tell_them_apart(entities):
    with door(entities, "s2") as call:
        call("bm_mc_mgrp_create", 9)
        first, second = (call("bm_mc_node_create", 5, "10", "") for _ in range(2))
        call("bm_mc_node_associate", 9, first)

        assert refusal(call, "bm_mc_node_associate", 9, second) == 5  # ERROR


@pytest.mark.long
def test_an_entry_that_times_out_is_announced_by_its_handle(entities):
    key = [API.Part(API.Kind.LPM, lpm=API.Prefix(b"\x63", 8)), *exact(1)]
    with door(entities, "s2") as call, socket.socket(socket.AF_UNIX) as subscriber:
        subscriber.settimeout(PATIENCE_S)
        subscriber.connect(call("bm_mgmt_get_info").notifications.removeprefix("ipc://"))
        with subscriber.makefile("rb") as stream:
            stream.read(8)  # nanomsg's greeting
            handle = call("bm_mt_add_entry", "prefixes", key, "mark", [b"\1"], NO_OPTIONS)
            call("bm_mt_set_entry_ttl", "prefixes", handle, 1)
            message = stream.read(int.from_bytes(stream.read(9)[1:], "big"))

    assert message[:4] == b"AGE|"
    assert struct.unpack("<II", message[28:]) == (1, handle)


COMMANDS = """
table_add ranges metered_mark 1->9 0&&&0 0&&&0 0&&&0 => 7 20
table_add ranges metered_mark 1->9 0&&&0 0&&&0 0&&&0 => 7 20
meter_set_rates ranges_meter 0 0.5:10 1:20
meter_get_rates ranges_meter 0
meter_array_set_rates ranges_meter 0.25:30 2:40
meter_get_rates ranges_meter 0
swap_configs
counter_read ranges_counter 0
table_dump ranges
table_dump constants
table_set_default constants mark 3
table_modify prefixes mark 3 => 200
table_delete prefixes 4
table_delete prefixes 4
table_add prefixes mark 40/8 1 => 40
table_delete prefixes 4
table_modify prefixes mark 4 => 1
table_modify prefixes mark 16777220 => 41
table_dump_entry_from_key prefixes 7/8 1
table_num_entries prefixes
table_dump prefixes
table_clear prefixes
table_add prefixes mark 1/8 1 => 1
act_prof_create_member profile mark 5
table_indirect_add by_profile 2 => 0
act_prof_delete_member profile 0
table_dump by_profile
table_indirect_delete by_profile 0
act_prof_delete_member profile 0
act_prof_create_member profile mark 6
table_indirect_add by_profile 3 => 0
mc_mgrp_create 2
mc_node_create 7 1 2
mc_node_destroy 0
mc_node_create 7 1 3
mc_node_associate 2 0
mc_dump
mirroring_add 5 1
mirroring_get 5
register_write cells 1 9
register_read cells
"""


def test_bmv2s_own_cli_prints_what_it_does_before_a_bare_switch(entities):
    if subprocess.run(
        f"{CLI} --help && simple_switch -v", shell=True, capture_output=True
    ).returncode:
        pytest.skip(f"{CLI} is not installed, or lacks its Python modules")
    adds = "".join(f"table_add prefixes mark {n}/8 1 => {n}\n" for n in range(9))
    entities.recompile()

    def session(script):
        with entities.popen(
            "s1", ["sh", "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as process:
            return process.communicate(adds + COMMANDS)[0].splitlines()

    ours = session(f"{CLI} --thrift-port {entities.switch('s1')['thrift_port']}")
    bare = session(
        f"simple_switch --thrift-port 7000 --notifications-addr ipc://{entities.directory}/n"
        f" {ENTITIES}/main.json >/dev/null &"
        f" for _ in $(seq 50); do {CLI} --thrift-port 7000 </dev/null >/dev/null && break; done;"
        f" {CLI} --thrift-port 7000; kill $!"
    )

    assert "RuntimeCmd: 9" in ours
    assert [e for e in ours if "since hit" not in e] == [e for e in bare if "since hit" not in e]
