"""The search for rules that lie within others agrees with trying every pair."""

import random

import pytest

from p4delegate.model.match import KeyLayout, Match, Range, RangeMatch
from p4delegate.rules.containment import first_containers

LAYOUT = KeyLayout([("address", 7), ("port", 3)])


def drawn_match(rng, masks):
    match = LAYOUT.match(address=(rng.getrandbits(7), rng.choice(masks)))
    low, high = sorted(rng.choices(range(7), k=2))
    ranges = [Range(LAYOUT["port"], low, high)] if rng.random() < 0.5 else []
    return RangeMatch.narrowing(match, ranges)


def keys_of(match: Match):
    return {key for key in range(1 << LAYOUT.width) if match.has(key)}


@pytest.mark.parametrize("masks", [[0x7F], [0x70, 0x7C, 0x7F], range(1, 128)])
def test_each_match_gets_the_first_that_has_all_its_keys(masks):
    rng = random.Random(0)
    matches = [drawn_match(rng, masks) for _ in range(150)]
    keys = [keys_of(match) for match in matches]

    expected = [next(n for n, other in enumerate(keys) if own <= other) for own in keys]

    assert first_containers(matches) == expected
    assert expected != list(range(len(matches)))
