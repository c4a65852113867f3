"""Every kind of rule set in four orders, in the core: capacity, detours, writes and the worst step.

SETS= chooses the sets whose names contain one of some words, PARTS= among the parts, and ORDERS=
among the orders.
"""

import gc
import math
import os
import random
import statistics
import time

from benchmarks._rule_orders import ORDERS, in_order, names, rule_set
from p4delegate.core.events import Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import Op, count_entries
from tests.support.model_network import TABLE, ModelNetwork, star

SETS = (os.environ.get("SETS") or "").split(",")
PARTS = (os.environ.get("PARTS") or "settle,brim,grow,churn,wide,fill").split(",")
CHOSEN = [each for each in ORDERS if each in os.environ.get("ORDERS", each)]
PACKETS = 4000
BATCH = 100
GROWING_PERIODS = 100
REPLACEMENTS = 3
WIDE_TABLES = 31
WIDE_CAPACITY = 200


class Pool(ModelNetwork):
    """A star around s1, whose writes are counted and timed, and reach no model switch."""

    def __init__(self, rules, capacity, neighbours=4):
        super().__init__(star(capacity, neighbours), kind=rules.kind, width=rules.width)
        self.refused = 0
        self.worst_ms = 0
        self._width = rules.width
        for event in "write", "converge", "follow", "end_grace", "tend":
            setattr(self.core, event, self._timed(getattr(self.core, event)))

    def carry_out(self, outcome):
        self.writes += count_entries(outcome.steps)

    def apply(self, op, rules):
        for start in range(0, len(rules), BATCH):
            updates = [Update(op, *rule, Action(1)) for rule in rules[start : start + BATCH]]
            outcome = self.core.write(TABLE, "s1", updates)
            self.carry_out(outcome)
            self.refused += len(updates) - sum(isinstance(r, Rule) for r in outcome.results)

    def detours(self):
        """Returns the mean over packets that are drawn from within the rules."""
        rng = random.Random(1)
        rules = sorted((rule.match, rule.priority) for rule in self.view.rules(TABLE, "s1"))
        keys = [match.draw_key(self._width, rng) for match, _ in rng.choices(rules, k=PACKETS)]
        return statistics.mean(len(self.view.detours_of(TABLE, "s1", key)) for key in keys)

    def settled_figures(self):
        count = self.view.count(TABLE, "s1")
        figures = {"refused": self.refused, "writes at first": self.writes / count}
        figures["detours at first"] = self.detours()
        self.settle()
        figures |= {"writes": self.writes / count, "detours": self.detours()}
        return figures | {"worst ms": self.worst_ms}

    def _timed(self, event):
        def timed(*arguments):
            began = time.thread_time()
            result = event(*arguments)
            self.worst_ms = max(self.worst_ms, 1000 * (time.thread_time() - began))
            return result

        return timed


def capacity_for(count, share):
    return math.ceil(count / 5 / share)


def settle(rules, ordered, share=0.91):
    """Loads five tables to 91 % in one go."""
    pool = Pool(rules, capacity_for(len(ordered), share))
    pool.apply(Op.INSERT, ordered)
    return pool.settled_figures()


def brim(rules, ordered):
    """Loads them to 98 %."""
    return settle(rules, ordered, 0.98)


def grow(rules, ordered):
    """Loads them to 91 % over a hundred periods."""
    pool = Pool(rules, capacity_for(len(ordered), 0.91))
    count = math.ceil(len(ordered) / GROWING_PERIODS)
    for start in range(0, len(ordered), count):
        pool.apply(Op.INSERT, ordered[start : start + count])
        pool.end_period()
    return pool.settled_figures()


def churn(rules, ordered):
    """Keeps nine tenths of the set in force. The oldest rules make way for the longest absent."""
    count = len(ordered) * 9 // 10
    step = count // 20
    endless = ordered * (REPLACEMENTS + 2)
    pool = Pool(rules, capacity_for(count, 0.91))
    pool.apply(Op.INSERT, ordered[:count])
    pool.settle()
    before = pool.writes
    starts = range(0, REPLACEMENTS * count, step)
    for start in starts:
        pool.apply(Op.DELETE, endless[start : start + step])
        pool.apply(Op.INSERT, endless[start + count : start + count + step])
        pool.end_period()
    per_update = (pool.writes - before) / (2 * step * len(starts))
    figures = pool.settled_figures()
    del figures["writes at first"], figures["writes"]
    return figures | {"writes an update": per_update}


def wide(rules, ordered):
    """Loads 31 tables to 98 %."""
    pool = Pool(rules, WIDE_CAPACITY, WIDE_TABLES - 1)
    pool.apply(Op.INSERT, ordered)
    return pool.settled_figures()


def fill(rules, ordered):
    """Overfills model switches. Then the controller, a remote switch and the home restart."""
    capacity = len(ordered) // 5
    network = ModelNetwork(star(capacity, 4), kind=rules.kind, width=rules.width)
    taken = network.load("s1", ordered, BATCH)
    network.restart()
    for name in "s3", "s1":
        network.fail(name)
        network.driver.converge()
        network.revive(name, is_empty=True)
        network.driver.converge()
    network.check_the_books()
    network.has_had_faults = False  # from here on, a dropped packet is a wrong one
    rng = random.Random(0)
    for match, _ in rng.sample(ordered, 50):
        network.journey("s1", match.draw_key(rules.width, rng))
    return {"slots without a rule": 5 * capacity - taken, "degraded": network.degraded()}


def variants(ordered):
    """Yields further rules that are much like the given ones."""
    known = set(ordered)
    for match, priority in random.Random(0).sample(ordered, len(ordered)):
        other = Match(match.value ^ match.mask & -match.mask, match.mask), priority
        if other not in known:
            known.add(other)
            yield other


def _short(number):
    return f"{number:.2f}" if isinstance(number, float) and number < 10 else f"{number:.0f}"


def trial(part, name):
    is_wide = part == "wide"
    rules = rule_set(name, WIDE_TABLES * WIDE_CAPACITY * 98 // 100) if is_wide else rule_set(name)
    gc.disable()  # as the controller keeps its rules out of collections
    runs = [globals()[part](rules, in_order(rules.rules, order)) for order in CHOSEN]
    gc.enable()
    figures = (" ".join([key, *(_short(run[key]) for run in runs)]) for key in runs[0])
    return f"{name}, {len(rules.rules)} rules: {'; '.join(figures)}"


def main():
    print(f"in the orders {', '.join(CHOSEN)}; a step is a batch of {BATCH} inserts, or a move")
    chosen = [name for name in names() if any(word in name for word in SETS)]
    for part in PARTS:
        print(f"{part}:")
        for name in chosen:
            if part != "wide" or name.endswith((".gz", "prefixes", "flows", "keys")):
                print(f"  {trial(part, name)}", flush=True)
