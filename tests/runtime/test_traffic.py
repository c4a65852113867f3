import pytest

from p4delegate.runtime.southbound.traffic import TableTraffic


@pytest.mark.parametrize("after_a_restart", [(3, 3), (50, 2), (3, 12)])
def test_counters_that_start_afresh_never_give_negative_traffic(after_a_restart):
    traffic, (lookups, detours) = TableTraffic(), after_a_restart
    traffic.take(0, 0)
    assert traffic.take(24, 10) == (24, 10)

    assert traffic.take(lookups, detours) == (lookups, detours)
    assert traffic.take(lookups + 8, detours + 2) == (8, 2)
    assert traffic.facts()["detours_per_packet"] == round((detours + 2) / (lookups + 8), 3)
