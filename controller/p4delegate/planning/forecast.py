"""Forecasts of table fill and traffic."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from p4delegate.model.fabric import Route
from p4delegate.planning.snapshot import Series, Template, TemplateOutlook

SHORTEST_SAMPLE = 0.2
"""Of a period. A rule that has been counted for less has no rate yet."""

_OLDEST_AGE = 60  # periods; all older rules count as one age
_MEMORY = 0.98  # the weight that an observation keeps from one period to the next
_RECENT_AGES = 2


class RuleFacts(NamedTuple):
    id: int
    age: int
    """Whole periods since the rule came: 0 if it came in the one that just ended."""
    bits: float | None
    """Its traffic in a period; None until its counter has been read."""
    is_delegated: bool


class Forecaster(Protocol):
    @property
    def peak_rules(self) -> int: ...

    def observe(
        self, ages: Mapping[str, Mapping[int, int]], link_bits: Mapping[tuple[str, str], float]
    ) -> None:
        """Ends a period, with each switch's rules counted by age and each link's ordinary load."""

    def demand(self, switch: str) -> Series: ...

    def link_bits(self, link: tuple[str, str]) -> Series: ...

    def outlook(
        self, template: Template, route: Route | None, rules: Sequence[RuleFacts]
    ) -> TemplateOutlook: ...


class TrendForecaster:
    """Expects rules to keep coming as they did lately, and to last as long as earlier ones did."""

    def __init__(self, look_ahead: int) -> None:
        self.peak_rules = 0
        self._slots = range(look_ahead)
        self._ages: Mapping[str, Mapping[int, int]] = {}
        self._link_bits: Mapping[tuple[str, str], float] = {}
        self._newcomers: dict[str, tuple[int, int]] = {}
        self._seen = [0.0] * (_OLDEST_AGE + 1)
        self._gone = [0.0] * (_OLDEST_AGE + 1)
        self._survival: dict[int, Series] = {}

    def observe(
        self, ages: Mapping[str, Mapping[int, int]], link_bits: Mapping[tuple[str, str], float]
    ) -> None:
        self._seen = [count * _MEMORY for count in self._seen]
        self._gone = [count * _MEMORY for count in self._gone]
        for switch, by_age in ages.items():
            for age, count in self._ages.get(switch, {}).items():
                self._seen[min(age, _OLDEST_AGE)] += count
                self._gone[min(age, _OLDEST_AGE)] += count - by_age.get(age + 1, 0)
            self._newcomers[switch] = by_age.get(0, 0), self._newcomers.get(switch, (0, 0))[0]
            self.peak_rules = max(self.peak_rules, sum(by_age.values()))
        self._ages, self._link_bits, self._survival = ages, link_bits, {}

    def demand(self, switch: str) -> Series:
        return self._project(self._ages[switch], self._arrivals(switch))

    def link_bits(self, link: tuple[str, str]) -> Series:
        return (self._link_bits.get(link, 0.0),) * len(self._slots)

    def outlook(
        self, template: Template, route: Route | None, rules: Sequence[RuleFacts]
    ) -> TemplateOutlook:
        recent = sum(self._ages[template.owner].get(age, 0) for age in range(_RECENT_AGES))
        share = sum(rule.age < _RECENT_AGES for rule in rules) / max(recent, 1)
        arrivals = share * self._arrivals(template.owner)
        measured = [rule.bits for rule in rules if rule.bits is not None]
        typical_bits = sum(measured) / len(measured) if measured else 0.0

        away = [rule for rule in rules if rule.is_delegated]
        bits_by_age: dict[int, float] = {}
        for _, age, bits, _ in away:
            bits_by_age[age] = bits_by_age.get(age, 0) + (typical_bits if bits is None else bits)
        return TemplateOutlook(
            template,
            route,
            remote_rules=self._project(Counter(rule.age for rule in away), arrivals),
            remote_bits=self._project(bits_by_age, arrivals * typical_bits),
            past_bits=sum(bits_by_age.values()),
            rules_now=len(away),
            later_rules=self._later(arrivals),
            later_bits=self._later(arrivals * typical_bits),
        )

    def _arrivals(self, switch: str) -> float:
        """The geometric mean of two periods, by which a lone burst is no trend."""
        return math.sqrt(math.prod(self._newcomers[switch]))

    def _project(self, by_age: Mapping[int, float], arrivals: float) -> Series:
        """What will be left of `by_age` in each slot, plus what arrives until then."""
        newborn = (1.0, *self._survival_from(0))
        return tuple(
            sum(amount * self._survival_from(age)[slot] for age, amount in by_age.items())
            + arrivals * sum(newborn[: slot + 1])
            for slot in self._slots
        )

    def _later(self, arrivals: float) -> tuple[Series, ...]:
        fresh = self._project({}, arrivals)
        return tuple((0.0,) * start + fresh[:-start] for start in self._slots[1:])

    def _survival_from(self, age: int) -> Series:
        """The chance that a rule of this age is still there at the end of each slot."""
        age = min(age, _OLDEST_AGE)
        if age not in self._survival:
            chance, chances = 1.0, []
            for slot in self._slots:
                then = min(age + slot, _OLDEST_AGE)
                chance *= 1 - self._gone[then] / (self._seen[then] + 1)
                chances.append(chance)
            self._survival[age] = tuple(chances)
        return self._survival[age]
