"""A pushed program, against a bare switch with large tables."""

import json
import random

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from tests.support import chain, live
from tests.support.chain_runs import assert_same_packets, counters, fill
from tests.support.faults import ControllerProcess
from tests.switch.programs import TESTS, load


def digests(client):
    lists = [message.digest for message in list(client.messages.queue)]
    return live.canonical(sample for each in lists for sample in each.data)


@pytest.fixture
def overfilled(start):
    testbed = start(live.star(3), settings={"planner": "none"} | chain.NAMED)
    for name in "s2", "s3", "s4":
        with testbed.client(name) as client:
            client.set_pipeline(chain.CONFIG)
    with testbed.client("s1") as client:
        fill(client, chain.CONFIG)
    return testbed


@pytest.mark.parametrize("packets", live.first_and_long(1000, 10_000))
def test_five_chained_tables_do_all_that_they_do_on_a_bare_switch(overfilled, bare, packets):
    rng = random.Random(1)
    uses = overfilled.status()["switches"]["s1"]["tables"].values()
    assert [(use["capacity"], use["rules"]) for use in uses] == [(32, 80)] * 5 + [(256, 0)]

    with overfilled.client("s1") as client:
        assert_same_packets(overfilled, bare, [chain.packet(rng, n) for n in range(packets)])
        assert_same_packets(overfilled, bare, chain.tallies(rng))

        assert counters(client) == counters(bare.reference)
        live.eventually(lambda: digests(client) == digests(bare.reference) != [])
    assert overfilled.verify() == []


def test_a_pushed_program_survives_restarts_of_the_controller_and_of_switches(overfilled, bare):
    rng, controller = random.Random(2), ControllerProcess(overfilled)
    controller.kill()
    for name in "s1", "s3":
        overfilled.kill(name, restart=True)
    controller.start()
    live.wait_until_whole(overfilled)

    assert_same_packets(overfilled, bare, [chain.packet(rng, n) for n in range(300)])
    with overfilled.client("s1") as client:
        for table in chain.DELEGATED:
            ours, theirs = (each.entries(table) for each in (client, bare.reference))
            assert live.canonical(ours) == live.canonical(map(messages.canonical, theirs))


def test_a_real_table_keeps_its_name_its_id_and_its_kinds_and_gains_12_bits(overfilled):
    with overfilled.client("s1", None, direct=True) as direct:
        real = {table.preamble.id: table for table in direct.p4info.tables}

    for table in chain.CONFIG.p4info.tables:
        woven, own = real[table.preamble.id], len(table.match_fields)
        assert (woven.preamble, woven.size) == (table.preamble, table.size)
        assert woven.match_fields[:own] == table.match_fields[:]
        assert sum(field.bitwidth for field in woven.match_fields[own:]) <= 12


def test_a_member_that_a_remote_rule_uses_cannot_be_deleted(overfilled, bare):
    members = [
        p4r.Entity(action_profile_member={"action_profile_id": chain.PROFILE, "member_id": n})
        for n in range(1, 14)
    ]
    updates = [messages.update(messages.DELETE, each) for each in members]

    with overfilled.client("s1") as client:
        ours, theirs = ([e and e.code for e in c.write(updates)] for c in (client, bare.reference))

    assert ours == theirs


def test_a_broken_program_is_refused_with_its_cause_and_the_running_one_stays(start):
    testbed, flows = start(capacity=10), live.flows(20)
    other_json = p4r.ForwardingPipelineConfig(
        p4info=chain.CONFIG.p4info, p4_device_config=load("plain_switch").p4_device_config
    )
    broken = {
        "the JSON has no table": other_json,
        "ids must count up from 0": load("chain", lambda p: p["headers"][-1].update(id=99)),
        "not for v1model": load("chain", lambda p: p["parsers"][0].update(name="ingress_parser")),
    }

    with testbed.client("s1") as client:
        live.install(client, flows)
        for cause, config in broken.items():
            with pytest.raises(P4Error, match=cause) as refusal:
                client.set_pipeline(config)
            assert refusal.value.code is StatusCode.INVALID_ARGUMENT

    live.assert_all_arrive(testbed, flows)


@pytest.mark.long
def test_the_operators_commands_cover_every_table(overfilled, tmp_path):
    def run(*arguments):
        result = live.run_cli(*arguments, "--dir", overfilled.directory)
        assert result.returncode == 0, result.stderr
        return result.stdout

    status = json.loads(run("status", "--json"))
    assert {each["table"].split(".")[1] for each in status["delegations"]} == {*chain.DELEGATED}
    assert json.loads(run("explain", "s1", "hdr.data.id=7", "--json"))["table"].endswith("classify")
    for form in "csv", "json":
        dump = tmp_path / f"rules.{form}"
        dump.write_text(run("rules", "dump", "--switch", "s1", "--format", form))
        run("rules", "load", dump, "--switch", "s1")
        assert run("rules", "dump", "--switch", "s1", "--format", form) == dump.read_text()
    assert overfilled.verify() == []


def test_check_says_which_tables_are_delegable_and_weave_writes_the_program_out(tmp_path):
    program = TESTS / "chain/compiled", "--delegate", ",".join(chain.NAMED["delegate"])
    report = json.loads(live.run_cli("check", *program, "--json").stdout)
    live.run_cli("weave", *program, "--out", tmp_path, "--capacity", 7)

    assert {t["name"].split(".")[1]: t.get("reason") for t in report["tables"]} == {
        **dict.fromkeys(chain.DELEGATED),
        "police": None,
        "source": "it is in egress",
    }
    tables = json.loads((tmp_path / "woven.json").read_text())["pipelines"][0]["tables"]
    assert sum(table["max_size"] == 7 for table in tables) == 6
