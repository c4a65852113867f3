"""How many detours overlapping rules cost, and how many writes and calls."""

import itertools
import random
import statistics

import pytest

from p4delegate.core.events import Refusal, Update
from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import BOTTOM, Action
from p4delegate.model.writes import Op
from p4delegate.planning.layout import PlannedPage, plan_layout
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


@pytest.mark.parametrize(("wide_share", "seed"), [*itertools.product([0.05, 0.15, 0.3], range(2))])
def test_nearly_full_tables_cost_little_more_than_the_fewest_detours(wide_share, seed):
    rng, network = random.Random(seed), ModelNetwork(star(200, neighbours=4))

    assert all(network.insert("s1", *rule) for rule in access_list(rng, 910, wide_share))
    for _ in range(4):
        network.end_period()

    # A fifth of the rules are at home. The others need a detour, and the wide ones need one more.
    assert mean_detours(network, rng) < 0.8 + wide_share + 0.1


def test_a_rule_above_all_others_stays_at_home_and_costs_them_nothing():
    rng, network = random.Random(0), ModelNetwork(star(100, neighbours=4))
    odd_sources = LAYOUT.match(source=(1, 1))

    assert network.insert("s1", odd_sources, 5000)
    assert all(network.insert("s1", *rule) for rule in access_list(rng, 450, 0))

    assert odd_sources in {entry.match for entry in network.entries("s1")}
    assert len({each.layer for each in network.delegations()}) == 1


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
    network.core.write(TABLE, "s1", itertools.islice(updates, 200))

    for rule in network.view.rules(TABLE, "s1")[::10]:
        assert network.core.write(TABLE, "s1", [next(updates)]).results == [Refusal.NO_ROOM]
        network.core.write(TABLE, "s1", [Update(Op.DELETE, rule.match, rule.priority)])
        again = Update(Op.INSERT, rule.match, rule.priority, rule.action)
        assert network.core.write(TABLE, "s1", [again]).results != [Refusal.NO_ROOM]


def test_a_wide_rule_that_comes_last_passes_under_the_pages_instead_of_filling_them():
    rng, network = random.Random(0), ModelNetwork(star(200, neighbours=4))
    for side in "source", "destination":
        for number in rng.sample(range(1 << 16), 450):
            assert network.insert("s1", LAYOUT.match(**{side: number}), 1)

    assert sum(map(len, network.tables.values())) < 900 * 1.04


@pytest.mark.parametrize("lookup", [Lookup.TERNARY, Lookup.RANKED])
def test_a_planned_layout_gives_up_its_copies_when_slots_run_out(lookup):
    rng, network = random.Random(1), ModelNetwork(star(200, neighbours=4), lookup=lookup)
    rules = [(match, rng.randint(1, 2000)) for match, _ in access_list(rng, 980, 0.06)]
    assert all(network.insert("s1", *rule) for rule in rules[:860])
    for _ in range(4):
        network.end_period()
    copies = sum(map(len, network.tables.values())) - len(network.delegations()) - 860
    assert copies > 20
    assert mean_detours(network, rng) < 1

    assert all(network.insert("s1", *rule) for rule in rules[860:])


def routes(rng, count):
    lengths = rng.choices([8, 12, 16, 20, 24, 32], [1, 2, 10, 20, 50, 17], k=2 * count)
    masks = [(1 << 32) - (1 << 32 - length) for length in lengths]
    found = {(Match(rng.getrandbits(32) & mask, mask), mask.bit_count() + 1): 0 for mask in masks}
    return [(Match(), 1), *found][:count]


