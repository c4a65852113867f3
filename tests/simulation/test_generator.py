import numpy as np
import pytest
from scipy import stats

from p4delegate_testbed.simulation.scenarios.flow_sizes import sending_times_and_rates
from p4delegate_testbed.simulation.scenarios.generator import generate
from p4delegate_testbed.simulation.scenarios.parameters import Parameters, draw
from p4delegate_testbed.simulation.scenarios.scenario import read_scenario, write_scenario


def test_a_scenario_is_repeatable_and_reads_back_as_written(small, small_folder, tmp_path):
    again = read_scenario(small_folder)
    write_scenario(again, tmp_path)

    assert (tmp_path / "flows.csv.gz").read_bytes() == (small_folder / "flows.csv.gz").read_bytes()
    assert again.topology == small.scenario.topology
    assert (again.end == small.scenario.end).all()
    assert (generate(Parameters(seed=1)).end == generate(Parameters(seed=1)).end).all()
    assert (generate(Parameters(seed=1)).end != generate(Parameters(seed=2)).end).any()


def test_the_number_of_the_papers_case_study_gives_its_size():
    parameters, _ = draw(136505)

    assert (parameters.switches, parameters.flows) == (13, 83_758)


def test_rates_follow_fdevals_ladder():
    seconds, rates = sending_times_and_rates(np.array([5e3, 6e4, 3e5]))

    assert rates.tolist() == [10_000, 40_000, 116_568]
    assert seconds == pytest.approx([0.5, 1.5, 2.5736], abs=1e-4)


def test_gaps_are_gamma_distributed_and_lifetimes_bounded():
    scenario = generate(Parameters(flows=20_000, iat_scale=20_000, idle_time=3))

    gaps, lifetimes = np.diff(scenario.start), scenario.end - scenario.start

    assert stats.kstest(gaps / gaps.mean(), "gamma", (0.4754, 0, 1 / 0.4754)).statistic < 0.03
    assert 4 < lifetimes.min() < lifetimes.max() <= 39.001


def test_a_bottleneck_raises_the_arrival_rate_by_its_intensity():
    shape = {"bottlenecks": 1, "bottleneck_duration": 4, "bottleneck_intensity": 300}
    per_second = np.bincount(generate(Parameters(flows=200_000, **shape)).start.astype(int))

    busiest = np.sort(per_second)[-4:].mean()

    assert busiest / np.median(per_second[per_second > 0]) == pytest.approx(3, rel=0.1)


def test_end_points_follow_the_inter_switch_ratio_and_the_hotspots():
    shape = {"switches": 5, "hosts": 100, "hotspots": 1, "hotspot_intensity": 3}
    scenario = generate(Parameters(flows=50_000, inter_switch_ratio=30, **shape))

    paths = [scenario.paths[index] for index in scenario.path]

    assert (scenario.source != scenario.destination).all()
    assert np.mean([len(path) > 1 for path in paths]) == pytest.approx(0.3, abs=0.01)
    _, sources = np.unique([path[0] for path in paths], return_counts=True)
    assert sources.max() / len(paths) == pytest.approx(1 - 0.8**4, abs=0.01)
