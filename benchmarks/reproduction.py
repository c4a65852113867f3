"""The paper's planners and generator, against traces and results from the authors' own code.

P4DELEGATE_SCENARIOS names a folder with `reference.csv`, `limits.csv`, and scenarios that are
called z and their number in fdeval.
"""

import numpy as np
from scipy import stats

from benchmarks._scenarios import demand_of, has_scenarios, in_parallel, run, table
from p4delegate_testbed.simulation.scenarios.generator import generate
from p4delegate_testbed.simulation.scenarios.parameters import draw

AS_THE_PAPER = {"forecast": "oracle", "accounting": "paper"}
FIGURES = "failure_rate_pct", "table_overhead", "link_overhead_mbps", "control_overhead"


def compare_planners(limit):
    name, lines = limit["scenario"], []
    reduction = int(limit["paper_zero_failure_pct"]) - 3
    metrics = run(name, demand_of(name).capacity_at(reduction), planner="paper", **AS_THE_PAPER)
    lines.append(f"{name} paper at {reduction} %: failure {metrics.failure_rate_pct}")
    wanted = {
        ("copyfirst", "30"): "paper",
        ("copyfirst", "50"): "paper",
        ("greedy", "30"): "greedy",
    }
    for row in table("reference.csv"):
        if row["scenario"] == name and (
            planner := wanted.get((row["algorithm"], row["reduction_pct"]))
        ):
            metrics = run(name, int(row["capacity"]), planner=planner, **AS_THE_PAPER)
            pairs = ", ".join(f"{getattr(metrics, figure):g} ({row[figure]})" for figure in FIGURES)
            lines.append(f"{name} {planner} at {row['reduction_pct']} %: {pairs}")
    return "\n".join(lines)


def calm_gaps(scenario):
    """Those of the calmest tenth of the trace, since bottlenecks fall at random times."""
    gaps = np.diff(scenario.start)
    blocks = gaps[: len(gaps) // 200 * 200].reshape(-1, 200)
    return blocks[blocks.sum(axis=1).argsort()[-len(blocks) // 10 :]].ravel().round(3)


def compare_generators(name):
    theirs, ours = demand_of(name).scenario, generate(draw(int(name[1:]))[0])
    features = {
        "lifetime": lambda scenario: (scenario.end - scenario.start).round(2),
        "rate": lambda scenario: np.log(scenario.bits_per_s).round(2),
        "gap": calm_gaps,
    }
    distances = (
        f"{k} {stats.ks_2samp(f(ours), f(theirs)).statistic:.3f}" for k, f in features.items()
    )
    return f"{name}: Kolmogorov-Smirnov distance of {', '.join(distances)}"


def main():
    if has_scenarios():
        limits = table("limits.csv")
        print(*(compare_generators(limit["scenario"]) for limit in limits), sep="\n")
        print(f"ours (fdeval's): {', '.join(FIGURES)}")
        in_parallel(compare_planners, limits)
