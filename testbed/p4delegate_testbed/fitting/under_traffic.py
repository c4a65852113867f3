"""Lets a dry run settle under steady traffic, and measures what its detours then cost.

Each period, the core is told what switches would tell it: their counters, and a sample of the keys
that took detours. It answers with shortcuts and layouts, as it does live. The run has settled once
a round of periods has hardly changed the detours.
"""

import math
import random
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from p4delegate.core.events import Traffic
from p4delegate.model.fabric import Port, Route
from p4delegate.model.match import Match
from p4delegate.runtime.periods import RULES_PLANNED_PER_S
from p4delegate.runtime.southbound.traffic import SAMPLES_PER_S
from p4delegate_testbed.fitting.demand import Demand, Lookups, Place
from p4delegate_testbed.fitting.detours import DetourCost
from p4delegate_testbed.fitting.dry_run import DryRun
from p4delegate_testbed.fitting.workload import Workload

_PERIODS_A_ROUND = 10  # more than the age from which a rule may have shortcuts
_MOST_ROUNDS = 12  # two minutes of live traffic, by default
_SETTLED = 0.01  # detours a lookup: a round that changes less is the last
_KEYS_A_PERIOD = 600  # for each table; twice as many as a switch samples
_KEYS_A_ROUND = 2000  # they are the same in each round, so their error hardly shows in a change
_KEYS_AT_THE_END = 10_000  # the mean is then right to about 0.005
_FEWEST_PACKETS = 1000  # in a period; slower traffic is played faster, and so settles in time


@dataclass(slots=True)
class Detours:
    """What detours add in a second."""

    count: float = 0
    delay_ms: float = 0
    link_bits: defaultdict[Port, float] = field(default_factory=lambda: defaultdict(float))
    """By the port through which they leave."""
    by_place: dict[Place, DetourCost] = field(default_factory=dict)
    """The means over each table's own lookups."""


class TrafficRun:
    """A dry run that has its rules, and the traffic that meets them."""

    def __init__(self, workload: Workload, run: DryRun, demand: Demand) -> None:
        self._workload = workload
        self._run = run
        self._view = run.view
        self._demand = demand
        self._lookups = {
            (table, switch): lookups
            for (table, switch), lookups in demand.lookups.items()
            if table in run.capacities
        }
        self._rng = random.Random(0)
        self._winners: dict[tuple[Place, int], int] = {}
        self._rates = {p: sum(each.packets_per_s.values()) for p, each in self._lookups.items()}

    def settle(self) -> Detours:
        """Runs periods until the detours stay as they are, and returns those."""
        period_s = self._workload.config.period_s
        between_plans = math.ceil(len(self._workload.arrivals) / RULES_PLANNED_PER_S / period_s)
        detours = self._measure(_KEYS_A_ROUND)
        periods = 0
        for _ in range(_MOST_ROUNDS if detours.count else 0):
            link_bits = self._link_bits(detours)
            for _ in range(_PERIODS_A_ROUND):
                for place, lookups in self._lookups.items():
                    self._report(place, lookups)
                periods += 1
                self._run.end_period(link_bits, plans=periods % between_plans == 0)
            before = detours.count
            detours = self._measure(_KEYS_A_ROUND)
            if abs(detours.count - before) <= _SETTLED * sum(self._rates.values()):
                break
        return self._measure(_KEYS_AT_THE_END)

    def link_loads(self, detours: Detours) -> list[dict[str, Any]]:
        """Returns each direction of each link between switches, as `--json` prints it."""
        loads = []
        for link in self._view.fabric.links:
            for near, far in (link.a, link.b), (link.b, link.a):
                ordinary = self._demand.link_bits_per_s[near]
                added = detours.link_bits[near]
                loads.append(
                    {
                        "from": str(near),
                        "to": str(far),
                        "mbps": link.bits_per_s / 1e6,
                        "traffic_mbps": round(ordinary / 1e6, 6),
                        "detour_mbps": round(added / 1e6, 6),
                        "load_pct": round(100 * (ordinary + added) / link.bits_per_s, 3),
                    }
                )
        return loads

    def _routes(self, place: Place, key: int) -> list[Route]:
        """Returns a key's detours. The route of degraded rules drops it, and is none."""
        return [route for route in self._view.detours_of(*place, key) if route.hops]

    def _measure(self, most_keys: int) -> Detours:
        detours = Detours()
        fabric = self._view.fabric
        for (table, switch), lookups in self._lookups.items():
            marker_bits = 8 * self._workload.programs[switch].by_key[table].added_bytes
            count = 0.0
            delay_ms = 0.0
            for key, rate, packet_bits in lookups.sample(most_keys, random.Random(0)):
                for route in self._routes((table, switch), key):
                    count += rate
                    delay_ms += rate * route.delay_ms
                    for port in *route.exits(), *map(fabric.peer, route.exits()):
                        detours.link_bits[port] += rate * (packet_bits + marker_bits)
            total = self._rates[table, switch]
            detours.by_place[table, switch] = DetourCost(count / total, delay_ms / total)
            detours.count += count
            detours.delay_ms += delay_ms
        return detours

    def _link_bits(self, detours: Detours) -> dict[tuple[str, str], float]:
        """Returns what the links' counters would show for a period."""
        bits = defaultdict[tuple[str, str], float](float)
        for port, rate in (*self._demand.link_bits_per_s.items(), *detours.link_bits.items()):
            neighbour = self._view.fabric.peer(port).switch
            bits[port.switch, neighbour] += rate * self._workload.config.period_s
        return bits

    def _report(self, place: Place, lookups: Lookups) -> None:
        """Tells the core of one table's period."""
        table, switch = place
        period_s = self._workload.config.period_s
        seconds = max(period_s, _FEWEST_PACKETS / self._demand.packets_per_s)
        counts_rules = self._workload.programs[switch].by_key[table].counts_rules
        by_cell = defaultdict[int, float](float)
        by_rule = defaultdict[int, float](float)
        bits = defaultdict[int, float](float)
        detoured: dict[int, float] = {}
        detours = 0.0
        for key, rate, packet_bits in lookups.sample(_KEYS_A_PERIOD, self._rng):
            if cell := self._view.shortcut_cell(table, switch, key):
                by_cell[cell] += rate * seconds
            elif routes := self._routes(place, key):
                detoured[key] = rate * seconds
                detours += rate * seconds * len(routes)
            if counts_rules and (rule_id := self._winner(place, key)):
                by_rule[rule_id] += rate * seconds
                bits[rule_id] += rate * period_s * packet_bits
        samples = SAMPLES_PER_S * period_s / len(self._view.tables(switch))
        count = self._whole(min(samples, sum(detoured.values())))
        keys = self._rng.choices(list(detoured), list(detoured.values()), k=count) if count else []
        self._run.report(
            table,
            switch,
            Traffic(self._whole(self._rates[place] * seconds), self._whole(detours), keys),
            {cell: self._whole(packets) for cell, packets in by_cell.items()},
            {rule_id: self._whole(packets) for rule_id, packets in by_rule.items()},
            bits,
        )

    def _whole(self, packets: float) -> int:
        """Rounds up or down by chance, so that rare packets count too."""
        return math.floor(packets + self._rng.random())

    def _winner(self, place: Place, key: int) -> int:
        """Returns the id of the rule that a key hits, or 0."""
        if (place, key) not in self._winners:
            rules = self._view.covering(*place, Match(key, -1))
            self._winners[place, key] = next((r.id for r in rules if r.match.has(key)), 0)
        return self._winners[place, key]
