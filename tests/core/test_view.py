"""What the core's view finds through its index, against looking at every rule."""

import random

import pytest

from p4delegate.model.match import Match
from tests.support.model_network import TABLE, ModelNetwork, star

WIDTH = 8


def draw_key(rng, kind):
    """Returns a match and a priority that a table of this kind takes."""
    if kind == "ternary":
        mask = rng.getrandbits(WIDTH)
        return Match(rng.getrandbits(WIDTH) & mask, mask), rng.randint(1, 3)
    length = rng.randint(0, WIDTH) if kind == "lpm" else WIDTH
    mask = 2**WIDTH - 2 ** (WIDTH - length)
    return Match(rng.getrandbits(WIDTH) & mask, mask), length + 1


@pytest.mark.parametrize("kind", ["ternary", "lpm", "exact"])
def test_the_rules_that_cover_some_keys_come_in_the_order_in_which_they_win(kind):
    rng = random.Random(0)
    network = ModelNetwork(star(40), kind=kind, width=WIDTH)
    written = list(dict.fromkeys(draw_key(rng, kind) for _ in range(80)))
    assert network.load("s1", written) == len(written)
    for _ in range(10):
        network.delete("s1", *written.pop(rng.randrange(len(written))))
    by_priority = sorted(written, key=lambda key: -key[1])

    for keys, _ in (draw_key(rng, "lpm") for _ in range(300)):
        found = network.core.view.covering(TABLE, "s1", keys)

        expected = [key for key in by_priority if key[0].contains(keys)]
        assert [(rule.match, rule.priority) for rule in found] == expected
