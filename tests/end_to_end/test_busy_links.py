import pytest

from tests.support import busy_links, live
from tests.support.faults import ControllerProcess


@pytest.mark.parametrize("load", busy_links.LOADS)
@pytest.mark.long
def test_a_busy_link_is_not_taken_for_a_cut_one(start, load):
    testbed = start(busy_links.slow_pair(), capacity=25, settings={"planner": "none"})
    busy_links.overfill(testbed)

    load(testbed, seconds=5)

    assert "is cut" not in ControllerProcess(testbed).log()
    assert "degraded" not in ControllerProcess(testbed).log()


def test_a_cut_is_found_under_traffic_too(start):
    testbed = start(busy_links.slow_pair(), capacity=25, settings={"planner": "none"})
    busy_links.overfill(testbed)

    with live.in_background(lambda: busy_links.one_way_flood(testbed, 1)):
        testbed.set_link("s1", "s2", is_up=False)
        live.eventually(lambda: testbed.status()["cut_links"] == [["s1", "s2"]])
