"""Both CP-SAT models against brute force, with the costs written out anew."""

import itertools
import random

import pytest

from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.planning.dt_select import CopyFirst
from p4delegate.planning.rs_alloc import RsAlloc
from p4delegate.planning.snapshot import Snapshot, SwitchOutlook, Template, TemplateOutlook
from p4delegate.planning.solver import Solver, Weights

PEAK = 200
SLOTS = range(3)


def random_template(rng, owner, number, routes):
    route = rng.choice([None, *routes])
    rules = tuple(rng.randint(0, 40) for _ in SLOTS)
    bits = tuple(rng.randint(0, 60_000_000) for _ in SLOTS)
    template = Template(owner, Match(number, 15), number + 1 if route else None)
    past_bits, rules_now = (rng.randint(0, 50_000_000), rng.randint(0, 40)) if route else (0, 0)
    return TemplateOutlook(template, route, rules, bits, past_bits, rules_now)


def selection_cost(switch, selection, weights):
    """None if the table would overflow."""
    for t in SLOTS:
        if switch.demand[t] + sum(1 - each.remote_rules[t] for each in selection) > switch.capacity:
            return None
    overloaded = switch.demand[0] > switch.capacity
    table = link = control = 0
    for each in switch.templates:
        if each in selection:
            table += 1
            link += each.past_bits + each.remote_bits[0] + 1
            control += each.remote_rules[-1] + (0 if each.route or overloaded else 10)
        elif each.route and overloaded:
            control += each.remote_rules[0]
    return (
        weights.table * table / PEAK + weights.link * link / 1e9 + weights.control * control / 898
    )


def test_dt_select_finds_the_cheapest_selection_that_fits():
    feasible = 0
    for seed in range(150):
        rng = random.Random(seed)
        routes = [Route(("a", "b"), (1,))]
        templates = tuple(random_template(rng, "a", n, routes) for n in range(rng.randint(1, 7)))
        switch = SwitchOutlook("a", 100, tuple(rng.randint(85, 140) for _ in SLOTS), (), templates)
        weights = Weights(rng.randint(0, 6), rng.randint(0, 6), rng.randint(0, 6))
        subsets = (s for n in range(8) for s in itertools.combinations(templates, n))
        costs = [c for s in subsets if (c := selection_cost(switch, s, weights)) is not None]

        selection = CopyFirst(weights, Solver(10)).select(switch, PEAK)

        if costs:
            feasible += 1
            assert selection_cost(switch, selection, weights) == pytest.approx(min(costs), abs=1e-7)
    assert feasible > 80


def allocation_cost(snapshot, jobs, schedules, weights):
    """None if a table or a link would overflow."""
    cost, owners = 0, {job.template.owner for job in jobs}
    for t in SLOTS:
        room = {
            n: (n not in owners) * max(0, s.capacity - s.demand[t])
            for n, s in snapshot.switches.items()
        }
        tables, links = dict(room), {link: bits[t] for link, bits in snapshot.link_room.items()}
        for job, schedule in zip(jobs, schedules, strict=True):
            route, rules, bits = schedule[t], job.remote_rules[t], job.remote_bits[t]
            if (route != schedule[t - 1]) if t else (job.route is None or route != job.route):
                before = job.remote_rules[t - 1] if t else job.rules_now
                cost += weights.control * (before + rules) / 898
            if route is None:
                cost += 10_000
                continue
            there, back = route.switches, route.switches[::-1]
            free_bits = min(snapshot.link_room[there][t], snapshot.link_room[back][t])
            cost -= weights.table * (room[route.remote] - rules) / PEAK
            cost -= weights.link * (free_bits - bits) / 1e9
            tables[route.remote] -= rules
            links[there] -= bits
            links[back] -= bits
        if min(*tables.values(), *links.values()) < 0:
            return None
    return cost


@pytest.mark.parametrize("seed", range(25))
def test_rs_alloc_finds_the_cheapest_schedules_that_fit(seed):
    rng = random.Random(seed)
    neighbours = {"a": "xy", "b": rng.choice(["ax", "y"]), "x": "", "y": ""}
    routes = {n: tuple(Route((n, m), (1,)) for m in near) for n, near in neighbours.items()}
    switches = {
        name: SwitchOutlook(name, 100, tuple(rng.randint(40, 90) for _ in SLOTS), routes[name])
        for name in neighbours
    }
    pairs = itertools.permutations(neighbours, 2)
    link_room = {pair: tuple(rng.randint(30, 130) * 10**6 for _ in SLOTS) for pair in pairs}
    snapshot = Snapshot(switches, link_room, PEAK)
    owners = rng.choice(["aa", "ab", "aab"])
    jobs = [random_template(rng, owner, n, routes[owner]) for n, owner in enumerate(owners)]
    weights = Weights(rng.randint(0, 3), rng.randint(0, 3), rng.randint(0, 8))
    every = [itertools.product([None, *routes[owner]], repeat=3) for owner in owners]
    costs = [allocation_cost(snapshot, jobs, each, weights) for each in itertools.product(*every)]

    schedules = RsAlloc(weights, Solver(10)).allocate(snapshot, jobs)

    best = min(cost for cost in costs if cost is not None)
    assert allocation_cost(snapshot, jobs, schedules, weights) == pytest.approx(best, abs=1e-6)
