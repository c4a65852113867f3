"""What the joint planner and admission do together, on the model network."""

import itertools
import random

import pytest

from p4delegate.core.events import Update
from p4delegate.core.instant import InstantDriver
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.model.writes import HOME_SCOPE, Op, count_entries
from p4delegate.planning.joint_costs import Costs
from p4delegate.planning.joint_model import FreeCapacity, Offer, solve_neighbourhood
from p4delegate.planning.snapshot import LARGEST_MOVE, Template, TemplateOutlook
from p4delegate.planning.solver import Solver
from tests.support.model_network import TABLE, ModelNetwork, fabric_of, star

LINE = [("s1", "s2"), ("s2", "s3"), ("s3", "s4")]
TRIANGLE = [("s1", "s2"), ("s1", "s3"), ("s2", "s3")]


def tables(count, size=100, **others):
    return {f"s{n + 1}": size for n in range(count)} | others


def add(network, count, switch="s1"):
    """How many of the rules were taken."""
    first = sum(len(network.rules(name)) for name in network.switches)
    return sum(network.insert(switch, Match(first + n, 0xFFFF), 1) for n in range(count))


def measure(network, bits):
    network.core.measure(TABLE, "s1", bits, max(bits))


def settle(network, link_bits=None):
    for _ in range(6):
        network.end_period(link_bits)


def test_a_neighbour_delegates_its_own_rules_onward_to_make_room():
    network = ModelNetwork(fabric_of(tables(3), LINE[:2]), max_hops=1)
    add(network, 90, "s2")

    assert add(network, 180) == 180
    settle(network)

    assert network.held()["s2"] > 80
    assert network.held("s2")["s3"] > 70


def test_the_papers_planner_knows_no_cascades():
    network = ModelNetwork(fabric_of(tables(3), LINE[:2]), planner="paper")
    add(network, 90, "s2")

    assert add(network, 180) < 110


def test_a_detour_is_longer_only_while_nothing_nearer_has_room():
    network = ModelNetwork(fabric_of(tables(4), LINE))
    add(network, 180)
    settle(network)
    assert network.held()["s3"] == network.held()["s4"] == 0

    assert add(network, 190) == 190
    assert network.held()["s4"] > 0

    for rule in random.Random(0).sample(network.rules("s1"), 220):
        network.delete("s1", *rule)
    settle(network)
    assert network.held()["s3"] == network.held()["s4"] == 0


def test_a_switch_gets_its_room_back_from_guests_that_fit_elsewhere():
    network = ModelNetwork(star(100))
    add(network, 250)
    host = max(["s2", "s3", "s4"], key=network.held().get)

    assert add(network, 99, host) == 99
    settle(network)

    assert network.held(host)[host] == 99


def test_a_large_software_switch_serves_as_the_remote():
    network = ModelNetwork(fabric_of({"s1": 20, "big": 2000}, [("s1", "big")]))

    assert add(network, 2000) == 2000


def test_a_barred_switch_hosts_nothing_but_lets_detours_through():
    network = ModelNetwork(fabric_of(tables(3), LINE[:2], barred=["s2"]))

    assert add(network, 190) == 190
    settle(network)

    assert network.entries("s2") == []


def test_pinned_rules_stay_at_home():
    odd = Match(1, 1)
    network = ModelNetwork(star(100), pinned={"s1": (odd,)})

    assert add(network, 180) == 180
    settle(network)

    assert sum(odd.contains(e.match) for e in network.entries("s1")) == 90


def test_a_detour_goes_round_a_full_link():
    network = ModelNetwork(fabric_of(tables(3), TRIANGLE))
    network.end_period({("s2", "s1"): 1e9})

    assert add(network, 280) == 280

    routes = {each.route.switches for each in network.delegations()}
    assert routes == {("s1", "s3"), ("s1", "s3", "s2")}


@pytest.mark.parametrize(("use_full_links", "taken"), [(True, 150), (False, 99)])
def test_a_full_link_is_the_last_resort_and_gets_the_quiet_rules(use_full_links, taken):
    network = ModelNetwork(fabric_of(tables(2), LINE[:1]), use_full_links=use_full_links)
    add(network, 99)
    loud = [rule.id for rule in network.view.rules(TABLE, "s1")][::4]
    measure(network, dict.fromkeys(range(1, 100), 1e3) | dict.fromkeys(loud, 1e6))
    network.end_period({("s2", "s1"): 1e10})

    assert 99 + add(network, 51) == taken
    assert {network.holders()[rule] for rule in loud} == {"s1"}


@pytest.mark.parametrize(("capacity", "rules"), [(130, 700), (300, 1485), (300, 1600)])
def test_nothing_moves_under_even_traffic_in_a_pool_that_is_full_to_the_brim(capacity, rules):
    rng, network, writes = random.Random(0), ModelNetwork(star(capacity, 4)), []
    add(network, rules)

    for _ in range(9):
        ids = [rule.id for rule in network.view.rules(TABLE, "s1")]
        measure(network, {n: 1e4 * rng.uniform(0.9, 1.1) for n in ids})
        network.end_period()
        writes.append(network.writes)

    assert writes[-4] == writes[-1]


