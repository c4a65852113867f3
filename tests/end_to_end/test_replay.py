import json

import pytest

from p4delegate.settings import PlanningSettings
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.generator import generate
from p4delegate_testbed.simulation.scenarios.parameters import Parameters
from p4delegate_testbed.simulation.scenarios.scenario import write_scenario
from p4delegate_testbed.simulation.simulator import Method, Simulation
from tests.support import small
from tests.support.live import run_cli

SHAPE = {"switches": 3, "hosts": 9, "hotspots": 1, "hotspot_intensity": 3, "inter_switch_ratio": 40}


@pytest.mark.long
def test_a_live_replay_agrees_with_the_strict_simulation(target, tmp_path):
    """Within 2 % of the rules on refusals, and within two entries on each table's peak."""
    scenario = generate(Parameters(seed=2, flows=2000, iat_scale=60, **SHAPE))
    first = round(scenario.start.min()) + 3
    window = Demand(scenario.window(first, first + 10))
    write_scenario(scenario, tmp_path)
    capacity = window.capacity_at(42)
    simulated = Simulation(window, capacity, Method(PlanningSettings())).run()

    arguments = [
        "--capacity",
        capacity,
        "--from",
        first,
        "--to",
        first + 10,
        "--speed",
        2,
        "--json",
    ]
    result = run_cli("replay", tmp_path, *arguments, "--target", target, "--dir", tmp_path / "up")

    live = json.loads(result.stdout)
    peaks = {name: use.peak for name, use in simulated.tables.items()}
    print(live, len(simulated.refused_flows), peaks)
    assert live["packets_unchanged"] == live["packets_sent"] >= 80
    assert len(simulated.refused_flows) > 0.02 * live["rules"]
    assert live["refused_rules"] == pytest.approx(
        len(simulated.refused_flows), abs=0.02 * live["rules"]
    )
    assert live["peak_table_use"] == pytest.approx(peaks, abs=2)


@pytest.mark.long
def test_a_replay_on_another_program_names_the_cause(start, tmp_path):
    scenario = generate(Parameters(seed=2, flows=200, iat_scale=60, **SHAPE))
    write_scenario(scenario, tmp_path)
    testbed = start(scenario.topology)
    with testbed.client("s1") as client:
        client.set_pipeline(small.program("decap"))

    result = run_cli("replay", tmp_path, "--dir", testbed.directory)

    assert result.returncode == 2
    assert "runs a program of its own" in result.stderr
