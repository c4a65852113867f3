"""Keys that BMv2 treats in its own way. tests/switch holds the embedded switch to the same."""

import shutil
from pathlib import Path

import pytest
from grpc import StatusCode

from tests.support import faults, live
from tests.support.odd_keys import CONFIG, by_kind, frame, notes, service, vlan

PROGRAM = Path(__file__).parents[1] / "odd_keys/compiled"


@pytest.fixture(scope="module")
def controller(start_for_module):
    settings = {"period_s": 0.1}
    testbed = start_for_module(live.star(3), capacity=8, program=PROGRAM, settings=settings)
    return faults.ControllerProcess(testbed)


@pytest.fixture
def testbed(controller):
    with controller.testbed.client("s1") as client:
        client.set_pipeline(CONFIG)
    logged = len(controller.log())
    yield controller.testbed
    assert "changed by someone else" not in controller.log()[logged:]
    assert controller.testbed.verify() == []


def insert(testbed, *entries):
    with testbed.client("s1") as client:
        return [error and error.code for error in client.insert(entries)]


def results(testbed, frames):
    tagged = [("h1", each[:-8] + n.to_bytes(8, "big")) for n, each in enumerate(frames)]
    return [notes(journey.delivered["h2"]) for journey in testbed.send_all(tagged)]


def test_a_rule_that_leaves_a_9_bit_range_out_takes_no_switch_down(testbed, controller):
    assert not any(insert(testbed, *(by_kind("ports", kind, kind) for kind in range(1, 17))))

    controller.restart()

    assert results(testbed, [frame(kind=n) for n in range(17)]) == [(0, n, 0, 0) for n in range(17)]
    assert insert(testbed, by_kind("ports", 1, 1, "00..01ff")) == [StatusCode.ALREADY_EXISTS]


def test_both_spellings_of_a_whole_range_are_one_key_to_the_journal(testbed, controller):
    insert(testbed, by_kind("leave", 1, 11))
    with testbed.client("s1") as client:
        assert not any(client.delete(client.entries("leave")))
    insert(testbed, by_kind("leave", 2, 12, "00..01ff"))

    controller.restart()
    faults.restart_switch(testbed)

    assert results(testbed, [frame(kind=1), frame(kind=2)]) == [(0, 0, 0, 0), (12, 0, 0, 0)]


def test_a_12_bit_prefix_counts_from_the_top_of_its_two_bytes(testbed):
    wide = [vlan(n << 8, 8, 1 + n) for n in range(16)]
    narrow = [vlan(n << 8 | 0x50, 12, 101 + n) for n in range(8)]
    assert not any(insert(testbed, *wide, *narrow))

    found = results(testbed, [frame(vlan=n) for n in range(0, 4096, 8)])

    expected = [
        (101 if n < 0x800 and n & 0xF0 == 0x50 else 1) + (n >> 8) for n in range(0, 4096, 8)
    ]
    assert [each[3] for each in found] == expected
    assert insert(testbed, vlan(0xABC, 12, 1)) == [StatusCode.INVALID_ARGUMENT]


def test_the_range_0_to_255_is_installed_and_gets_shortcuts(testbed):
    above = [service(f"{n:02x}00..{n:02x}ff", n) for n in range(1, 20)]
    assert not any(insert(testbed, *above, service("0000..00ff", 99)))
    assert results(testbed, [frame(service=255), frame(service=256)]) == [
        (0, 0, 99, 0),
        (0, 0, 1, 0),
    ]
    with testbed.client("s1") as client:
        assert not any(client.delete(client.entries("services")[-1:]))
        assert not any(client.insert([service("0100..ffff", 98, priority=2)]))

    def port_80_stays_at_home():
        journeys = testbed.send_all(("h1", frame(service=80, serial=n)) for n in range(20))
        return all(journey.switches == ["s1"] for journey in journeys)

    live.eventually(port_80_stays_at_home)
    assert "rejected" not in faults.ControllerProcess(testbed).log()


def test_a_journal_of_version_2_with_whole_ranges_opens(start):
    """fed9f47 wrote it on BMv2: 12 rules in `services`, and two in `leave`, one spelled out."""
    testbed = start(live.star(3), capacity=8, program=PROGRAM)
    controller = faults.ControllerProcess(testbed)
    controller.kill()
    controller.remove_journal()
    shutil.copy(Path(__file__).parents[1] / "released/version2.journal", controller.journal)

    controller.start()

    frames = [frame(service=n << 8, kind=n) for n in range(1, 13)]
    assert results(testbed, frames) == [(10 + n if n < 3 else 0, 0, n, 0) for n in range(1, 13)]
    with testbed.client("s1") as client:
        assert not any(client.delete([by_kind("leave", 2, 12)]))
    faults.restart_switch(testbed)
    assert results(testbed, frames[1:2]) == [(0, 0, 2, 0)]
