"""The indexes of rules, against brute force."""

import random
from types import SimpleNamespace

import pytest

from p4delegate.core.state.placement import PlacedRule
from p4delegate.core.state.rule_set import RuleSet
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule

WIDTH = 12


def draw(rng, masks):
    mask = rng.choice(masks)
    return Match(rng.getrandbits(WIDTH) & mask, mask)


@pytest.mark.parametrize("kinds", [1, 3, 500])
def test_overlaps_are_found_while_rules_come_and_go(kinds):
    rng, rules, present, gone = random.Random(kinds), RuleSet(), [], []
    masks = [rng.getrandbits(WIDTH) | rng.getrandbits(WIDTH) for _ in range(kinds)]
    for number in range(1, 1500):
        if present and rng.random() < (0.2 if number < 700 else 0.7):
            gone.append(present.pop(rng.randrange(len(present))))
            rules.remove(gone[-1])
        else:
            rule = Rule(number, draw(rng, masks), rng.randint(1, 9), Action(0))
            is_taken_back = gone and rng.random() < 0.2
            present.append(
                gone.pop() if is_taken_back else PlacedRule(rule, SimpleNamespace(pinned=()), 0)
            )
            rules.add(present[-1])
        query = draw(rng, [*masks, rng.getrandbits(WIDTH)])

        found = sorted(each.rank for each in rules.overlapping(query))

        assert found == sorted(each.rank for each in present if each.match.overlaps(query))


@pytest.mark.parametrize("seed", range(20))
def test_what_is_left_of_a_match_has_each_other_key_once(seed):
    rng, masks = random.Random(seed), range(64)
    match = draw(rng, masks)
    other = next(m for m in iter(lambda: draw(rng, masks), None) if m.overlaps(match))

    keys = [key for part in match.without(other) for key in range(64) if part.has(key)]

    assert sorted(keys) == [key for key in range(64) if match.has(key) and not other.has(key)]
