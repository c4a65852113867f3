"""What each of placement's prices and margins is worth: some work with it, and without it.

CHOSEN= picks the constants whose names contain one of some words.
"""

import functools
import os
import random
from itertools import pairwise
from unittest import mock

from benchmarks._rule_orders import FOLDER, in_order, rule_set
from benchmarks._scenarios import demand_of, has_scenarios, run
from benchmarks.orders import Pool, variants
from p4delegate.core.events import Refusal, Update
from p4delegate.model.rule import Action
from p4delegate.model.writes import Op, Write
from tests.support.model_network import TABLE, ModelNetwork, fabric_of

NEVER = 1 << 30


def load(name, order, share=0.91):
    """Once that has settled, a few rules are replaced. Then the tables fill on to 98 %."""
    rules = rule_set(name, 30_000)
    pool, ordered = Pool.filled_to(share, rules), in_order(rules.rules, order)
    pool.write(Op.INSERT, ordered)
    figures = {"detours at first": pool.detours(), "writes at first": pool.writes / len(ordered)}
    pool.settle()
    figures |= {"detours": pool.detours(), "writes a rule": pool.writes / len(ordered)}
    for op in Op.DELETE, Op.INSERT:
        pool.write(op, ordered[::30])
    pool.settle()
    figures["after the replacement"] = pool.writes / len(ordered)
    pool.write(Op.INSERT, list(variants(ordered))[: pool.slots * 98 // 100 - len(ordered)])
    figures |= {"at 98 %": pool.writes / len(ordered), "refused": pool.refused}
    return figures | {"share of inserts that move rules": pool.moving_share()}


def wide_star():
    rules = rule_set("IPv6 prefixes", 31 * 100 * 98 // 100)
    pool = Pool(rules, 100, neighbours=30)
    pool.write(Op.INSERT, in_order(rules.rules, "shuffled"))
    return {"detours": pool.detours(), "refused": pool.refused}


def crowded_ring():
    """Three of eight switches get flows until all tables are full."""
    names, rng = [f"s{n}" for n in range(8)], random.Random(0)
    core = ModelNetwork(fabric_of(dict.fromkeys(names, 400), [*pairwise([*names, "s0"])])).core
    writes = rules = 0
    for match, priority in rule_set("exact flows", 3300).rules:
        owner = rng.choice(["s0", "s0", "s1", "s3"])
        outcome = core.write(TABLE, owner, [Update(Op.INSERT, match, priority, Action(1))])
        writes += sum(isinstance(step, Write) for step in outcome.steps)
        rules += not isinstance(outcome.results[0], Refusal)
    return {"rules": rules, "pages": len([*core.view.delegations()]), "writes": writes / rules}


def trace(name):
    return {"Mbit/s": run(name, demand_of(name).capacity_at(30), planner="none").link_overhead_mbps}


ACL2, IPC2 = "acl2_1k.classbench", "ipc2_1k.classbench"
TRIALS = {
    "core.moving.ways._OPENING": (0, trace, "z12099"),
    "core.moving.ways._ELEPHANT": (NEVER, trace, "z12099"),
    "core.moving.ways._OWN_RULES": (0, crowded_ring),
    "core.moving.ways._SCRAPS": (0, crowded_ring),
    "core.moving.ways._ROOMY": (NEVER, crowded_ring),
    "core.moving.ways._BACK": (0, load, "ipc1_10k.classbench", "shuffled"),
    "core.moving.ways._LAYER": (0, load, ACL2, "shuffled"),
    "core.moving.ways._FURTHER_DETOUR": (0, wide_star),
    "core.moving.stripes._SMALLEST": (NEVER, load, "bgp_2015.prefixes.gz", "by address"),
    "core.moving.migration._MOST_OVERHEAD": (NEVER, load, IPC2, "shuffled", 0.6),
    "core.moving.migration._BRIM": (0, load, ACL2, "shuffled"),
    "core.state.placement._CHUNKS_PER_TABLE": (NEVER, load, ACL2, "shuffled"),
    "planning.layout._LUCK": (1, load, "acl4_1k.classbench", "shuffled"),
    "planning.layout._WORTH_MOVING": (0, load, "ipc1_1k.classbench", "shuffled"),
    "planning.layout._KEPT_FREE": (0, load, ACL2, "shuffled"),
}
"""Each constant, the value that switches it off, and the work."""


def main():
    if not FOLDER:
        print("skipped: P4DELEGATE_RULESETS is not set")
    if not (FOLDER and has_scenarios()):
        return
    words = os.environ.get("CHOSEN", "").split(",")
    as_it_is = functools.cache(lambda work, *arguments: work(*arguments))
    for constant, (off, work, *arguments) in TRIALS.items():
        if any(word in constant for word in words):
            ours = as_it_is(work, *arguments)
            with mock.patch(f"p4delegate.{constant}", off):
                without = work(*arguments)
            changes = [f"{k} {ours[k]:.4g} to {v:.4g}" for k, v in without.items() if v != ours[k]]
            print(f"{constant}, {work.__name__}{arguments}: {'; '.join(changes)}", flush=True)
