"""What each of placement's prices and margins is worth: the same work, with one switched off.

The work is four rule sets in two orders, a star of 31 tables, and two traces. CHOSEN= picks the
constants whose names contain one of some words.
"""

import contextlib
import os
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean
from unittest import mock

from benchmarks._rule_orders import FOLDER, in_order, rule_set
from benchmarks._scenarios import demand_of, has_scenarios, run
from benchmarks.orders import Pool, variants
from p4delegate.model.writes import Op

SETS = "acl2_1k.classbench", "ipc2_1k.classbench", "stanford_bbra.routes", "blocklist"
ORDERS = "shuffled", "lowest first"
TRACES = "z12099", "z1705"
NEUTRAL = {
    "core.moving.ways._OPENING": 0,
    "core.moving.ways._OWN_RULES": 0,
    "core.moving.ways._SCRAPS": 0,
    "core.moving.ways._ROOMY": 1 << 30,
    "core.moving.ways._BACK": 0,
    "core.moving.ways._LAYER": 0,
    "core.moving.ways._FURTHER_DETOUR": 0,
    "core.moving.ways._ELEPHANT": 1 << 30,
    "core.moving.migration._MOST_OVERHEAD": 1,
    "core.moving.migration._BRIM": 0,
    "core.moving.stripes._SMALLEST": 1 << 30,
    "core.state.placement._CHUNKS_PER_TABLE": 1 << 30,
    "planning.layout._LUCK": 1,
    "planning.layout._WORTH_MOVING": 0,
    "planning.layout._KEPT_FREE": 0,
}


def load(name, order):
    """To 91 %; and once that has settled, to 98 %."""
    rules = rule_set(name, 2000)
    pool, ordered = Pool.filled_to(0.91, rules), in_order(rules.rules, order)
    pool.write(Op.INSERT, ordered)
    figures = {"detours at first": pool.detours()}
    pool.settle()
    figures |= {"settled": pool.detours(), "writes a rule": pool.writes / len(ordered)}
    pool.write(Op.INSERT, list(variants(ordered))[: pool.slots * 98 // 100 - len(ordered)])
    return figures | {"refused": pool.refused, "inserts that move rules": pool.moving_share()}


def wide_star(order):
    rules = rule_set("IPv6 prefixes", 31 * 100 * 98 // 100)
    pool = Pool(rules, 100, neighbours=30)
    pool.write(Op.INSERT, in_order(rules.rules, order))
    return {"refused in the star": pool.refused, "its detours": pool.detours()}


def trace(name):
    metrics = run(name, demand_of(name).capacity_at(30), planner="none")
    return {"Mbit/s": metrics.link_overhead_mbps, "their writes": metrics.writes_per_rule}


def without(constant):
    patch = mock.patch(f"p4delegate.{constant}", NEUTRAL[constant]) if constant else None
    with patch or contextlib.nullcontext():
        parts = [
            [load(name, order) for name in SETS for order in ORDERS],
            [wide_star(order) for order in ORDERS],
            [trace(name) for name in TRACES],
        ]
    means = (f"{key} {fmean(each[key] for each in its):.3f}" for its in parts for key in its[0])
    return f"{constant.rpartition('.')[2] or 'as it is'}: {'; '.join(means)}"


def main():
    if not FOLDER:
        print("skipped: P4DELEGATE_RULESETS is not set")
    elif has_scenarios():
        words = os.environ.get("CHOSEN", "").split(",")
        chosen = [name for name in NEUTRAL if any(word in name for word in words)]
        with ProcessPoolExecutor() as workers:
            for line in workers.map(without, ["", *chosen]):
                print(line, flush=True)
