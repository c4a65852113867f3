"""Every kind of rule set in four orders, in the core: capacity, detours, writes and the worst step.

SETS= chooses the sets whose names contain one of some words, PARTS= among the parts, and ORDERS=
among the orders.
"""

import copy
import gc
import math
import os
import random
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks._rule_orders import ORDERS, in_order, names, rule_set
from p4delegate.core.events import Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op, Write
from p4delegate.planning.layout import plan_layout
from tests.support.model_network import DROPPED, TABLE, ModelNetwork, recovered, star

SETS = (os.environ.get("SETS") or "").split(",")
PARTS = (os.environ.get("PARTS") or "fill,settle,wide,churn").split(",")
CHOSEN = [each for each in ORDERS if each in os.environ.get("ORDERS", each)]
PACKETS, QUIET_PERIODS, REPLACEMENTS = 1000, 4, 10


class Pool:
    """A star around s1, without the model's check after each write."""

    def __init__(self, rules, capacity, neighbours=4):
        self._set, self._star = rules, star(capacity, neighbours)
        self._network = ModelNetwork(self._star, lookup=rules.lookup)
        self.core, self.slots = self._network.core, capacity * (neighbours + 1)
        self.writes = self.refused = self.inserts_with_moves = 0
        self.inserts_s, self.steps_s = [], [0]

    @staticmethod
    def filled_to(share, rules):
        return Pool(rules, math.ceil(len(rules.rules) / 5 / share))

    def write(self, op, rules):
        for rule in rules:
            began = time.thread_time()
            outcome = self.core.write(TABLE, "s1", [Update(op, *rule, Action(len(self.inserts_s)))])
            if op is Op.INSERT:
                self.inserts_s.append(time.thread_time() - began)
                writes = (step for step in outcome.steps if isinstance(step, Write))
                self.inserts_with_moves += any(each.op is Op.DELETE for each in writes)
            self.refused += isinstance(outcome.results[0], Refusal)
            self._count(outcome)

    def end_period(self):
        core = self.core
        core.end_period({})
        self._make(core.follow(TABLE, self._network.planner.plan(core.view.snapshot(TABLE))))
        for problem in core.layout_problems():
            if pages := plan_layout(problem):
                self._make(core.lay_out(problem, pages))
        self._make(core.evacuate())
        self._make(core.settle())

    def settle(self):
        """Gives the periods until nothing moved any more."""
        writes = [self.writes]
        while len(writes) <= QUIET_PERIODS or writes[-1] != writes[-1 - QUIET_PERIODS]:
            assert len(writes) < 200, "it does not settle"
            self.end_period()
            writes.append(self.writes)
        return writes.index(writes[-1])

    def restart(self, name):
        """Of a switch, which comes back empty, or of the controller. Gives what is degraded."""
        view, everyone = self.core.view, set(self._star[1])
        rules = {(TABLE, "s1"): view.rules(TABLE, "s1")}
        kept = [e for each in everyone - {name} for e in view.entries(TABLE, each)]
        recover = partial(recovered, lookup=self._set.lookup)
        if name in everyone:
            recover(self.core, {name}, rules, [], {name})
            suspects = {name} | view.hosts_of_orphans({name})
            recover(self.core, suspects, rules, [e for e in kept if e.switch in suspects])
            self._make(self.core.evacuate())
        else:
            self.core = ModelNetwork(self._star, lookup=self._set.lookup).core
            assert not recover(self.core, everyone, rules, kept)
        return self.core.view.use(TABLE, "s1").degraded

    def detours(self):
        """Of one packet for each of some rules. Each must get the answer of a plain table."""
        rng, network, view = (
            random.Random(0),
            ModelNetwork(self._star, lookup=self._set.lookup),
            self.core.view,
        )
        for name in network.tables:
            network.load(view.entries(TABLE, name))
        rules = view.rules(TABLE, "s1")
        network.oracles["s1"].rules = {(*r.match, r.priority): r.action for r in rules}
        matches = [rule.match for rule in rng.sample(rules, min(PACKETS, len(rules)))]
        keys = [m.value | rng.getrandbits(self._set.width) & ~m.mask for m in matches]
        journeys = [network.journey("s1", key) for key in keys]
        served = [
            j for j in journeys[::20] if j.result != DROPPED or not view.use(TABLE, "s1").degraded
        ]
        assert all(j.result == network.oracles["s1"].look_up(j.key) for j in served)
        return statistics.mean(len(each.layers_taken) for each in journeys)

    def moving_share(self):
        return self.inserts_with_moves / len(self.inserts_s)

    def worst(self):
        return max(*self.inserts_s, *self.steps_s) / statistics.median(self.inserts_s)

    def _make(self, moves):
        for move in moves:
            began = time.thread_time()
            self._count(move.make())
            self.steps_s.append(time.thread_time() - began)

    def _count(self, outcome):
        self.writes += sum(isinstance(step, Write) for step in outcome.steps)


