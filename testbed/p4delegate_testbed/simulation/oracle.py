"""The forecast of the paper's evaluation: the true future."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from p4delegate.model.match import Match
from p4delegate.planning.forecast import RuleFacts
from p4delegate.planning.snapshot import Series, TemplateOutlook
from p4delegate_testbed.simulation.scenarios.demand import Demand
from p4delegate_testbed.simulation.scenarios.scenario import Floats, Ints


class OracleForecaster:
    def __init__(self, demand: Demand, look_ahead: int, flow_of_rule: Mapping[int, int]) -> None:
        self.peak_rules = demand.peak_rules
        self.slot = 0
        """The one that starts now. The simulator sets it."""
        self._demand = demand
        self._look_ahead = look_ahead
        self._flow_of_rule = flow_of_rule
        self._keys: dict[str, list[int]] = {}
        self._first_slots = {n: demand.first_slot[rules.flow] for n, rules in demand.rules.items()}
        self._coming: dict[tuple[str, int], dict[int, list[int]]] = {}

    def observe(
        self, ages: Mapping[str, Mapping[int, int]], link_bits: Mapping[tuple[str, str], float]
    ) -> None:
        self._coming.clear()

    def demand(self, switch: str) -> Series:
        return self._ahead(self._demand.raw[switch])

    def arrivals(self, switch: str) -> float:
        return float(
            np.diff(np.searchsorted(self._first_slots[switch], [self.slot, self.slot + 1]))[0]
        )

    def link_bits(self, link: tuple[str, str]) -> Series:
        return self._ahead(self._demand.link_bits[link])

    def outlook(self, now: TemplateOutlook, away: RuleFacts, home: RuleFacts) -> TemplateOutlook:
        demand, scenario = self._demand, self._demand.scenario
        remote_now, at_home = ([self._flow_of_rule[each] for each in r.ids] for r in (away, home))
        coming = self._coming_in(now.template.owner, now.template.region)
        flows = np.array(remote_now + coming, dtype=np.int64)
        # A row for each flow, and a column for each slot from the one that just ended.
        slots = np.arange(self.slot - 1, self.slot + self._look_ahead)
        first = demand.first_slot[flows, None]
        counts = (first <= slots) & (slots < demand.end_slot[flows, None])
        begins = np.maximum(scenario.start[flows, None], slots * demand.period_s)
        ends = np.minimum(scenario.end[flows, None], (slots + 1) * demand.period_s)
        bits = scenario.bits_per_s[flows, None] * np.maximum(0, ends - begins)
        # Which flows are remote if the template is selected as it is, or afresh in a later slot.
        remote = (first >= np.array([-1, *slots[2:]])).T.astype(np.float64)
        rules_from, bits_from = ((remote @ each)[:, 1:].tolist() for each in (counts, bits))
        return replace(
            now,
            remote_rules=tuple(rules_from[0]),
            remote_bits=tuple(bits_from[0]),
            past_bits=float(bits[:, 0].sum()),
            staying=int(counts[: len(remote_now), 1].sum()),
            staying_at_home=int((demand.end_slot[at_home] > self.slot).sum()),
            arriving=int(counts[len(remote_now) :, 1].sum()),
            later_rules=tuple(map(tuple, rules_from[1:])),
            later_bits=tuple(map(tuple, bits_from[1:])),
        )

    def _ahead(self, by_slot: Ints | Floats) -> Series:
        known = by_slot[self.slot : self.slot + self._look_ahead].tolist()
        return (*known, *[0] * (self._look_ahead - len(known)))

    def _coming_in(self, switch: str, region: Match) -> list[int]:
        """The flows that will start within the look-ahead, and whose rule is inside the region."""
        if switch not in self._keys:
            self._keys[switch] = self._demand.keys(switch)
        if (switch, region.mask) not in self._coming:
            low, high = np.searchsorted(
                self._first_slots[switch], [self.slot, self.slot + self._look_ahead]
            )
            flows = self._demand.rules[switch].flow[low:high].tolist()
            by_value = self._coming[switch, region.mask] = {}
            for key, flow in zip(self._keys[switch][low:high], flows, strict=True):
                by_value.setdefault(key & region.mask, []).append(flow)
        return self._coming[switch, region.mask].get(region.value, [])
