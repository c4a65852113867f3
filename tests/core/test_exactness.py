"""Packets take their steps between writes, moves and crashes, and the model checks each of them."""

import pytest

from p4delegate.core.change import Change
from tests.support.random_histories import live_through


@pytest.mark.parametrize("seed", range(80))
def test_every_packet_gets_an_answer_of_an_unbounded_table(seed):
    live_through(seed, has_faults=seed % 2 == 1)


@pytest.mark.parametrize(("seed", "has_faults"), [(106, False), (364, True), (719, False)])
def test_rules_come_to_rest_beside_a_lossy_link(seed, has_faults):
    live_through(seed, has_faults=has_faults)


def test_a_page_that_goes_back_to_a_route_which_it_has_just_left_keeps_its_permits():
    live_through(279, has_faults=False)


def test_no_rule_leaves_for_a_shortcut_if_its_aggregation_rule_would_take_the_slot():
    live_through(1247, has_faults=False)


def test_without_grace_periods_some_packet_would_not(monkeypatch):
    monkeypatch.setattr(Change, "_wait", lambda *_: None)

    with pytest.raises(AssertionError, match=r"Packet\("):  # noqa: PT012
        for seed in range(500):
            live_through(seed, has_faults=False)