def test_a_plan_that_cannot_be_carried_out_is_not_turned_into_endless_swaps():
    edges = [("s1", "s2"), ("s1", "s3"), ("s2", "s4"), ("s2", "s5"), ("s2", "s6")]
    network = ModelNetwork(fabric_of(tables(6, 40), edges))
    add(network, 216)
    settle(network)
    writes = network.writes

    settle(network)

    assert network.writes == writes


def test_elephants_end_up_at_home_and_then_nothing_flaps():
    rng, network = random.Random(0), ModelNetwork(star(100))
    add(network, 300)
    rules = [rule.id for rule in network.view.rules(TABLE, "s1")]
    elephants = rng.sample(rules, 20)

    def run(periods):
        for _ in range(periods):
            bits = {n: (5e6 if n in elephants else 1e4) * rng.uniform(0.7, 1.3) for n in rules}
            measure(network, bits)
            network.end_period()

    run(15)
    assert {network.holders()[rule] for rule in elephants} == {"s1"}
    writes = network.writes
    run(15)
    assert network.writes == writes


def cost_of(offers, choices, tables):
    """Written out anew. None if a table would end up fuller than both its size and its demand."""
    cost, free = 0, dict(tables)
    for (each, _), (route, rules) in zip(offers, choices, strict=True):
        cost += 2 * max(0, rules - each.staying - each.arriving, each.staying - rules)
        if route:
            quiet, loud = (
                route.hops * (0.15 * each.horizon + each.cost_per_bit * b)
                for b in (each.quiet_bits, each.loud_bits)
            )
            cost += 0.5 * each.horizon + (route != each.outlook.route) * (
                4 + 2 * each.outlook.rules_now
            )
            cost += quiet * rules + min(50, loud - quiet + 2) * max(0, rules - each.quiet)
            free[route.switches[0]] += rules - 1
            free[route.remote] -= rules
    if any(free[name] < min(0, tables[name]) for name in free):
        return None
    return cost + 200 * sum(max(0, -slots) for slots in free.values())


@pytest.mark.parametrize("seed", range(20))
def test_the_model_finds_the_brute_force_optimum(seed):
    rng, offers = random.Random(seed), []
    routes = {
        "a": [Route(("a", "b"), (1,)), Route(("a", "b", "c"), (1, 2))],
        "b": [Route(("b", "c"), (2,))],
    }
    for number, owner in enumerate("aab"):
        away = rng.choice([0, 2])
        bits = sorted(rng.choice([1e4, 1e4, 2e5]) for _ in range(away + 3))
        outlook = TemplateOutlook(
            Template(owner, Match(number, 3), (away and number + 1) or None),
            routes[owner][0] if away else None,
            rules_now=away,
            staying=away,
            staying_at_home=2,
            arriving=rng.randint(0, 2),
            away_bits=tuple(bits[:away]),
            home_bits=tuple(bits[away:]),
            typical_bits=5e4,
        )
        offers.append(Offer(Costs(1, 1).of(outlook), routes[owner]))
    without_delegation = {"a": rng.randint(-7, 0), "b": rng.randint(-1, 4), "c": rng.randint(0, 8)}
    room = FreeCapacity(
        dict(without_delegation), dict.fromkeys(itertools.permutations("abc", 2), 1e9)
    )
    for each, _ in offers:
        if each.outlook.route:
            room.book(each.outlook.route, each.staying, 0)
    every = [[(None, 0), *itertools.product(its, range(each.size + 1))] for each, its in offers]
    costs = [cost_of(offers, choices, without_delegation) for choices in itertools.product(*every)]

    decided = {
        d.candidate.outlook.template: d[1:] for d in solve_neighbourhood(offers, room, Solver(10))
    }

    choices = [decided.get(each.outlook.template, (None, 0)) for each, _ in offers]
    best = min(cost for cost in costs if cost is not None)
    assert cost_of(offers, choices, without_delegation) == pytest.approx(best, abs=1e-5)


def test_a_large_delegation_comes_home_in_bounded_steps():
    network, count = ModelNetwork(star(12_000, neighbours=1)), 20_000
    view = network.view
    writes = []
    network.carry_out = lambda outcome: writes.append(count_entries(outcome.steps))
    network.driver = InstantDriver(network.core, network.carry_out)
    network.load("s1", [(Match(n, 0xFFFF), 1) for n in range(count)])
    at_home = view.entries(TABLE, "s1")[HOME_SCOPE]
    network.write("s1", [Update(Op.DELETE, each.match, 1) for each in at_home])

    writes.clear()
    for _ in range(12):
        network.end_period()

    assert view.used(TABLE, "s2") == 0
    assert max(writes) <= 2 * LARGEST_MOVE + 4 < sum(writes)


def test_two_chains_of_three_switches_fill_up_with_less_than_one_detour_a_packet():
    edges = [*LINE, ("s1", "s5"), ("s5", "s6"), ("s6", "s7")]
    network, keys = (
        ModelNetwork(fabric_of(tables(7, 200), edges)),
        [n << 16 | n for n in range(1350)],
    )

    assert all(network.insert("s1", Match(key, 2**32 - 1), 1) for key in keys)
    network.settle()
    assert sum(network.detours(keys)) < len(keys)
