"""What a recording cannot show: the in-process API, and where BMv2 would crash or hang."""

import pytest
from finsy.proto import p4r
from grpc import StatusCode
from hypothesis import given
from hypothesis import strategies as st
from scapy.utils import checksum

from p4delegate.p4runtime.schema import table_schemas
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.switch.dataplane.hashes import checksum16
from p4delegate_testbed.switch.program_api import ProgramApi
from tests.switch.grafting import add_call, do, expression, field, replace_ingress
from tests.switch.programs import load, named
from tests.switch.stimuli.entities import ARRAYS, DIGEST, RECIRCULATE
from tests.switch.stimuli.profiles import SELECTOR, Profile
from tests.switch.stimuli.steps import batch, request

MARK = field("request", "mark")
MARK_AT = 17


def grafted(*primitives, following=None):
    """A switch that runs the primitives for requests of kind 1."""

    def graft(program):
        replace_ingress(program, {1: add_call(program, "own", list(primitives), following)})

    return ProgramApi(load("v1model_entities", graft)).pipeline


def ingress_table(program, name):
    return named(program["pipelines"][0]["tables"], name)


@pytest.mark.parametrize(
    ("edit", "culprit"),
    [
        (lambda p: p["extern_instances"].append({"name": "cipher"}), "cipher"),
        (lambda p: p["actions"][0]["primitives"].append(do("teleport")), "'teleport'"),
        (lambda p: ingress_table(p, "ranges")["key"][0].update(match_type="fuzzy"), "fuzzy match"),
    ],
)
def test_what_it_cannot_run_is_named(edit, culprit):
    with pytest.raises(P4Error, match=culprit) as refusal:
        ProgramApi(load("v1model_entities", edit))

    assert refusal.value.code is StatusCode.UNIMPLEMENTED


@pytest.mark.parametrize("blob", [b"", b"\xff", b"[]", b"{}", b"\x18\x01", b"\x1a\x02{}"])
def test_a_blob_that_is_no_program_is_an_invalid_argument(blob):
    config = load("plain_switch")
    config.p4_device_config = blob

    with pytest.raises(P4Error) as refusal:
        ProgramApi(config)

    assert refusal.value.code is StatusCode.INVALID_ARGUMENT


def test_names_and_messages_need_not_be_python():
    config = load("v1model_packets")
    for word in b"request", b"tbl_", b"node_", b"calc_", b"truncating":
        config.p4_device_config = config.p4_device_config.replace(b'"' + word, b"\"')\\n" + word)
    frame = request(1, 2, 3, rest="0405")

    outputs = ProgramApi(config).pipeline.process(1, frame)

    assert outputs == ProgramApi(load("v1model_packets")).pipeline.process(1, frame) != []


def test_registers_and_digests_can_be_seen():
    pipeline = ProgramApi(load("v1model_entities")).pipeline

    pipeline.process(3, request(ARRAYS, 1, 0, 0))
    pipeline.process(3, request(DIGEST, 7, 0, 0))

    assert pipeline.registers == {"Arrive.cells": [0, 1, 0]}
    assert pipeline.digests == [("sample_t", (7, 3))]


def test_an_expression_may_be_nested_deeply():
    value = MARK
    for _ in range(250):
        value = expression(value, "+", 1)

    [(_, frame)] = grafted(do("assign", MARK, value)).process(1, request(1, 0, 0, 2))

    assert frame[MARK_AT] == 252


@pytest.mark.parametrize(
    ("primitive", "following"),
    [
        (do("assert", 0), None),
        (do("assign", MARK, expression(1, "/", MARK)), None),
        (do("resubmit", 77), None),
        (do("resubmit", 1), None),
        (do("no_op"), "own"),
        (do("_jump", 0), None),
    ],
    ids=["assert", "division", "field list", "resubmit loop", "control loop", "action loop"],
)
def test_where_bmv2_would_crash_or_hang_only_the_packet_is_lost(primitive, following, caplog):
    pipeline = grafted(primitive, following=following)

    assert pipeline.process(1, request(1, 0, 0, 0)) == []
    assert "gave up a packet from port 1" in caplog.text
    assert len(pipeline.process(1, request(RECIRCULATE, 1, 0, 0))) == 1


def test_a_table_that_p4c_optimised_away_takes_no_entries():
    config = load("v1model_entities")
    config.p4_device_config = config.p4_device_config.replace(b"by_balancer", b"another")
    program, selector = ProgramApi(config), selector_of(config)
    program.write(*selector.member("INSERT", 1)["write"])

    with pytest.raises(P4Error) as refusal:
        program.write(*selector.entry("INSERT", 1, action_profile_member_id=1)["write"])

    assert refusal.value.code is StatusCode.UNKNOWN


def selector_of(config):
    tables = {table.alias: table for table in table_schemas(config.p4info).values()}
    return Profile(config.p4info, tables, "balancer")


def with_watching_group(port_is_up):
    config = load("v1model_entities")
    program, selector = ProgramApi(config, port_is_up), selector_of(config)
    members = selector.member("INSERT", 1), selector.member("INSERT", 2)
    group = selector.group("INSERT", 1, [(1, 1), (2, 1)], {1: b"\x03", 2: b"\x04"})
    entry = selector.entry("INSERT", 1, action_profile_group_id=1)
    for update in batch(*members, group, entry)["write"]:
        program.write(update)
    return program


def chosen_members(program):
    outputs = (program.pipeline.process(1, request(SELECTOR, 1, b, 0)) for b in range(8))
    return {frame[MARK_AT] for [(_, frame)] in outputs}


def test_a_member_is_chosen_only_while_its_watched_port_is_up():
    up = {3, 4}
    program = with_watching_group(up.__contains__)
    assert chosen_members(program) == {1, 2}

    up.remove(3)

    assert chosen_members(program) == {2}


def test_a_new_pipeline_can_take_over_members_groups_and_entries():
    old, new = with_watching_group(lambda port: True), ProgramApi(load("v1model_entities"))

    for entity in old.forwarding_state():
        new.write(p4r.Update(type="INSERT", entity=entity))

    assert new.forwarding_state() == old.forwarding_state()
    assert chosen_members(new) == {1, 2}


@given(st.binary(min_size=1, max_size=24) | st.just(b"\xff\xff"))
def test_the_internet_checksum_equals_scapys(data):
    assert checksum16(data) == checksum(data)
