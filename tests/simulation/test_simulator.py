import csv
import dataclasses
import io
import itertools
import math
from collections import Counter

import numpy as np
import pytest

from p4delegate.settings import PLANNERS, PlanningSettings
from p4delegate_testbed.simulation.choices import Accounting, Forecast
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario
from p4delegate_testbed.simulation.simulator import Method, Simulation
from tests.support.live import first_and_long
from tests.support.shared_data import needs_scenarios, scenario_folder
from tools.compile_p4 import ROOT

OWN_PLANNER = f"{ROOT}/examples/first_fit_planner.py:FirstFit"
AS_THE_PAPER = Method(PlanningSettings(planner="paper"), Forecast.ORACLE, Accounting.PAPER)


def logged_run(demand, capacity, method):
    log = io.StringIO()
    metrics = Simulation(demand, capacity, method, log).run().metrics()
    return metrics, list(csv.DictReader(io.StringIO(log.getvalue())))


def test_demand_is_what_counting_flow_by_flow_gives(small):
    scenario, rules, bits = small.scenario, Counter(), Counter()
    for start, end, rate, path in zip(
        scenario.start, scenario.end, scenario.bits_per_s, scenario.path, strict=True
    ):
        for slot in range(math.floor(start), math.floor(end) + 1):
            for switch in scenario.paths[path]:
                rules[switch, slot] += slot < math.floor(end)
            for link in itertools.pairwise(scenario.paths[path]):
                bits[link, slot] += rate * (min(end, slot + 1) - max(start, slot))

    for switch, counts in small.raw.items():
        assert counts.tolist() == [rules[switch, slot] for slot in range(small.slots)]
    for link, loads in small.link_bits.items():
        assert loads.tolist() == pytest.approx(
            [bits[link, s] for s in range(small.slots)], abs=0.01
        )


@pytest.mark.parametrize("forecast", first_and_long(Forecast.TREND, Forecast.ORACLE))
@pytest.mark.parametrize("planner", [*PLANNERS, OWN_PLANNER], ids=[*PLANNERS, "own"])
def test_a_strict_log_keeps_every_table_bounded_and_every_rule_served(small, planner, forecast):
    scenario, capacity = small.scenario, small.capacity_at(55)

    metrics, log = logged_run(small, capacity, Method(PlanningSettings(planner=planner), forecast))

    tables = {name: set() for name in small.raw}
    places, aggregations, refused, away_s = {}, set(), set(), Counter()
    for row in log:
        now, rule = float(row["time_s"]), (row["owner"], int(row["flow"] or -1))
        if row["op"] == "refuse":
            refused.add(rule)
            continue
        entry, table = (*rule, row["template"]), tables[row["switch"]]
        (table.add if row["op"] == "insert" else table.remove)(entry)
        assert len(table) <= capacity
        if row["kind"] == "aggregation":
            aggregations ^= {row["template"]}
            continue
        places[rule] = places.get(rule, set()) ^ {row["template"]}
        if row["op"] == "delete" and now < scenario.end[rule[1]]:
            assert places[rule] & {"", *aggregations}
        if row["kind"] == "remote":
            away_s[rule] += now if row["op"] == "delete" else -now

    wanted = {(s, flow) for flow, path in enumerate(scenario.path) for s in scenario.paths[path]}
    assert places.keys() | refused == wanted
    assert not any(places.values())
    assert metrics.refused_rules == len(refused)
    assert metrics.extra_writes == len(log) - len(refused) - 2 * len(places) > 0
    detoured = sum(seconds * scenario.bits_per_s[flow] for (_, flow), seconds in away_s.items())
    assert metrics.detoured_gbit == pytest.approx(detoured / 1e9, abs=0.001)


def test_a_trend_run_does_not_depend_on_the_future(small):
    scenario, capacity, method = small.scenario, small.capacity_at(40), Method(PlanningSettings())
    now = float(np.quantile(scenario.start, 0.7))
    other_future = dataclasses.replace(
        scenario,
        end=np.where(scenario.end > now, scenario.end + 9, scenario.end),
        bits_per_s=np.where(scenario.start > now - 0.2, 1e7, scenario.bits_per_s),
    )

    logs = [logged_run(Demand(each), capacity, method)[1] for each in (scenario, other_future)]

    ours, theirs = ([row for row in log if float(row["time_s"]) <= now] for log in logs)
    assert ours == theirs
    assert any(row["kind"] == "remote" for row in ours)


def test_leaving_out_rules_far_from_any_overload_changes_no_figure(small):
    capacity = small.capacity_at(30)

    quick = Simulation(small, capacity, AS_THE_PAPER).run().metrics()

    whole = logged_run(small, capacity, AS_THE_PAPER)[0]
    assert dataclasses.astuple(quick)[:15] == pytest.approx(dataclasses.astuple(whole)[:15])
    assert quick.table_overhead > 0


@needs_scenarios
@pytest.mark.parametrize(("capacity", "failure_pct"), [(2185, 0), (1873, 0), (1561, 0.21)])
@pytest.mark.long
def test_the_papers_case_study(capacity, failure_pct):
    demand = Demand(read_scenario(scenario_folder("z136505")))

    metrics = Simulation(demand, capacity, AS_THE_PAPER).run().metrics()

    assert metrics.peak_rules == 3122
    assert metrics.failure_rate_pct == pytest.approx(failure_pct, rel=0.02)
