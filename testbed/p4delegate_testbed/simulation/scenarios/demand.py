"""What a scenario asks of each switch and link, before any delegation.

A *slot* is one period. A rule counts in a slot if it is in the table at the instant the slot ends.
"""

import functools
import ipaddress
import math
from dataclasses import dataclass

import numpy as np

from p4delegate.model.match import KeyLayout
from p4delegate_testbed.simulation.scenarios.scenario import Floats, Ints, Scenario

LAYOUT = KeyLayout(
    [("in_port", 9), ("ipv4_src", 32), ("ipv4_dst", 32), ("l4_src", 16), ("l4_dst", 16)]
)
"""A flow's rule matches all of it. The flow's row number makes its UDP ports."""


@dataclass(frozen=True, slots=True)
class SwitchRules:
    """Those of one switch, in order of their start."""

    flow: Ints
    in_port: Ints
    out_port: Ints


class Demand:
    def __init__(self, scenario: Scenario, period_s: float = 1.0) -> None:
        self.scenario = scenario
        self.period_s = period_s
        self.first_slot = (scenario.start // period_s).astype(np.int64)
        self.end_slot = (scenario.end // period_s).astype(np.int64)
        """The first slot in which a flow's rules no longer count."""
        self.slots = int(self.end_slot.max()) + 1
        self.rules, self._flows_on_link = self._follow_paths()
        self.raw = {name: self.alive(rules.flow) for name, rules in self.rules.items()}
        """Each switch's rules in each slot."""
        self.peak_rules = int(max(counts.max() for counts in self.raw.values()))

    def capacity_at(self, reduction_pct: float) -> int:
        return max(2, math.floor(self.peak_rules * (100 - reduction_pct) / 100))

    def capacities(self, default: int) -> dict[str, int]:
        switches = self.scenario.topology.switches
        return {name: switch.capacity_of("flows") or default for name, switch in switches.items()}

    def alive(self, flows: Ints) -> Ints:
        """How many of these flows count in each slot."""
        come = np.bincount(self.first_slot[flows], minlength=self.slots)
        counts: Ints = (come - np.bincount(self.end_slot[flows], minlength=self.slots)).cumsum()
        return counts

    @functools.cached_property
    def link_bits(self) -> dict[tuple[str, str], Floats]:
        """In each slot, from switch to switch."""
        return {link: self._bits(flows) for link, flows in self._flows_on_link.items()}

    def keys(self, switch: str) -> list[int]:
        """The values that the switch's rules match, in `LAYOUT`."""
        rules, scenario = self.rules[switch], self.scenario
        hosts = scenario.topology.hosts.values()
        addresses = np.array([int(ipaddress.IPv4Address(h.address)) for h in hosts], dtype=object)
        keys = rules.in_port.astype(object) << 32 | addresses[scenario.source[rules.flow]]
        keys = (keys << 32 | addresses[scenario.destination[rules.flow]]) << 32
        return list(keys | rules.flow.astype(object))

    def unavoidable_failure_pct(self, capacity: int) -> float:
        """The share of rule-slots that exceed all the network's tables together."""
        total = np.sum(list(self.raw.values()), axis=0)
        return float(
            100
            * np.maximum(0, total - sum(self.capacities(capacity).values())).sum()
            / max(1, total.sum())
        )

    def _bits(self, flows: Ints) -> Floats:
        rate, period = self.scenario.bits_per_s[flows], self.period_s
        first, end = self.first_slot[flows], self.end_slot[flows]

        def by_slot(slots: Ints, amounts: Floats) -> Floats:
            return np.bincount(slots, amounts, self.slots).astype(np.float64)

        whole = period * (by_slot(first, rate) - by_slot(end, rate)).cumsum()
        before_start = by_slot(first, rate * (self.scenario.start[flows] - first * period))
        last_part = by_slot(end, rate * (self.scenario.end[flows] - end * period))
        bits: Floats = whole - before_start + last_part
        return bits

    def _follow_paths(self) -> tuple[dict[str, SwitchRules], dict[tuple[str, str], Ints]]:
        scenario, graph = self.scenario, self.scenario.topology.graph()
        names = list(scenario.topology.switches)
        numbers = {name: number for number, name in enumerate(names)}

        def port(switch: str, towards: str) -> int:
            return int(graph[switch][towards]["ports"][switch])

        # A row for each switch of each path. -1 stands for the flow's host, and for no next switch.
        steps = np.array(
            [
                (
                    numbers[here],
                    port(here, before) if before else -1,
                    port(here, after) if after else -1,
                    numbers.get(after, -1),
                )
                for path in scenario.paths
                for before, here, after in zip(("", *path), path, (*path[1:], ""), strict=False)
            ]
        )
        lengths = np.array([len(path) for path in scenario.paths])
        order = np.argsort(scenario.start, kind="stable")
        repeats = lengths[scenario.path[order]]
        flow = np.repeat(order, repeats)
        hop = np.arange(len(flow)) - np.repeat(repeats.cumsum() - repeats, repeats)
        switch, in_port, out_port, onward = steps[
            (lengths.cumsum() - lengths)[scenario.path[flow]] + hop
        ].T
        host_ports = np.array(
            [port(next(iter(graph[host])), host) for host in scenario.topology.hosts]
        )
        in_port = np.where(in_port < 0, host_ports[scenario.source[flow]], in_port)
        out_port = np.where(out_port < 0, host_ports[scenario.destination[flow]], out_port)

        by_switch = np.argsort(switch, kind="stable")
        groups = np.split(by_switch, np.bincount(switch, minlength=len(names)).cumsum()[:-1])
        rules, links = {}, {}
        for name, group in zip(names, groups, strict=True):
            rules[name] = SwitchRules(flow[group], in_port[group], out_port[group])
            for neighbour in numbers.keys() & graph[name]:
                links[name, neighbour] = flow[group][onward[group] == numbers[neighbour]]
        return rules, links
