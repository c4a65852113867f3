"""The joint planner on the authors' traces, against admission alone and against `paper`."""

from benchmarks._scenarios import demand_of, has_scenarios, in_parallel, run, table


def describe(name, planner, metrics):
    return (
        f"{name} {planner:5} tables {metrics.capacity}: {metrics.refused_rules} refused,"
        f" {metrics.writes_per_rule} writes a rule, {metrics.link_overhead_mbps} Mbit/s,"
        f" period {metrics.plan_ms_p50} ms (p99 {metrics.plan_ms_p99})"
    )


def near_the_limit(limit):
    name, capacity = limit["scenario"], int(limit["smallest_any_hops"]) * 105 // 100
    hops = {"joint": 4, "none": 4, "paper": 1}
    runs = {p: run(name, capacity, planner=p, max_hops=hops[p]) for p in hops}
    return "\n".join(describe(name, planner, metrics) for planner, metrics in runs.items())


def mild_pressure(reference):
    name = reference["scenario"]
    runs = {
        p: run(name, demand_of(name).capacity_at(20), planner=p) for p in ("joint", "none", "paper")
    }
    theirs = float(reference["link_overhead_mbps"])
    return "\n".join(
        f"{describe(name, planner, metrics)};"
        f" {metrics.link_overhead_mbps / theirs:.2f} of fdeval's traffic"
        for planner, metrics in runs.items()
    )


def main():
    if has_scenarios():
        print("tables 5 % above the smallest possible")
        in_parallel(near_the_limit, table("limits.csv"))
        print("20 % reduction")
        in_parallel(
            mild_pressure, [r for r in table("reference.csv") if r["reduction_pct"] == "20"]
        )
