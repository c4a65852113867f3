"""How many detours overlapping rules cost, and how many writes and calls."""

import itertools
import random
import statistics

import pytest

from p4delegate.core.events import Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op
from p4delegate.planning.layout.planner import plan_layout
from tests.support.drawn_rules import KINDS, access_list, keys_for
from tests.support.model_network import TABLE, ModelNetwork, star


def five_tables(capacity, kind="ternary"):
    return ModelNetwork(star(capacity, neighbours=4), kind=kind, width=32)


def mean_detours(network, rng):
    return statistics.mean(network.detours(keys_for(network, rng)))


@pytest.mark.parametrize(("wide_share", "seed"), [*itertools.product([0.05, 0.15, 0.3], range(2))])
def test_nearly_full_tables_cost_little_more_than_the_fewest_detours(wide_share, seed):
    rng, network = random.Random(seed), five_tables(200)

    assert all(network.insert("s1", *rule) for rule in access_list(rng, 910, wide_share))
    for _ in range(4):
        network.end_period()

    # A fifth of the rules are at home. The others need a detour, and the wide ones need one more.
    assert mean_detours(network, rng) < 0.8 + wide_share + 0.1


def test_a_batch_of_overlapping_rules_that_fit_is_one_round_of_writes():
    network = ModelNetwork(star(200))
    updates = [
        Update(Op.INSERT, *rule, Action(1)) for rule in access_list(random.Random(0), 100, 1)
    ]

    assert [len(write.rules) for (write,) in network.core.write(TABLE, "s1", updates).steps] == [
        100
    ]


@pytest.mark.parametrize("seed", range(8))
def test_whole_batches_are_exact_after_every_write(seed):
    rng, network = random.Random(seed), ModelNetwork(star(24), range(64), seed)
    for _ in range(10):
        masks = (rng.getrandbits(6) | rng.getrandbits(6) for _ in range(12))
        rules = {(Match(rng.getrandbits(6) & mask, mask), rng.randint(1, 9)) for mask in masks}
        network.load("s1", sorted(rules - set(network.rules("s1"))))

    assert len(network.rules("s1")) > 72


def test_a_full_pool_refuses_and_takes_a_rule_again_after_any_delete():
    network = ModelNetwork(star(30))
    updates = (Update(Op.INSERT, Match(n, 0xFFF), 1, Action(n)) for n in range(4096))
    network.core.write(TABLE, "s1", itertools.islice(updates, 200))

    for rule in network.view.rules(TABLE, "s1")[::10]:
        assert network.core.write(TABLE, "s1", [next(updates)]).results == [Refusal.NO_ROOM]
        network.core.write(TABLE, "s1", [Update(Op.DELETE, rule.match, rule.priority)])
        again = Update(Op.INSERT, rule.match, rule.priority, rule.action)
        assert network.core.write(TABLE, "s1", [again]).results != [Refusal.NO_ROOM]


