import csv
import functools
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from p4delegate.settings import PlanningSettings
from p4delegate_testbed.simulation.choices import Accounting, Forecast
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario
from p4delegate_testbed.simulation.simulator import Method, Simulation

FOLDER = os.environ.get("P4DELEGATE_SCENARIOS")


def has_scenarios():
    if not FOLDER:
        print("skipped: P4DELEGATE_SCENARIOS is not set")
    return bool(FOLDER)


def table(name):
    return list(csv.DictReader((Path(FOLDER) / name).read_text().splitlines()))


@functools.cache
def demand_of(name):
    return Demand(read_scenario(Path(FOLDER) / name))


def run(scenario, capacity, forecast="trend", accounting="strict", **settings):
    demand = demand_of(scenario) if isinstance(scenario, str) else scenario
    method = Method(PlanningSettings(**settings), Forecast(forecast), Accounting(accounting))
    return Simulation(demand, capacity, method).run().metrics()


def in_parallel(work, items):
    with ProcessPoolExecutor() as pool:
        for text in pool.map(work, items):
            print(text, flush=True)
