"""Forecasts of table fill and traffic."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from p4delegate.planning.snapshot import Series, TemplateOutlook

SHORTEST_SAMPLE = 0.2
"""Of a period. A rule that has been counted for less has no rate yet."""

_OLDEST_AGE = 60  # periods; all older rules count as one age
_MEMORY = 0.98  # the weight that an observation keeps from one period to the next
_RECENT_AGES = 2


class RuleFacts(NamedTuple):
    """Some rules, column by column."""

    ids: Sequence[int]
    ages: Sequence[int]
    """Whole periods since each came: 0 if it came in the one that just ended."""
    bits: Sequence[float]
    """Each one's traffic in a period."""


class Forecaster(Protocol):
    @property
    def peak_rules(self) -> int: ...

    def observe(
        self, ages: Mapping[str, Mapping[int, int]], link_bits: Mapping[tuple[str, str], float]
    ) -> None:
        """Ends a period, with each switch's rules counted by age and each link's ordinary load."""

    def demand(self, switch: str) -> Series: ...

    def arrivals(self, switch: str) -> float: ...

    def link_bits(self, link: tuple[str, str]) -> Series: ...

    def outlook(self, now: TemplateOutlook, away: RuleFacts, home: RuleFacts) -> TemplateOutlook:
        """Fills in the future, for a template whose present state is `now`."""


class TrendForecaster:
    """Expects rules to keep coming as they did lately, and to last as long as earlier ones did."""

    def __init__(self, look_ahead: int) -> None:
        self.peak_rules = 0
        self._look_ahead = look_ahead
        self._ages: Mapping[str, Mapping[int, int]] = {}
        self._link_bits: Mapping[tuple[str, str], float] = {}
        self._newcomers: dict[str, tuple[int, int]] = {}
        self._demands: dict[str, Series] = {}
        self._present, self._seen, self._gone = np.zeros((3, _OLDEST_AGE + 1))
        """Rules, by age."""
        self._survival = np.ones((_OLDEST_AGE + 1, look_ahead))
        """By age: the chance that a rule is still there at the end of each slot."""
        self._build_up: list[float] = []
        """What one arrival a period adds up to in each slot."""

    def observe(
        self, ages: Mapping[str, Mapping[int, int]], link_bits: Mapping[tuple[str, str], float]
    ) -> None:
        counts = np.zeros((len(ages), _OLDEST_AGE + 1))
        stayed = [0] * (_OLDEST_AGE + 1)
        for row, (switch, by_age) in enumerate(ages.items()):
            its = [0] * (_OLDEST_AGE + 1)
            for age, count in by_age.items():
                its[age if age < _OLDEST_AGE else _OLDEST_AGE] += count
                if age:
                    stayed[age - 1 if age <= _OLDEST_AGE else _OLDEST_AGE] += count
            counts[row] = its
            self._newcomers[switch] = its[0], self._newcomers.get(switch, (0, 0))[0]
            self.peak_rules = max(self.peak_rules, sum(its))
        self._seen = self._seen * _MEMORY + self._present
        self._gone = self._gone * _MEMORY + np.maximum(0, self._present - stayed)
        self._ages, self._link_bits, self._present = ages, link_bits, counts.sum(axis=0)
        stays = 1 - self._gone / (self._seen + 1)
        later_ages = np.add.outer(np.arange(_OLDEST_AGE + 1), np.arange(self._look_ahead))
        self._survival = stays.take(later_ages, mode="clip").cumprod(axis=1)
        self._build_up = list(accumulate([1.0, *self._survival[0, :-1].tolist()]))
        left = (counts @ self._survival).tolist()
        self._demands = {
            switch: self._with_arrivals(its, self.arrivals(switch))
            for switch, its in zip(ages, left, strict=True)
        }

    def demand(self, switch: str) -> Series:
        return self._demands[switch]

    def link_bits(self, link: tuple[str, str]) -> Series:
        return (self._link_bits.get(link, 0.0),) * self._look_ahead

    def outlook(self, now: TemplateOutlook, away: RuleFacts, home: RuleFacts) -> TemplateOutlook:
        owner = now.template.owner
        recent = sum(self._ages[owner].get(age, 0) for age in range(_RECENT_AGES))
        ours = sum(rules.ages.count(age) for rules in (away, home) for age in range(_RECENT_AGES))
        arrivals = self.arrivals(owner) * ours / max(recent, 1)
        new_bits = (
            arrivals * (sum(away.bits) + sum(home.bits)) / max(1, len(away.ids) + len(home.ids))
        )
        staying = self._left_of(None, away.ages)
        return replace(
            now,
            remote_rules=self._with_arrivals(staying, arrivals),
            remote_bits=self._with_arrivals(self._left_of(away.bits, away.ages), new_bits),
            later_rules=self._later(arrivals),
            later_bits=self._later(new_bits),
            staying=staying[0],
            staying_at_home=self._left_of(None, home.ages)[0],
            arriving=arrivals,
        )

    def arrivals(self, switch: str) -> float:
        """The geometric mean of two periods, by which a lone burst is no trend."""
        return math.sqrt(math.prod(self._newcomers[switch]))

    def _left_of(self, amounts: Iterable[float] | None, ages: Iterable[int]) -> list[float]:
        """In each slot. With None, each age stands for one rule."""
        chances = self._survival.take(np.fromiter(ages, np.intp), axis=0, mode="clip")
        weights = np.ones(len(chances)) if amounts is None else np.fromiter(amounts, np.float64)
        left: list[float] = (weights @ chances).tolist()
        return left

    def _with_arrivals(self, left: list[float], arrivals: float) -> Series:
        return tuple(old + arrivals * new for old, new in zip(left, self._build_up, strict=True))

    def _later(self, arrivals: float) -> tuple[Series, ...]:
        fresh = tuple(arrivals * new for new in self._build_up)
        return tuple((0.0,) * start + fresh[:-start] for start in range(1, self._look_ahead))
