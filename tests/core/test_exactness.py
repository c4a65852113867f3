"""Whatever happens, the model network finds every key and every table right after each write."""

from itertools import chain

import pytest

from tests.support.random_histories import KEYS, live_through

RARE_TURNS = {
    "a page is wanted while its owner's spare slot is lent": [54, 426, 546],
    "two rules could trade places for ever": [406],
    "a shift closes the page that the next one would fill": [345, 556, 559],
    "room is made for a page that still cannot go on": [1200, 1283, 1298, 1303],
}


@pytest.mark.parametrize("seed", [*range(50), *chain(*RARE_TURNS.values())])
def test_every_key_gets_the_answer_of_an_unbounded_table(seed):
    network = live_through(seed)

    for switch, oracle in network.oracles.items():
        assert [network.journey(switch, k).result for k in KEYS] == [*map(oracle.look_up, KEYS)]
