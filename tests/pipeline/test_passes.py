"""Each part of the weaver, on a program of ten lines: woven and all remote, against plain."""

import json

import pytest
from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.pipeline.marker import FIXED_BYTES
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.weaving.clones import ArrivalPort
from p4delegate.pipeline.weaving.lengths import Growth
from tests.support import small
from tests.switch.programs import named
from tools.stf.all_remote import AllRemote, Scattered
from tools.stf.switches import Bmv2, Embedded

KEYS = range(0, 60, 5)


def outputs(switch, config):
    switch.load(config)
    session = messages.clone_session({"session_id": 1, "replicas": [{"egress_port": 7}]})
    switch.write([messages.update(messages.INSERT, session)])
    switch.write(small.inserts(small.rule(config, key, key % 3 + 1) for key in KEYS))
    for key in [*KEYS, 1]:
        for tags in range(3):
            switch.send(key % 4 + 1, small.frame(key, tags))
    results = switch.collect(3 * len(KEYS))
    switch.close()
    return sorted(results)


@pytest.mark.parametrize("name", ["decap", "metered", "odd_types", "mirror", "big_copy"])
def test_a_detour_changes_no_frame(name, target):
    kind, config = Embedded if target == "embedded" else Bmv2, small.program(name)
    plain = outputs(kind(), config)

    assert outputs(AllRemote(kind), config) == plain
    assert outputs(Scattered(kind), config) == plain
    assert len(plain) >= 3 * len(KEYS)
    assert not Program(config).reasons


@pytest.mark.parametrize(
    ("name", "part", "method"),
    [("decap", Growth, "after_restoring"), ("mirror", ArrivalPort, "divert_clones")],
)
def test_without_its_pass_a_program_shows_the_detour(name, part, method, monkeypatch):
    monkeypatch.setattr(part, method, lambda *_: [])
    config = small.program(name)

    assert outputs(AllRemote(Embedded), config) != outputs(Embedded(), config)


def test_copied_headers_of_250_bytes_travel_as_a_few_bits():
    (table,) = Program(small.program("big_copy")).tables.values()

    assert table.added_bytes < FIXED_BYTES + 20


def test_what_p4c_has_removed_stays_in_the_p4info_that_applications_see():
    config = small.program("leftovers")

    program = Program(config)

    assert program.reasons == dict.fromkeys(["I.dead", "unused_t"], "p4c has removed it")
    assert program.for_applications({}) == config.p4info
    assert len(outputs(AllRemote(Embedded), config)) >= 3 * len(KEYS)


def test_a_parameter_that_p4c_has_removed_from_the_json_can_still_be_written():
    config, whole = small.program("decap"), small.program("decap")
    send = next(each for each in config.p4info.actions if each.preamble.alias == "send")
    send.params.insert(0, type(send).Param(id=2, name="unused", bitwidth=8))
    switch = AllRemote(Embedded)
    switch.load(config)
    entry = small.rule(whole, 4, port=3)
    entry.action.action.params.add(param_id=2, value=b"\x09")

    switch.write(small.inserts([entry]))
    switch.send(1, small.frame(4))

    assert [port for port, _ in switch.collect()] == [3]


def test_a_table_that_is_not_chosen_is_left_as_it_is():
    config = small.program("metered")

    woven = Program(config, ("kept",)).for_switch(capacity=100)

    def both_forms(of):
        spec = named(json.loads(of.p4_device_config)["pipelines"][0]["tables"], "t")
        info = next(each for each in of.p4info.tables if each.preamble.alias == "t")
        return info, {key: spec[key] for key in ("key", "max_size", "actions", "direct_meters")}

    assert both_forms(woven) == both_forms(config)


def test_the_bill_has_what_each_table_adds():
    program = Program(small.program("metered"))
    acl, kept = (program.bill([]).by_table[each.id] for each in program.tables_named("t", "kept"))

    assert acl._asdict() == {
        "key_bits": 12,
        "ternary_bits": 12 * 16 + (8 + 64 + 32) * 160,  # the scope, and the directory
        "entries": 1 + 160,  # its default action, and the directory
        "counters": 1024,
        "meters": 1024 - 16,
    }
    assert kept == (12, (8 + 64 + 32) * 160, 1 + 160, 1 + 2, 0)  # only shortcuts need counters


def test_a_packet_in_header_makes_it_another_program():
    config = small.program("decap")
    gained = p4r.ForwardingPipelineConfig.FromString(config.SerializeToString())
    header = gained.p4info.controller_packet_metadata.add(
        preamble={"id": 4 << 24, "name": "packet_in"}
    )
    header.metadata.add(id=1, name="port", bitwidth=16)

    assert not Program(gained).is_the_same(Program(config))
    assert Program(gained).for_switch().cookie != Program(config).for_switch().cookie
