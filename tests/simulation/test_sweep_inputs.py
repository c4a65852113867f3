"""A sweep's rows hold for its scenarios and planners as they are now."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from p4delegate.settings import PlanningSettings
from p4delegate_testbed.simulation.reporting.results import read_results
from p4delegate_testbed.simulation.simulator import Method
from p4delegate_testbed.simulation.sweep import Run, sweep

TOPOLOGY = {
    "hosts": {f"h{n}": {"ip": f"10.0.0.{n}", "mac": f"08:00:00:00:00:0{n}"} for n in (1, 2)},
    "switches": {"s1": {}, "s2": {}},
    "links": [["h1", "s1-p1"], ["h2", "s1-p2"], ["s1-p3", "s2-p1"]],
}
PLANNER = """
from p4delegate.planning import Plan

class Idle:
    def __init__(self, settings):
        pass

    def plan(self, snapshot):
        return Plan()

def never_called():
    import helper
"""


def write_flows(folder, count):
    lines = ["start_s,end_s,src,dst,bits_per_s", *["0,3,h1,h2,1000"] * count]
    (folder / "flows.csv").write_text("\n".join(lines) + "\n")


@pytest.fixture
def folder(tmp_path):
    """A scenario of five flows, with a planner, a module that it imports and a file of weights."""
    (tmp_path / "topology.json").write_text(json.dumps(TOPOLOGY))
    write_flows(tmp_path, 5)
    (tmp_path / "planner.py").write_text(PLANNER)
    (tmp_path / "helper.py").write_text("")
    (tmp_path / "weights.txt").write_text("1")
    return tmp_path


def run_sweep(folder, *capacities):
    """Returns the capacities that it had to simulate."""
    settings = PlanningSettings(
        planner=f"{folder}/planner.py:Idle",
        planner_settings={"weights": str(folder / "weights.txt")},
    )
    runs = [Run(str(folder), Method(settings), str(each)) for each in capacities]
    simulated = []

    class Recording(ThreadPoolExecutor):
        def submit(self, function, run):
            simulated.append(int(run.size))
            return super().submit(function, run)

    with Recording(1) as executor:
        sweep(runs, folder / "sweep.csv", executor, lambda _: None)
    return simulated


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("name", ["planner.py", "helper.py", "weights.txt", "topology.json"])
def test_a_run_is_repeated_only_after_one_of_its_files_has_changed(folder, name):
    run_sweep(folder, 20)
    assert run_sweep(folder, 20) == []

    (folder / name).write_text((folder / name).read_text() + "\n")

    assert run_sweep(folder, 20) == [20]
    assert len(rows(folder / "sweep.csv")) == 1


def test_all_rows_of_a_changed_scenario_move_to_a_file_of_their_own(folder):
    run_sweep(folder, 20, 30)
    before = rows(folder / "sweep.csv")
    write_flows(folder, 8)

    run_sweep(folder, 20)

    assert [row["peak_rules"] for row in rows(folder / "sweep.csv")] == ["8"]
    assert rows(folder / "sweep.outdated.csv") == before


def test_a_file_without_fingerprints_is_still_reported_on_and_is_swept_afresh(folder):
    run_sweep(folder, 20)
    path = folder / "sweep.csv"
    lines = path.read_text().splitlines()
    path.write_text("".join(line.rpartition(",")[0] + "\n" for line in lines))

    assert read_results([path])[0].median("peak_rules") == 5
    assert run_sweep(folder, 20) == [20]
    assert len(rows(path)) == len(rows(folder / "sweep.outdated.csv")) == 1
