"""How many detours overlapping rules cost, and how many writes and calls."""

import random
import statistics

import pytest

from p4delegate.core.events import Refusal, Update
from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op
from tests.support.model_network import TABLE, ModelNetwork, star

LAYOUT = KeyLayout([("source", 16), ("destination", 16)])


def access_list(rng, count, wide_share):
    """Pairs of hosts; and below them, rules for one source or one destination, which all cross."""
    rules = {}
    while len(rules) < count:
        fields = {name: rng.getrandbits(16) for name in ("source", "destination")}
        is_wide = len(rules) < wide_share * count
        if is_wide:
            del fields[rng.choice(list(fields))]
        rules[LAYOUT.match(**fields)] = rng.randint(1, 1000) + 1000 * (not is_wide)
    return rng.sample(list(rules.items()), count)


def mean_detours(network, rng):
    keys = [m.value | rng.getrandbits(32) & ~m.mask for m, _ in network.rules("s1")[::3]]
    journeys = [network.journey("s1", key) for key in keys]
    assert [j.result for j in journeys] == [network.oracles["s1"].look_up(key) for key in keys]
    return statistics.mean(len(journey.layers_taken) for journey in journeys)


@pytest.mark.parametrize("wide_share", [0.05, 0.15, 0.3])
@pytest.mark.parametrize("seed", range(2))
def test_nearly_full_tables_cost_little_more_than_the_fewest_detours(wide_share, seed):
    rng, network = random.Random(seed), ModelNetwork(star(200, neighbours=4))

    assert all(network.insert("s1", *rule) for rule in access_list(rng, 910, wide_share))

    # A fifth of the rules are at home. The others need a detour, and the wide ones need one more.
    assert mean_detours(network, rng) < 0.8 + wide_share + 0.1


def test_a_rule_above_all_others_stays_at_home_and_costs_them_nothing():
    rng, network = random.Random(0), ModelNetwork(star(100, neighbours=4))
    odd_sources = LAYOUT.match(source=(1, 1))

    assert network.insert("s1", odd_sources, 5000)
    assert all(network.insert("s1", *rule) for rule in access_list(rng, 450, 0))

    assert odd_sources in {entry.match for entry in network.entries("s1")}
    assert {each.layer for each in network.delegations()} == {network.lookup.main_layer}


def test_a_batch_of_overlapping_rules_that_fit_is_one_round_of_writes():
    network = ModelNetwork(star(200))
    updates = [
        Update(Op.INSERT, *rule, Action(1)) for rule in access_list(random.Random(0), 100, 1)
    ]

    assert [len(batch) for batch in network.core.write(TABLE, "s1", updates).batches()] == [100]


@pytest.mark.parametrize("seed", range(8))
def test_whole_batches_are_exact_after_every_write(seed):
    rng, network = random.Random(seed), ModelNetwork(star(24), range(64), seed)
    for _ in range(10):
        masks = (rng.getrandbits(6) | rng.getrandbits(6) for _ in range(12))
        rules = {(Match(rng.getrandbits(6) & mask, mask), rng.randint(1, 9)) for mask in masks}
        network.insert_all("s1", sorted(rules - set(network.rules("s1"))))

    assert len(network.rules("s1")) > 72


def test_a_full_pool_refuses_and_takes_a_rule_again_after_any_delete():
    network = ModelNetwork(star(30))
    updates = (Update(Op.INSERT, Match(n, 0xFFF), 1, Action(n)) for n in range(4096))
    while network.core.write(TABLE, "s1", [next(updates)]).results != [Refusal.NO_ROOM]:
        pass

    for rule in network.view.rules(TABLE, "s1")[::10]:
        assert network.core.write(TABLE, "s1", [next(updates)]).results == [Refusal.NO_ROOM]
        network.core.write(TABLE, "s1", [Update(Op.DELETE, rule.match, rule.priority)])
        again = Update(Op.INSERT, rule.match, rule.priority, rule.action)
        assert network.core.write(TABLE, "s1", [again]).results != [Refusal.NO_ROOM]
