"""Random scenarios like those of the paper's data set Z5000."""

from dataclasses import dataclass
from itertools import count

from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.generator import generate
from p4delegate_testbed.simulation.scenarios.parameters import Parameters, draw

_DRAWS_PER_SEED = 1000  # about one draw in five passes


@dataclass(frozen=True, slots=True)
class Sample:
    parameters: Parameters
    reduction_pct: int
    demand: Demand


def random_scenario(seed: int) -> Sample:
    """The first of the seed's draws that passes the filters."""
    draws = map(draw, count(seed * _DRAWS_PER_SEED))
    samples = (Sample(each, reduction, Demand(generate(each))) for each, reduction in draws)
    return next(filter(passes_filters, samples))


def passes_filters(sample: Sample) -> bool:
    """Z5000's, but for its limit on preprocessing time."""
    demand = sample.demand
    if not 1000 <= demand.capacity_at(sample.reduction_pct) <= 3000 or demand.peak_rules > 6000:
        return False
    busy_s = demand.scenario.end.max() - demand.scenario.start.min()
    link_load = (
        sum(bits.sum() for bits in demand.link_bits.values()) / len(demand.link_bits) / busy_s
    )
    return max(len(rules.flow) for rules in demand.rules.values()) <= 200_000 and link_load <= 1e9