def fill(rules, order):
    """In one go to 98 %, and on until rules are refused."""
    pool, ordered = Pool.filled_to(0.98, rules), in_order(rules.rules, order)
    pool.write(Op.INSERT, ordered)
    refused = pool.refused
    pool.write(Op.INSERT, list(variants(ordered))[: pool.slots // 50 + 10])
    figures = {"refused": refused, "worst": pool.worst()}
    return figures | {"degraded": pool.restart("s3") + pool.restart("s1")}


def settle(rules, order):
    """To 91 %. Once that has settled, everything restarts in turn; or else more rules come."""
    pool, ordered = Pool.filled_to(0.91, rules), in_order(rules.rules, order)
    pool.write(Op.INSERT, ordered)
    figures = {"periods": pool.settle(), "writes": pool.writes / len(ordered)}
    figures |= {"detours": pool.detours()}
    twin = copy.copy(pool)
    twin.restart("the controller")  # which gives it a core of its own
    figures["degraded"] = twin.restart("s3") + twin.restart("s1")
    more = list(variants(ordered))[: pool.slots * 98 // 100 - len(ordered)]
    pool.write(Op.INSERT, more)
    return figures | {"refused": pool.refused, "worst": pool.worst()}


def wide(rules, order):
    """31 tables of 200, to 98 %."""
    pool = Pool(rules, 200, neighbours=30)
    pool.write(Op.INSERT, in_order(rules.rules, order))
    return {"refused": pool.refused, "worst": pool.worst(), "detours": pool.detours()}


def churn(rules, order):
    """Nine tenths of the set are in force. The oldest rule makes way for the longest absent."""
    ordered = in_order(rules.rules, order)
    count = len(ordered) * 9 // 10
    pools = churned, fresh = [Pool(rules, math.ceil(count / 5 / 0.91)) for _ in range(2)]
    churned.write(Op.INSERT, ordered[:count])
    for number in range(REPLACEMENTS * count):
        churned.write(Op.DELETE, [ordered[number % len(ordered)]])
        churned.write(Op.INSERT, [ordered[(number + count) % len(ordered)]])
        if number % (count // 10) == 0:
            churned.end_period()
    refused = churned.refused
    present = {(rule.match, rule.priority) for rule in churned.core.view.rules(TABLE, "s1")}
    fresh.write(Op.INSERT, [rule for rule in ordered if rule in present])
    detours, taken = [], []
    for pool in pools:
        pool.settle()
        detours.append(pool.detours())
        pool.write(Op.INSERT, [rule for rule in ordered if rule not in present])
        taken.append(pool.core.view.use(TABLE, "s1").rules)
    return {
        "refused": refused,
        "detours, times fresh": detours[0] / detours[1],
        "capacity lost": 1 - taken[0] / taken[1],
        "worst": churned.worst(),
    }


def variants(ordered):
    """Further rules that are much like those."""
    known = set(ordered)
    for match, priority in random.Random(0).sample(ordered, len(ordered)):
        other = Match(match.value ^ match.mask & -match.mask, match.mask), priority
        if other not in known:
            known.add(other)
            yield other


def _short(number):
    return f"{number:.3g}" if number < 100 else f"{number:.0f}"


def trial(part, name):
    rules = rule_set(name, 31 * 200 * 98 // 100) if part == "wide" else rule_set(name)
    gc.disable()  # as the controller keeps its rules out of collections
    runs = [globals()[part](rules, order) for order in CHOSEN]
    gc.enable()
    figures = (" ".join([key, *(_short(run[key]) for run in runs)]) for key in runs[0])
    return f"{name}, {len(rules.rules)} rules: {'; '.join(figures)}"


def main():
    print(f"in the orders {', '.join(CHOSEN)}; the worst step is in usual inserts")
    chosen = [name for name in names() if any(word in name for word in SETS)]
    with ProcessPoolExecutor() as workers:
        for part in PARTS:
            print(f"{part}:")
            its = [
                n
                for n in chosen
                if part != "wide" or n.endswith((".gz", "prefixes", "flows", "keys"))
            ]
            for line in workers.map(trial, [part] * len(its), its):
                print(f"  {line}", flush=True)
