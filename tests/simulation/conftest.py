import pytest

from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.generator import generate
from p4delegate_testbed.simulation.scenarios.parameters import Parameters
from p4delegate_testbed.simulation.scenarios.scenario import write_scenario

SMALL = Parameters(
    seed=4,
    flows=2500,
    switches=5,
    hosts=25,
    inter_switch_ratio=50,
    iat_scale=80,
    hotspots=1,
    hotspot_intensity=4,
    idle_time=2,
    bottlenecks=1,
    bottleneck_duration=8,
    bottleneck_intensity=180,
)


@pytest.fixture(scope="session")
def small():
    return Demand(generate(SMALL))


@pytest.fixture(scope="session")
def small_folder(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenario")
    write_scenario(small.scenario, folder)
    return folder
