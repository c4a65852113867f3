"""Whatever one switch answers, the other tables and switches are served."""

from pathlib import Path

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime.status import P4Error
from tests.support import live
from tests.support.meddler import meddling
from tests.support.odd_keys import CONFIG, TABLES, by_kind, frame, notes, service

PROGRAM = Path(__file__).parents[1] / "odd_keys/compiled"


@pytest.fixture(scope="module")
def rig(start_for_module):
    testbed = start_for_module(
        live.star(2), capacity=10, program=PROGRAM, settings={"period_s": 0.05}
    )
    with meddling(testbed, "s1", "s2") as (controller, *meddlers):
        yield testbed, controller, *meddlers


@pytest.fixture
def client(rig):
    testbed, _, *meddlers = rig
    with testbed.client("s1") as client:
        client.set_pipeline(CONFIG)
        yield client
    for each in meddlers:
        each.behave()
    live.eventually(lambda: not any(s["problems"] for s in testbed.status()["switches"].values()))
    assert testbed.verify() == []


def codes(errors):
    return [error and error.code for error in errors]


def kinds_served(testbed, kinds):
    journeys = testbed.send_all(("h1", frame(kind=n, serial=n)) for n in kinds)
    return [notes(journey.delivered["h2"])[1] for journey in journeys]


def wait_for_readings(meddler, count):
    """Each period has one of the traffic counters."""
    retell, seen = meddler.retell, []

    def counting(request, entities):
        seen.extend(each for each in request.entities if each.HasField("counter_entry"))
        return retell(request, entities)

    meddler.retell = counting
    live.eventually(lambda: len(seen) >= count)


@pytest.mark.parametrize("code", [StatusCode.OUT_OF_RANGE, StatusCode.UNKNOWN])
def test_a_switchs_verdict_on_an_entry_is_that_entrys_own_code(rig, client, code):
    testbed, _, home, _ = rig

    def refusing_kind_3(update):
        match = update.entity.table_entry.match
        return P4Error(code, "not this") if match and match[0].ternary.value == b"\3" else None

    home.verdict = refusing_kind_3
    errors = client.insert([by_kind("ports", kind, kind) for kind in range(1, 6)])

    assert codes(errors) == [None, None, code, None, None]
    assert kinds_served(testbed, range(1, 6)) == [1, 2, 0, 4, 5]
    assert testbed.status()["switches"]["s1"]["tables"]["Arrive.ports"]["capacity"] == 10


def test_a_switch_that_refuses_guests_is_passed_over(rig, client):
    testbed, _, _, remote = rig
    refusal = P4Error(StatusCode.INTERNAL, "no")
    remote.verdict = lambda u: refusal if u.entity.table_entry.table_id == TABLES["ports"] else None

    errors = [client.insert([by_kind("ports", kind, kind)])[0] for kind in range(1, 17)]

    assert not any(errors)
    assert kinds_served(testbed, range(1, 17)) == [*range(1, 17)]
    with testbed.client("s2") as other:
        assert not any(other.insert([service("01..02", 1)]))


def test_an_entry_that_makes_no_sense_and_will_not_go_is_reported_and_rarely_retried(rig, client):
    testbed, controller, home, _ = rig
    nonsense = p4r.Entity(table_entry={"table_id": TABLES["ports"], "match": [{"field_id": 77}]})
    logged = len(controller.log())

    def with_nonsense(request, entities):
        wanted = (each.table_entry for each in request.entities)
        return entities + [nonsense] * any(
            e.table_id == TABLES["ports"] and not e.match for e in wanted
        )

    home.retell = with_nonsense
    wait_for_readings(home, 24)

    assert "someone else" in str(testbed.status()["switches"]["s1"]["problems"])
    assert controller.log()[logged:].count("reading the tables") <= 4  # of a possible twelve
    assert not any(client.insert([by_kind("ports", 1, 1), service("01..02", 1)]))


def test_a_table_that_cannot_be_read_is_reported_and_takes_no_switch_down(rig, client):
    testbed, controller, home, _ = rig
    logged = len(controller.log())

    def failing(request, entities):
        if any(each.table_entry.table_id == TABLES["vlans"] for each in request.entities):
            raise P4Error(StatusCode.INTERNAL, "a bad day")
        return entities

    home.retell = failing
    wait_for_readings(home, 10)

    assert testbed.status()["switches"]["s1"]["problems"] == [
        "Arrive.vlans cannot be read: a bad day"
    ]
    assert "is down" not in controller.log()[logged:]
    assert not any(client.insert([by_kind("ports", 1, 1)]))
