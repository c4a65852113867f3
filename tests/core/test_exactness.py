"""Packets take their steps between writes, moves and crashes, and the model checks each of them."""

import pytest

from p4delegate.core.change import Change
from tests.support.random_histories import live_through


@pytest.mark.parametrize("seed", range(80))
def test_every_packet_gets_an_answer_of_an_unbounded_table(seed):
    live_through(seed, has_faults=seed % 2 == 1)


def test_rules_come_to_rest_if_those_behind_a_lossy_link_cannot_leave_it():
    live_through(106, has_faults=False)


def test_without_grace_periods_some_packet_would_not(monkeypatch):
    monkeypatch.setattr(Change, "_wait", lambda *_: None)

    with pytest.raises(AssertionError, match=r"Packet\("):  # noqa: PT012
        for seed in range(500):
            live_through(seed, has_faults=False)
