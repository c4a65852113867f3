"""The simulator heeds a topology and a planner as the live controller does."""

import csv
import io
import json

import pytest

from p4delegate.settings import PlanningSettings
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.generator import generate
from p4delegate_testbed.simulation.scenarios.parameters import Parameters
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario
from p4delegate_testbed.simulation.simulator import Method, Simulation
from p4delegate_testbed.topology.loading import load_topology
from p4delegate_testbed.topology.software import with_software_switch
from tests.support import live


@pytest.fixture
def holders(tmp_path):
    """40 flows meet on s1, of a star with tables of 10. Gives where their rules were put."""
    rows = [f"{n / 100},5,h{n % 2 + 1},h3,1000" for n in range(40)]
    (tmp_path / "flows.csv").write_text("\n".join(["start_s,end_s,src,dst,bits_per_s", *rows]))

    def simulate(**switches):
        topology = live.star(2).to_json()
        (tmp_path / "topology.json").write_text(
            json.dumps(topology | {"switches": topology["switches"] | switches})
        )
        log, method = io.StringIO(), Method(PlanningSettings())
        Simulation(Demand(read_scenario(tmp_path)), 10, method, log).run()
        writes = csv.DictReader(log.getvalue().splitlines())
        return [(w["switch"], int(w["flow"])) for w in writes if w["op"] == "insert" and w["flow"]]

    return simulate


def test_a_switch_that_may_not_host_gets_no_rule(holders):
    assert {switch for switch, _ in holders(s2={"may_host": False})} == {"s1", "s3"}


def test_a_switch_has_its_own_capacity(holders):
    assert len({flow for _, flow in holders()}) < 30
    assert len({flow for _, flow in holders(s3={"capacity": 50})}) == 40


def test_pinned_rules_stay_at_home(holders):
    placed = holders(s1={"pinned": [{"in_port": 1}]})

    assert {switch for switch, flow in placed if flow % 2 == 0} == {"s1"}


def test_flows_on_a_given_topology_take_its_links_and_avoid_its_software_switch():
    abilene = load_topology("abilene")
    parameters = Parameters(flows=300, switches=12, hosts=22, inter_switch_ratio=100)

    scenario = generate(parameters, with_software_switch(abilene))

    assert (
        "Seattle",
        "Denver",
        "KansasCity",
        "Indianapolis",
        "Chicago",
        "NewYork",
    ) in scenario.paths
    assert not any("soft" in path for path in scenario.paths)


def test_a_planner_beside_the_user_gets_its_settings_in_a_testbed(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os\n"
        "from pathlib import Path\n"
        "from p4delegate.planning import Plan\n"
        "class Mine:\n"
        "    def __init__(self, settings):\n"
        "        note = settings.planner_settings\n"
        "        Path(note['folder'], str(os.getpid())).write_text(str(note['spare'] + 1))\n"
        "    def plan(self, snapshot):\n"
        "        return Plan()\n"
    )
    settings = ["--set", f"planner_settings.folder={tmp_path}", "--set", "planner_settings.spare=4"]

    run = live.run_cli(
        "up", "line:1", "--target", "embedded", "--planner", "mine.py:Mine", *settings, cwd=tmp_path
    )
    assert run.returncode == 0, run.stderr
    pid = json.loads((tmp_path / ".p4delegate/testbed.json").read_text())["controller"]["pid"]
    live.run_cli("down", cwd=tmp_path)

    assert (tmp_path / str(pid)).read_text() == "5"
