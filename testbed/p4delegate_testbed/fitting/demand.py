"""What traffic asks of the tables and links, whatever the layout of the rules."""

import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from p4delegate.model.fabric import Port
from p4delegate_testbed.fitting.detours import key_in
from p4delegate_testbed.fitting.workload import Arrival, Workload

Place = tuple[str, str]
"""A delegated table's key, and a switch."""

ZIPF_PACKET_BITS = 8 * 1000


@dataclass
class Lookups:
    """The keys that one table meets on one switch. None is added once a sample has been drawn."""

    packets_per_s: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    bits_per_s: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    def add(self, key: int, packets_per_s: float, packet_bits: int) -> None:
        """Notes a stream of packets that have one key."""
        self.packets_per_s[key] += packets_per_s
        self.bits_per_s[key] += packets_per_s * packet_bits

    def sample(self, most: int, rng: random.Random) -> Iterator[tuple[int, float, float]]:
        """Yields keys that stand for all, each with its packets a second and its packets' bits.

        Of more than `most` keys, it picks packets at even distances. So a busy key's rate is all
        but exact, and a quiet key stands for its neighbours.
        """
        rates: Iterator[tuple[int, float]] = iter(self.packets_per_s.items())
        if len(self.packets_per_s) > most:
            keys, ends = self._in_a_row
            step = float(ends[-1]) / most
            picks = np.searchsorted(ends[:-1], (np.arange(most) + rng.random()) * step, "right")
            rates = ((keys[index], n * step) for index, n in Counter(picks.tolist()).items())
        for key, rate in rates:
            yield key, rate, self.bits_per_s[key] / self.packets_per_s[key]

    @cached_property
    def _in_a_row(self) -> tuple[list[int], NDArray[np.float64]]:
        """The keys in a random order, each with the sum of the rates up to its own."""
        keys = list(self.packets_per_s)
        random.Random(0).shuffle(keys)
        return keys, np.cumsum([self.packets_per_s[key] for key in keys])


@dataclass(slots=True)
class Demand:
    """Steady traffic, as it would pass through switches with unbounded tables."""

    packets_per_s: float = 0
    """Those that enter the network."""
    lookups: defaultdict[Place, Lookups] = field(default_factory=lambda: defaultdict(Lookups))
    link_bits_per_s: defaultdict[Port, float] = field(default_factory=lambda: defaultdict(float))
    """By the port through which they leave a switch for another."""
    fates: dict[str, float] = field(default_factory=dict)
    """The packets a second that are `delivered`, `dropped` or `looping`, if they were followed."""


def zipf_demand(workload: Workload, exponent: float, mbps: float) -> Demand:
    """Gives each rule one key, and the n-th rule of a table, in a random order, 1/n^exponent.

    The tables share the traffic in proportion to their rules. A packet meets only that one table.
    """
    rng = random.Random(0)
    demand = Demand(mbps * 1e6 / ZIPF_PACKET_BITS)
    by_place = defaultdict[Place, list[Arrival]](list)
    for each in workload.arrivals:
        by_place[each.table, each.switch].append(each)
    for (table, switch), rules in by_place.items():
        layout = workload.programs[switch].by_key[table].visible.layout
        rng.shuffle(rules)
        weights = np.arange(1.0, len(rules) + 1) ** -exponent
        total = demand.packets_per_s * len(rules) / len(workload.arrivals)
        for rule, rate in zip(rules, (weights * total / weights.sum()).tolist(), strict=True):
            key = key_in(rule.update.match, layout, rng)
            demand.lookups[table, switch].add(key, rate, ZIPF_PACKET_BITS)
    return demand