KINDS = {
    "an access list": (lambda rng, count: access_list(rng, count, 0.1), Lookup.TERNARY),
    "routes": (routes, Lookup.PREFIX),
    "flows": (
        lambda rng, n: [(Match(k, 0xFFFF), 1) for k in rng.sample(range(1 << 16), n)],
        Lookup.EXACT,
    ),
}
ORDERS = {
    "shuffled": lambda rule: hash(rule[0][:]) % 1009,
    "highest first": lambda rule: -rule[1],
    "lowest first": lambda rule: rule[1],
    "by address": lambda rule: rule[0],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_in_any_order_rules_settle_for_few_writes_and_then_fill_98_per_cent(kind, order):
    (draw, lookup), rng = KINDS[kind], random.Random(0)
    network = ModelNetwork(star(200, neighbours=4), lookup=lookup)
    rules = sorted(draw(rng, 980), key=ORDERS[order])

    assert all(network.insert("s1", *rule) for rule in rules[:910])
    writes = []
    for _ in range(8):
        network.end_period()
        writes.append(network.writes)

    assert writes[-3] == writes[-1] <= 6 * 910
    assert mean_detours(network, rng) <= 1.1
    assert all(network.insert("s1", *rule) for rule in rules[910:])


@pytest.mark.parametrize("order", ["shuffled", "by address"])
def test_a_large_table_of_routes_fills_four_stripes_evenly(order):
    network = ModelNetwork(star(4200, neighbours=4), lookup=Lookup.PREFIX)
    rules = sorted(routes(random.Random(0), 18_000), key=ORDERS[order])

    outcome = network.core.write(TABLE, "s1", [Update(Op.INSERT, *r, Action(1)) for r in rules])

    assert not any(isinstance(each, Refusal) for each in outcome.results)
    assert [(e.match.mask.bit_count(), e.layer) for e in network.delegations()] == [(2, 0)] * 4


@pytest.mark.parametrize("victim", ["s1", "s3"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_switch_that_restarts_empty_leaves_no_rule_degraded(kind, victim):
    (draw, lookup), rng = KINDS[kind], random.Random(0)
    network = ModelNetwork(star(100, neighbours=4), lookup=lookup)
    assert all(network.insert("s1", *rule) for rule in draw(rng, 455))
    for _ in range(4):
        network.end_period()
    network.acknowledge()

    network.dead, network.tables[victim] = {victim}, {}
    network.recover()
    network.dead = set()
    network.recover()

    assert network.view.use(TABLE, "s1").degraded == 0
    assert mean_detours(network, rng) < 3


@pytest.mark.parametrize(
    "priorities", [[2**30 + n for n in range(300)], [7] * 300, [1, 2**31 - 1] * 150]
)
def test_crowded_and_tied_priorities_keep_their_order(priorities):
    rng, network = random.Random(0), ModelNetwork(star(80, neighbours=4))
    for priority in rng.sample(priorities, len(priorities)):
        mask = rng.getrandbits(32) & rng.getrandbits(32) & rng.getrandbits(32)
        rule = Match(rng.getrandbits(32) & mask, mask), priority
        assert rule in network.rules("s1") or network.insert("s1", *rule)

    assert mean_detours(network, rng) < 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_remote_switch_of_a_brim_full_pool_gets_its_rules_back(kind):
    (draw, lookup), rng = KINDS[kind], random.Random(0)
    network = ModelNetwork(star(300, neighbours=2), lookup=lookup)  # too many for one step
    assert sum(network.insert("s1", *rule) for rule in draw(rng, 901)) < 901
    network.acknowledge()

    network.dead, network.tables["s3"] = {"s3"}, {}
    network.recover(suspects={"s3"})
    network.dead = set()
    network.recover(suspects={"s3"})
    network.settle()

    assert network.view.use(TABLE, "s1").degraded == 0


@pytest.mark.parametrize(("before", "steps"), [(0, 0), (0, 1), (0, 2), (30, 1), (60, 9)])
def test_rules_that_come_while_a_layout_is_planned_or_moved_into_are_all_taken(before, steps):
    rng, network = random.Random(1), ModelNetwork(star(200, neighbours=4))
    rules = [(match, rng.randint(1, 2000)) for match, _ in access_list(rng, 980, 0.1)]
    assert all(network.insert("s1", *rule) for rule in rules[:880])
    (problem,) = network.core.layout_problems() or network.core.layout_problems()
    pages = plan_layout(problem)

    assert all(network.insert("s1", *rule) for rule in rules[880 : 880 + before])
    network.make(network.core.lay_out(problem, pages))
    for number, rule in enumerate(rules[880 + before :]):
        if number % 25 == 0:
            network.make(itertools.islice(network.core.settle(), steps))
        assert network.insert("s1", *rule)


@pytest.mark.parametrize("wide_share", [0.2, 0.5])
def test_the_way_to_a_layout_that_does_not_fit_leaves_room_for_new_rules(wide_share):
    rng, network = random.Random(0), ModelNetwork(star(200, neighbours=4))
    rules = [(match, rng.randint(1, 2000)) for match, _ in access_list(rng, 980, wide_share)]
    assert all(network.insert("s1", *rule) for rule in rules[:880])
    (problem,) = network.core.layout_problems() or network.core.layout_problems()
    # Churn can outdate any plan. This one copies each rule for a destination four times.
    quarters = [
        PlannedPage(LAYOUT.match(source=(n, 3)), BOTTOM, host.route)
        for n, host in enumerate(problem.hosts)
    ]

    network.make(network.core.lay_out(problem, quarters))
    network.make(itertools.islice(network.core.settle(), 4))

    assert all(network.insert("s1", *rule) for rule in rules[880:])


def test_a_table_whose_home_has_filled_with_its_lowest_rules_still_gets_a_good_layout():
    rng, network = random.Random(0), ModelNetwork(star(200, neighbours=4))
    rules = [(match, 2000 - n) for n, (match, _) in enumerate(access_list(rng, 1060, 0.03))]
    assert all(network.insert("s1", *rule) for rule in rules[:900])
    (problem,) = network.core.layout_problems() or network.core.layout_problems()
    floors = [problem.ranks[n * len(problem.ranks) // 4 - 1] for n in range(1, 5)]
    bands = [PlannedPage(Match(), f, h.route) for f, h in zip(floors, problem.hosts, strict=True)]
    network.make(network.core.lay_out(problem, bands))
    network.make(network.core.settle())

    for highest, lowest in zip(rules, rules[900:], strict=False):
        network.delete("s1", *highest)
        assert network.insert("s1", *lowest)
    for _ in range(6):
        network.end_period()

    assert mean_detours(network, rng) < 0.8 + 0.03 + 0.1


def test_rules_that_pass_for_flows_while_they_load_still_get_a_good_layout():
    rng, network = random.Random(0), ModelNetwork(star(200, neighbours=4))
    rules = [(match, 2000 - n) for n, (match, _) in enumerate(access_list(rng, 1060, 0.03))]

    assert all(network.insert("s1", *rule) for rule in rules[160:])
    for _ in range(8):
        network.end_period()

    assert mean_detours(network, rng) < 0.8 + 0.03 + 0.1


def quarter_rules(rng, quarter, priorities):
    """For sources that end in these two bits."""
    for priority in priorities:
        source, mask = rng.getrandbits(14) << 2 | quarter, 0xFFFF >> rng.randrange(4)
        yield LAYOUT.match(source=source, destination=(rng.getrandbits(16) & mask, mask)), priority


def test_free_slots_at_home_serve_a_page_that_has_none_of_the_highest_rules():
    rng, network = random.Random(0), ModelNetwork(star(200, neighbours=4))
    ranges = range(4000, 3670, -1), range(3000, 2810, -1), range(2000, 1620, -1)
    rules = [rule for n, each in enumerate(ranges) for rule in quarter_rules(rng, n, each)]
    assert all(network.insert("s1", *rule) for rule in rules)
    (problem,) = network.core.layout_problems() or network.core.layout_problems()
    regions = LAYOUT.match(source=(0, 3)), LAYOUT.match(source=(1, 3)), Match(), Match()
    floors = problem.ranks[-381], problem.ranks[-381], problem.ranks[-191], BOTTOM
    pages = map(PlannedPage, regions, floors, (host.route for host in problem.hosts))
    network.make(network.core.lay_out(problem, [*pages]))
    network.make(network.core.settle())
    for rule in rules[:100]:
        network.delete("s1", *rule)

    assert all(network.insert("s1", *rule) for rule in quarter_rules(rng, 1, [2900] * 150))
