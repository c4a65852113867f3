"""The index of rules, and the ranks of ties, against brute force."""

import random

import pytest

from p4delegate.core.state.rule_index import RuleIndex
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from tests.support.model_network import TABLE, ModelNetwork, star

WIDTH = 12


def draw(rng, masks):
    mask = rng.choice(masks)
    return Match(rng.getrandbits(WIDTH) & mask, mask)


def some_masks(rng, count):
    return [rng.getrandbits(WIDTH) | rng.getrandbits(WIDTH) for _ in range(count)]


@pytest.mark.parametrize("kinds", [1, 3, 500])
def test_overlaps_are_found_while_rules_come_and_go(kinds):
    rng = random.Random(kinds)
    masks = some_masks(rng, kinds)
    index = RuleIndex()
    present = []
    for number in range(1, 1500):
        rule = Rule(number, draw(rng, masks), rng.randint(1, 9), Action(0))
        if present and rng.random() < (0.2 if number < 700 else 0.7):
            index.remove(present.pop(rng.randrange(len(present))))
        elif not index.find(rule.match, rule.priority):
            present.append(rule)
            index.add(rule)
        query = draw(rng, [*masks, rng.getrandbits(WIDTH)])

        found = set(index.overlapping(query))

        assert found == {each.id for each in present if each.match.overlaps(query)}


@pytest.mark.parametrize("kinds", [2, 5, 500])
def test_of_two_overlapping_rules_of_one_priority_the_older_has_the_higher_rank(kinds):
    rng = random.Random(kinds)
    masks = some_masks(rng, kinds)
    network = ModelNetwork(star(1000, neighbours=0), width=WIDTH)
    for turn in range(6):
        network.load("s1", [(draw(rng, masks), rng.randint(1, 2)) for _ in range(150)])
        for key in rng.sample(network.rules("s1"), len(network.rules("s1")) // 4):
            network.delete("s1", *key)
        if turn % 2:
            writes = network.writes
            network.restart()
            assert network.writes == writes

        rules = sorted(network.view.rules(TABLE, "s1"), key=lambda rule: rule.precedence)
        for number, winner in enumerate(rules):
            losers = (each for each in rules[:number] if each.match.overlaps(winner.match))
            assert all(each.rank < winner.rank for each in losers)
