"""Switches that were in use before the controller came."""

import os
import signal
from pathlib import Path

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.errors import RunError
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.network.targets import own_thrift_port
from tests.support import live, small
from tests.support.meddler import meddler_before
from tests.support.plain_packets import plain_pipeline

COMPILED = Path(__file__).parents[1] / "small/metered/compiled"
PROGRAM = {"p4info": f"{COMPILED}/main.p4info.txt", "device_config": f"{COMPILED}/main.json"}
METERED = small.program("metered")
THRIFT = f"""
import socket
from p4delegate_testbed.thrift.wire import API, Caller
s1 = Caller(socket.create_connection(("127.0.0.1", {own_thrift_port(1)})))
"""
KEY_7_TO_PORT_2 = """
key = API.Part(API.Kind.TERNARY, ternary=API.Ternary(bytes([7]), bytes([255])))
s1.call("bm_mt_add_entry", "I.t", [key], "I.limit", [bytes([0, 2])], API.Options(1))
"""
ENTRY_IN_KEPT = """
key = API.Part(API.Kind.EXACT, exact=API.Exact(bytes([1])))
s1.call("bm_mt_add_entry", "I.kept", [key], "NoAction", [], API.Options(0))
"""


@pytest.fixture
def site(site_of):
    return site_of(live.star(1))


def give(site, name, pipeline):
    with site.testbed.client(name, direct=True) as direct:
        direct.set_pipeline(pipeline)


def runs(site, name):
    """Returns the names of the tables that the switch reports."""
    with site.testbed.client(name, None, direct=True) as direct:
        try:
            return set(direct.tables)
        except P4Error:
            return set()


def test_a_start_names_all_that_it_might_wipe_and_touches_none(site_of):
    site = site_of(live.star(2))
    give(site, "s1", plain_pipeline())
    give(site, "s2", METERED)
    before = {name: runs(site, name) for name in ("s1", "s2", "s3")}
    operator = site.operator()

    assert not operator.start_with()

    assert "s2: it runs another P4 program" in operator.log()
    assert "s3: it reports no pipeline" in operator.log()
    assert {name: runs(site, name) for name in before} == before

    assert operator.start_with("--overwrite-switches")
    operator.install(live.flows(30))
    operator.stop()
    site.testbed.kill("s3", restart=True)
    assert operator.start_with()  # the journal has seen s3 by now
    live.assert_all_arrive(site.testbed, live.flows(30))


def test_the_flag_of_a_start_does_not_cover_a_switch_that_a_reload_adds(site):
    give(site, "s2", METERED)
    operator = site.operator(["s1"])
    assert operator.start_with("--overwrite-switches")
    operator.choose(["s1", "s2"])
    operator.save()

    with pytest.raises(RunError, match="s2: it runs another P4 program"):
        operator.reload()

    assert runs(site, "s2") == {"t", "kept"}
    assert operator.run("reload", "--overwrite-switches").returncode == 0
    assert "flows" in runs(site, "s2")


def test_a_sighup_pushes_no_program_again(site):
    operator = site.operator(["s1"])
    assert operator.start()
    operator.config["switches"]["s1"]["capacity"] = 40
    operator.save()

    os.kill(operator.pid, signal.SIGHUP)

    live.eventually(lambda: "reload --overwrite-switches" in operator.log())
    assert operator.status()["switches"]["s1"]["capacity"] == 20


def test_an_unreadable_table_is_not_taken_for_an_empty_one(site):
    give(site, "s1", METERED)
    kept = small.table(METERED, "kept")
    operator = site.operator(["s1"], program=PROGRAM, delegate=["t"])

    def failing(request, entities):
        if any(each.table_entry == p4r.TableEntry(table_id=kept.id) for each in request.entities):
            raise P4Error(StatusCode.INTERNAL, "Table state out-of-sync with target")
        return entities

    with meddler_before(operator.config["switches"]["s1"]) as meddler:
        meddler.retell = failing
        assert not operator.start_with()
        assert "I.kept cannot be read" in operator.log()
        assert runs(site, "s1") == {"t", "kept"}

        meddler.behave()
        assert operator.start_with()
        assert operator.verify() == []

        meddler.retell = failing
        with pytest.raises(RunError, match=r"s1: cannot read the switch: I\.kept"):
            operator.verify()
        operator.stop()


@pytest.mark.parametrize("json_from", ["command line", "P4Runtime"])
def test_a_bmv2_keeps_the_entries_that_it_got_through_thrift(site, target, json_from):
    if target != "bmv2":
        pytest.skip("only BMv2 has tables that P4Runtime does not know")
    if json_from == "P4Runtime":
        give(site, "s1", METERED)
    else:
        path = PROGRAM["device_config"]
        site.replace_switch("s1", lambda usual: [path if w == "--no-p4" else w for w in usual])
    live.eventually(lambda: site.run_among_the_switches(THRIFT + KEY_7_TO_PORT_2))
    operator = site.operator(["s1"], program=PROGRAM, delegate=["t"])

    assert not operator.start_with()

    assert "--overwrite-switches" in operator.log()
    assert list(site.testbed.send(small.frame(7), "h1").delivered) == ["h2"]

    assert operator.start_with("--overwrite-switches")
    assert operator.verify() == []
    assert site.run_among_the_switches(THRIFT + ENTRY_IN_KEPT)
    assert operator.run("verify").returncode == 1


def test_entries_that_would_not_fit_are_not_adopted(site):
    give(site, "s1", METERED)
    with site.testbed.client("s1", direct=True) as direct:
        assert not any(direct.insert(small.rule(METERED, key, 2) for key in range(12)))
    operator = site.operator(["s1"], program=PROGRAM)
    operator.config["switches"]["s1"]["capacity"] = 8

    assert not operator.start_with()

    assert "it has 12 entries in I.t, which would hold 8" in operator.log()


def test_a_switch_that_was_put_to_other_use_meanwhile_is_left_alone(site):
    operator = site.operator(["s1"])
    assert operator.start()
    operator.stop()
    with site.testbed.client("s1", live.HIGHEST_ELECTION_ID, direct=True) as direct:
        direct.set_pipeline(METERED)
        assert not any(direct.insert([small.rule(METERED, 4, 2)]))

    assert not operator.start_with()

    assert list(site.testbed.send(small.frame(4), "h1").delivered) == ["h2"]


def test_without_its_journal_a_switch_is_adopted_only_with_the_hosts_of_its_rules(site):
    flows = live.flows(30)
    operator = site.operator()
    assert operator.start()
    operator.install(flows)
    operator.stop()
    operator.remove_journal()

    operator.choose(["s1"])
    assert not operator.start_with()
    assert "behind its port 5" in operator.log()

    operator.choose(["s1", "s2"])
    assert operator.start_with()
    assert len(operator.rules()) == 30
    live.assert_all_arrive(site.testbed, flows)
