"""The paper's Algorithm 2, as its authors' simulator fdeval carries it out."""

import functools

import networkx as nx
import numpy as np

from p4delegate.errors import InputError
from p4delegate_testbed.simulation.scenarios.flow_sizes import sample_bits, sending_times_and_rates
from p4delegate_testbed.simulation.scenarios.parameters import Parameters
from p4delegate_testbed.simulation.scenarios.scenario import Floats, Ints, Scenario
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.shapes import from_graph

_GAP_SHAPE, _GAP_SCALE_S = 0.4754, 0.01373
_CENTRE_S = 200
_EARLIEST_START_S = 10
_SHORT_BOTTLENECK_S = 4  # one this short has no noise
_BOTTLENECK_NOISE = 0.125


def generate(parameters: Parameters, topology: Topology | None = None) -> Scenario:
    """The parameters must count a given topology's switches and hosts."""
    rng = np.random.default_rng(parameters.seed)
    if topology is None:
        topology, graph = _drawn_network(rng, parameters)
    elif not nx.is_connected(graph := topology.traffic_graph()):
        raise InputError("the topology falls into parts, between which no flow could go")
    names = list(topology.switches)
    homes = np.array([names.index(home) for home in topology.homes.values()])
    sending_s, rate = sending_times_and_rates(sample_bits(rng, parameters.flows))
    start = _arrivals(rng, parameters, float(sending_s.max()) + parameters.idle_time)
    end = start + sending_s + parameters.idle_time + 1
    source, destination = _end_points(rng, parameters, homes)

    pairs, path = np.unique(homes[source] * len(names) + homes[destination], return_inverse=True)
    from_switch = functools.cache(functools.partial(nx.single_source_shortest_path, graph))
    ends = (divmod(pair, len(names)) for pair in pairs.tolist())
    paths = [tuple(from_switch(names[a])[names[b]]) for a, b in ends]
    rate = np.floor(rate * parameters.traffic_scale / 100)
    return Scenario(topology, start.round(3), end.round(3), rate, source, destination, path, paths)


def _drawn_network(
    rng: np.random.Generator, parameters: Parameters
) -> "tuple[Topology, nx.Graph[str]]":
    drawn = nx.empty_graph(1)
    if parameters.switches > 1:
        drawn = nx.barabasi_albert_graph(
            parameters.switches, parameters.attachment, parameters.seed
        )
    homes = _place_hosts(rng, parameters).tolist()
    graph = nx.relabel_nodes(drawn, lambda node: f"s{node}")
    return from_graph(graph, {f"h{n}": f"s{home}" for n, home in enumerate(homes)}), graph


def _place_hosts(rng: np.random.Generator, parameters: Parameters) -> Ints:
    return rng.integers(parameters.switches, size=parameters.hosts)


def _arrivals(rng: np.random.Generator, parameters: Parameters, longest_s: float) -> Floats:
    gaps = rng.gamma(_GAP_SHAPE, _GAP_SCALE_S, parameters.flows)
    if parameters.iat_scale > 1:
        gaps *= parameters.iat_scale / (gaps.sum() + longest_s)
    first = _CENTRE_S - (gaps.sum() + longest_s) / 2
    first = first if first >= 0 else _EARLIEST_START_S
    last = int(first + gaps.sum())

    # How much faster than usual flows arrive in each second. Overlapping bottlenecks multiply.
    duration = parameters.bottleneck_duration
    speed = np.ones(last + duration + 2)
    for begin in rng.integers(int(first), last + 1, parameters.bottlenecks).tolist():
        noise = rng.normal(1, _BOTTLENECK_NOISE * (duration > _SHORT_BOTTLENECK_S), duration)
        speed[begin : begin + duration] *= (noise * parameters.bottleneck_intensity / 100).round(2)
    # Dividing the gaps by that is the same as reading a clock that runs at that speed.
    clock = np.concatenate([[0], speed.cumsum()])
    seconds = np.arange(len(clock))
    readings = np.interp(first, seconds, clock) + gaps.cumsum()
    beyond = np.maximum(0, readings - clock[-1])
    arrivals: Floats = np.interp(readings, clock, seconds) + beyond
    return arrivals


def _end_points(rng: np.random.Generator, parameters: Parameters, homes: Ints) -> tuple[Ints, Ints]:
    """Load is even over switches, not over hosts, except that hotspots send more."""
    count, switches = parameters.flows, parameters.switches
    population = np.bincount(homes, minlength=switches)
    inhabited, crowded = np.flatnonzero(population > 0), np.flatnonzero(population > 1)
    crosses = rng.random(count) < parameters.inter_switch_ratio / 100
    if len(inhabited) < 2 or len(crowded) == 0:
        crosses[:] = len(crowded) == 0

    is_hot = np.zeros(switches, dtype=bool)
    is_hot[rng.choice(switches, parameters.hotspots, replace=False)] = True
    first = np.zeros(count, dtype=np.int64)
    retries = np.full(count, parameters.hotspot_intensity if parameters.hotspots else 0)
    pending = np.arange(count)
    while len(pending):
        first[pending] = rng.integers(switches, size=len(pending))
        tries_again = ~is_hot[first[pending]] & (retries[pending] > 0)
        retries[pending] -= tries_again
        pending = pending[tries_again | (population[first[pending]] < 2 - crosses[pending])]

    others = rng.integers(1, max(2, len(inhabited)), count)
    last = np.where(
        crosses, inhabited[(np.searchsorted(inhabited, first) + others) % len(inhabited)], first
    )
    sender = rng.integers(population[first])
    offset = rng.integers(1 - crosses, population[last])  # on one switch, another host
    receiver = (sender + offset) % population[last]
    by_switch, begins = np.argsort(homes, kind="stable"), population.cumsum() - population
    return by_switch[begins[first] + sender], by_switch[begins[last] + receiver]
