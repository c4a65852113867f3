"""200 generated scenarios, under `joint` and under the paper's algorithm.

The runs go to docs/sweep.csv, and those that are there already are not repeated.
"""

import shutil
import tempfile
from pathlib import Path

from p4delegate.settings import PlanningSettings
from p4delegate_testbed.simulation.choices import Accounting, Forecast
from p4delegate_testbed.simulation.reporting.report import summary, write_report
from p4delegate_testbed.simulation.reporting.results import read_results
from p4delegate_testbed.simulation.simulator import Method
from p4delegate_testbed.simulation.sweep import DRAWN, Run, executor_for, sweep

DOCS = Path(__file__).parents[1] / "docs"
SCENARIOS = 200
AS_IN_THE_PAPER = Forecast.ORACLE, Accounting.PAPER
METHODS = [
    Method(PlanningSettings(planner="joint")),
    Method(PlanningSettings(planner="paper"), *AS_IN_THE_PAPER),
]


def main():
    runs = [Run(f"random:{n}", method, DRAWN) for n in range(SCENARIOS) for method in METHODS]
    with executor_for(None, None) as executor:
        sweep(runs, DOCS / "sweep.csv", executor, lambda _: None)
    results = read_results([DOCS / "sweep.csv"])
    for row in summary(results):
        print(" | ".join(row))
    with tempfile.TemporaryDirectory() as folder:
        write_report(results, Path(folder), None)
        shutil.copy(Path(folder) / "failure-rate.png", DOCS)