ORDERS = {
    "shuffled": lambda rule: hash(rule[0][:]) % 1009,
    "highest first": lambda rule: -rule[1],
    "lowest first": lambda rule: rule[1],
    "by address": lambda rule: rule[0],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_in_any_order_rules_settle_for_few_writes_and_then_fill_98_per_cent(kind, order):
    draw, match_kind = KINDS[kind]
    rng = random.Random(0)
    network = five_tables(200, match_kind)
    rules = sorted(draw(rng, 980), key=ORDERS[order])

    assert all(network.insert("s1", *rule) for rule in rules[:910])
    network.settle()

    assert network.writes <= 3.5 * 910
    assert mean_detours(network, rng) <= 1.1
    assert all(network.insert("s1", *rule) for rule in rules[910:])


@pytest.mark.parametrize("kind", KINDS)
def test_tables_that_are_98_per_cent_full_settle_at_few_detours(kind):
    draw, match_kind = KINDS[kind]
    rng = random.Random(0)
    network = five_tables(200, match_kind)

    assert network.load("s1", draw(rng, 980)) == 980
    network.settle()

    assert mean_detours(network, rng) <= 1.2


def test_flows_that_take_the_fewest_detours_as_they_are_stay_where_they_are():
    network = ModelNetwork(star(500, neighbours=1), kind="exact", width=32)
    network.load("s1", KINDS["flows"][0](random.Random(0), 910))
    writes = network.writes

    network.settle()

    assert network.writes - writes < 0.05 * 910


@pytest.mark.parametrize("victim", ["s1", "s3"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_switch_that_restarts_empty_leaves_no_rule_degraded(kind, victim):
    draw, match_kind = KINDS[kind]
    rng = random.Random(0)
    network = five_tables(100, match_kind)
    assert all(network.insert("s1", *rule) for rule in draw(rng, 455))
    for _ in range(4):
        network.end_period()

    network.fail(victim)
    network.driver.converge()
    network.revive(victim, is_empty=True)
    network.settle()

    assert network.view.use(TABLE, "s1").degraded == 0
    assert mean_detours(network, rng) < 3


@pytest.mark.parametrize(
    "priorities", [[2**30 + n for n in range(300)], [7] * 300, [1, 2**31 - 1] * 150]
)
def test_crowded_and_tied_priorities_keep_their_order(priorities):
    rng, network = random.Random(0), five_tables(80)
    for priority in rng.sample(priorities, len(priorities)):
        mask = rng.getrandbits(32) & rng.getrandbits(32) & rng.getrandbits(32)
        rule = Match(rng.getrandbits(32) & mask, mask), priority
        assert rule in network.rules("s1") or network.insert("s1", *rule)
    network.settle()

    assert mean_detours(network, rng) < 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_remote_switch_of_a_brim_full_pool_gets_its_rules_back(kind):
    draw, match_kind = KINDS[kind]
    rng = random.Random(0)
    network = ModelNetwork(star(300, neighbours=2), kind=match_kind, width=32)
    assert sum(network.insert("s1", *rule) for rule in draw(rng, 901)) < 901

    network.fail("s3")
    network.driver.converge()
    network.revive("s3", is_empty=True)
    network.settle()

    assert network.view.use(TABLE, "s1").degraded == 0


@pytest.mark.parametrize(("before", "steps"), [(0, 0), (0, 1), (0, 2), (30, 1), (60, 9)])
def test_rules_that_come_while_a_layout_is_planned_or_moved_into_are_all_taken(before, steps):
    rng, network = random.Random(1), five_tables(200)
    rules = [(match, rng.randint(1, 2000)) for match, _ in access_list(rng, 980, 0.1)]
    assert all(network.insert("s1", *rule) for rule in rules[:880])
    for _ in range(3):
        network.core.end_period({})
    (problem,) = network.core.layout_problems()
    layout = plan_layout(problem)

    assert all(network.insert("s1", *rule) for rule in rules[880 : 880 + before])
    network.core.lay_out(problem, layout)
    for number, rule in enumerate(rules[880 + before :]):
        for _ in range(steps if number % 25 == 0 else 0):
            if period := network.core.begin_grace(TABLE, "s1"):
                network.carry_out(network.core.end_grace(period))
            network.carry_out(network.core.converge(TABLE, "s1"))
        assert network.insert("s1", *rule)
    network.settle()

    assert mean_detours(network, rng) <= 1.2


def test_a_table_whose_home_has_filled_with_its_lowest_rules_still_gets_a_good_layout():
    rng, network = random.Random(0), five_tables(200)
    rules = [(match, 2000 - n) for n, (match, _) in enumerate(access_list(rng, 1060, 0.03))]
    assert all(network.insert("s1", *rule) for rule in rules[:900])
    network.settle()

    for highest, lowest in zip(rules, rules[900:], strict=False):
        network.delete("s1", *highest)
        assert network.insert("s1", *lowest)
    for _ in range(6):
        network.end_period()

    assert mean_detours(network, rng) < 0.8 + 0.03 + 0.1


def test_rules_that_pass_for_flows_while_they_load_still_get_a_good_layout():
    rng, network = random.Random(0), five_tables(200)
    rules = [(match, 2000 - n) for n, (match, _) in enumerate(access_list(rng, 1060, 0.03))]

    assert all(network.insert("s1", *rule) for rule in rules[160:])
    for _ in range(8):
        network.end_period()

    assert mean_detours(network, rng) < 0.8 + 0.03 + 0.1
