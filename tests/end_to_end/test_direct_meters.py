"""A table with a direct meter is enlarged, beside one that the user has left as it is."""

from pathlib import Path

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime import messages
from tests.support import live, small
from tests.support.faults import ControllerProcess, restart_switch

CONFIG = small.program("metered")
KEYS = range(40)
COLOUR_AT = 17


@pytest.fixture(scope="module")
def metered(start_for_module):
    program = Path(__file__).parents[1] / "small/metered/compiled"
    testbed = start_for_module(live.star(3), program=program, settings={"delegate": ["t"]})
    with testbed.client("s1") as client:
        assert not any(client.insert(small.rule(CONFIG, key, port=2) for key in KEYS))
    return testbed


def colours(testbed):
    journeys = testbed.send_all([("h1", small.frame(key)) for key in KEYS])
    assert sum(len(each.switches) > 1 for each in journeys) >= len(KEYS) - 16
    return [each.delivered["h2"][COLOUR_AT] for each in journeys]


def test_each_rule_has_its_own_meter_wherever_it_is_and_after_any_restart(metered):
    expected = [max(0, key % 4 - 1) for key in KEYS]
    assert colours(metered) == expected

    changes = {0: small.COLOURS["red"], 39: small.COLOURS["yellow"], 35: None}
    with metered.client("s1") as client:
        for key, config in changes.items():
            meter = messages.direct_meter(small.rule(CONFIG, key, 2), config)
            assert client.write([messages.update(messages.MODIFY, meter)]) == [None]
        again = small.rule(CONFIG, 31, 2)
        again.ClearField("meter_config")
        assert client.delete([again]) + client.insert([again]) == [None, None]
        with_a_meter = small.rule(CONFIG, 30, 2)
        with_a_note = small.rule(CONFIG, 30, 2)
        with_a_note.ClearField("meter_config")
        with_a_note.metadata = b"note"
        writes = ("DELETE", with_a_note), ("INSERT", with_a_meter), ("MODIFY", with_a_note)
        updates = [p4r.Update(type=kind, entity={"table_entry": each}) for kind, each in writes]
        assert not any(client.write(updates))
    expected[0], expected[39], expected[35], expected[31] = 2, 1, 0, 0
    assert colours(metered) == expected

    restart_switch(metered, "s1")
    live.wait_until_whole(metered)
    assert colours(metered) == expected
    assert metered.verify() == []

    controller = ControllerProcess(metered)
    controller.kill()
    for file in Path(metered.description["controller"]["config"]).parent.glob("*.run/journal*"):
        file.unlink()
    controller.start()
    live.wait_until_whole(metered)
    restart_switch(metered, "s1")
    live.wait_until_whole(metered)
    assert colours(metered) == expected


def test_a_full_table_that_keeps_its_size_says_why(metered):
    with metered.client("s1") as client:
        entries = [client.entry({"hdr.data.tags": n}, "NoAction", table="kept") for n in range(3)]

        *fitting, error = client.insert(entries)

        why = "I.kept is full at 2 entries, and was not enlarged, since it is not among the tables"
        assert (fitting, error.code) == ([None, None], StatusCode.RESOURCE_EXHAUSTED)
        assert why in error.message
        assert why in metered.status()["switches"]["s1"]["full_tables"]["I.kept"]
        assert why in ControllerProcess(metered).log()

        assert client.delete(entries[:1]) == [None]
        assert metered.status()["switches"]["s1"]["full_tables"] == {}
