"""Turns a scenario's flows into messages to send, and into the rules that those need."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p4delegate.errors import InputError
from p4delegate_testbed.experiments.choices import Protocol
from p4delegate_testbed.experiments.traffic import SERVER_PORT, STAMP, Flow
from p4delegate_testbed.simulation.scenarios.scenario import Scenario
from p4delegate_testbed.topology.model import Topology

_LARGEST_MESSAGE = 1200  # bytes, so that each is one packet
_FEWEST_MESSAGES = 3  # of a flow: more than the first, which always goes to the application
USUAL_PACKETS_PER_S = 300  # what two cores carry with ease, on either target
_PORTS = range(SERVER_PORT + 1, 1 << 16)


class Hop(NamedTuple):
    switch: str
    in_port: int
    out_port: int


@dataclass(frozen=True, slots=True)
class Load:
    topology: Topology
    protocol: Protocol
    flows: list[Flow]
    hops: list[list[Hop]]
    """Of each flow."""

    @property
    def duration_s(self) -> float:
        return max(flow.end_s for flow in self.flows)


def usual_scale(scenario: Scenario) -> float:
    """The factor on all rates at which one machine can carry the scenario; 1 at most."""
    packets = scenario.bits_per_s @ (scenario.end - scenario.start) / 8 / _LARGEST_MESSAGE
    affordable = USUAL_PACKETS_PER_S * (scenario.end.max() - scenario.start.min())
    return float(f"{min(1, affordable / max(1, packets)):.2g}")


def load_of(scenario: Scenario, protocol: Protocol, scale: float, seed: int) -> Load:
    """It starts with the first flow. The seed shifts each flow's messages in time."""
    topology, rng = scenario.topology.bare(), np.random.default_rng(seed)
    hosts, graph, sent = list(topology.hosts), topology.graph(), Counter[str]()
    load, began = Load(topology, protocol, [], []), scenario.start.min()
    for n in range(len(scenario)):
        source, destination = hosts[scenario.source[n]], hosts[scenario.destination[n]]
        if source == destination:
            raise InputError(f"a flow goes from {source} to itself, and would meet no switch")
        if sent[source] == len(_PORTS):
            raise InputError(
                f"{source} has more flows than ports; choose some with --from and --to"
            )
        start_s, end_s = float(scenario.start[n] - began), float(scenario.end[n] - began)
        octets = scenario.bits_per_s[n] * scale * (end_s - start_s) / 8
        count = max(_FEWEST_MESSAGES, math.ceil(octets / _LARGEST_MESSAGE))
        size, port = max(STAMP.size, int(octets / count)), _PORTS[sent[source]]
        sent[source] += 1
        load.flows.append(
            Flow(source, destination, port, start_s, end_s, count, size, rng.random())
        )
        way = source, *scenario.paths[scenario.path[n]], destination
        load.hops.append(
            [
                Hop(here, *(graph[here][other]["ports"][here] for other in (before, after)))
                for before, here, after in zip(way, way[1:], way[2:], strict=False)
            ]
        )
    return load
