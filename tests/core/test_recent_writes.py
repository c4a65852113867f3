import random

import pytest

from p4delegate.core.state.recent import RecentWrites
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule

WIDTH = 10


def drawn_prefix(rng):
    length = rng.randint(3, WIDTH)
    mask = (1 << length) - 1 << WIDTH - length
    return Rule(0, Match(rng.getrandbits(WIDTH) & mask, mask), length + 1, Action(1), length + 1)


@pytest.mark.parametrize("prefix_bits", [0, WIDTH])
def test_a_new_rule_waits_just_if_a_better_one_on_another_page_shares_a_key(prefix_bits):
    rng = random.Random(0)
    verdicts = set()
    for _ in range(200):
        recent = RecentWrites(prefix_bits)
        recent.add("c", [drawn_prefix(rng)])
        recent.release(recent.end)
        written = [(rng.choice("ab"), drawn_prefix(rng)) for _ in range(8)]
        for page, rule in written:
            recent.add(page, [rule])
        new = drawn_prefix(rng)
        keys = [key for key in range(1 << WIDTH) if new.match.has(key)]

        must_wait = any(
            page != "a" and rule.rank > new.rank and any(map(rule.match.has, keys))
            for page, rule in written
        )

        assert recent.may_be_overtaken("a", [new], are_new=True) == must_wait
        verdicts.add(must_wait)
    assert verdicts == {True, False}
