"""What each part adds on the authors' traces, all with a live controller's knowledge and limits."""

from benchmarks._scenarios import demand_of, has_scenarios, in_parallel, run, table

STEPS = {
    "paper": {"planner": "paper"},
    "paper, 3 hops": {"planner": "paper", "max_hops": 3},
    "admission, 1 hop": {"planner": "none", "max_hops": 1, "use_full_links": False},
    "admission, 3 hops": {"planner": "none", "use_full_links": False},
    "admission, full links": {"planner": "none"},
    "joint": {},
}


def compare(name, capacity):
    return "\n".join(
        f"{name}, tables of {capacity}, {step}: {metrics.refused_rules} refused,"
        f" {metrics.writes_per_rule} writes a rule, {metrics.link_overhead_mbps} Mbit/s,"
        f" period {metrics.plan_ms_p50} ms (p99 {metrics.plan_ms_p99})"
        for step, settings in STEPS.items()
        for metrics in [run(name, capacity, **settings)]
    )


def near_the_limit(limit):
    return compare(limit["scenario"], int(limit["smallest_any_hops"]) * 103 // 100)


def mild_pressure(reference):
    name = reference["scenario"]
    ours = compare(name, demand_of(name).capacity_at(20))
    return f"{ours}\n{name}, fdeval: {reference['link_overhead_mbps']} Mbit/s"


def main():
    if has_scenarios():
        print("tables 3 % above the smallest possible")
        in_parallel(near_the_limit, table("limits.csv"))
        print("20 % reduction")
        in_parallel(
            mild_pressure, [r for r in table("reference.csv") if r["reduction_pct"] == "20"]
        )
