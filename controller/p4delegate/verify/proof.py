"""Symbolic execution of a switch's lookup, with Z3 to say whether a path can be taken.

The header space is divided by which application rule wins. In each part, every path through the
real tables is followed. A path that ends in another action is a fault if Z3 finds a key for it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
import z3
from numpy.typing import NDArray

from p4delegate.model.match import Match, RangeMatch
from p4delegate.model.order import Lookup
from p4delegate.verify.tables import AGGREGATE, Call, Network, Row, Table

LOST, HELD = Call("lost on the detour"), Call("dropped until the switch is filled")
_GUEST = 1 << 11
_FEW_ROWS, _SAMPLE = 4000, 200


class Keys(NamedTuple):
    """Those inside one match and outside some others."""

    inside: Match
    outside: tuple[Match, ...] = ()

    def split(self, match: Match) -> tuple[Keys | None, Keys | None]:
        """The keys that the match takes and leaves; None where there are plainly none."""
        if not self.inside.overlaps(match):
            return None, self
        both = Match(self.inside.value | match.value, self.inside.mask | match.mask)
        if self.inside.ranges or match.ranges:
            both = RangeMatch.narrowing(both, {*self.inside.ranges, *match.ranges})
        left = None if match.contains(self.inside) else Keys(self.inside, (*self.outside, match))
        return Keys(both, self.outside), left

    def example(self, width: int) -> int | None:
        def test(match: Match) -> str:
            parts = [f"(= (bvand key (_ bv{match.mask} {width})) (_ bv{match.value} {width}))"]
            for (_, bits, shift), low, high in match.ranges:
                field = f"((_ extract {shift + bits - 1} {shift}) key)"
                parts.append(
                    f"(bvule (_ bv{low} {bits}) {field}) (bvule {field} (_ bv{high} {bits}))"
                )
            return f"(and {' '.join(parts)})"

        rivals = (f"(not {test(other)})" for other in self.outside if other.overlaps(self.inside))
        conditions = " ".join([test(self.inside), *rivals])
        solver = z3.SolverFor("QF_BV")
        solver.from_string(f"(declare-const key (_ BitVec {width})) (assert (and {conditions}))")
        if solver.check() == z3.unsat:
            return None
        return int(solver.model().eval(z3.BitVec("key", width), model_completion=True).as_long())


@dataclass(frozen=True, slots=True)
class Difference:
    keys: Keys
    """Not empty."""
    expected: Call
    actual: Call


def differences(
    rules: Table, network: Network, home: str, width: int, kind: Lookup
) -> Iterator[Difference]:
    """If there is none, every key fares at `home` as it would in `rules`."""
    if home in network.closed:
        first = rules.rows[0] if rules.rows else Row(Match(), Match(), rules.default)
        yield Difference(Keys(first.key), first.call, HELD)
        return
    within_reach = _rows_within_reach(network, home)
    tables = [rules.rows, *within_reach.values()]
    for part, (wanted, *found) in _parts(Match(), tables, width):
        spec = _Rows([*wanted, Row(Match(), Match(), rules.default)], width)
        real = {name: _Rows(rows, width) for name, rows in zip(within_reach, found, strict=True)}
        yield from _differences_in(part, spec, real, network, home, width, kind)


def _rows_within_reach(network: Network, home: str) -> dict[str, list[Row]]:
    """By switch: all that a lookup could meet, at home or at the end of one of its detours."""
    table = network.tables[home]
    calls = (row.call for row in chain(table.rows, table.directory))
    ends = {network.end_of_detour(home, call) for call in calls if call.action == AGGREGATE}
    own = [row for row in table.rows if not row.scope.value & _GUEST]
    return {home: own} | {name: network.tables[name].rows for name in ends if name}


def _parts(
    part: Match, tables: list[list[Row]], width: int
) -> Iterator[tuple[Match, list[list[Row]]]]:
    """Halves the header space for as long as that nearly halves the rows, and there are many."""
    rows = list(chain.from_iterable(tables))
    sample = [row.key for row in rows[:: len(rows) // _SAMPLE + 1]]

    def larger_half(bit: int) -> int:
        ones, zeros = (
            sum(k.value & bit > 0 for k in sample),
            sum((k.mask ^ k.value) & bit > 0 for k in sample),
        )
        return len(sample) - min(ones, zeros)

    bits = [1 << n for n in range(width)] if len(rows) > _FEW_ROWS else []
    bit = min((each for each in bits if not each & part.mask), key=larger_half, default=0)
    if not bit or larger_half(bit) > 0.7 * len(sample):
        yield part, tables
        return
    for half in part.halves(bit):
        yield from _parts(half, [[r for r in its if half.overlaps(r.key)] for its in tables], width)


def _differences_in(
    part: Match,
    spec: _Rows,
    real: dict[str, _Rows],
    network: Network,
    home: str,
    width: int,
    kind: Lookup,
) -> Iterator[Difference]:
    higher: set[Match] = set()
    for rule in spec.rows:
        lookup = _Paths(network, home, kind, real, rule.key, higher)
        its_keys = None if rule.key in higher else Keys(part).split(rule.key)[0]
        for keys, actual in lookup.at_home(its_keys, passed=0) if its_keys else ():
            if actual != rule.call:
                shadows = [row.key for row in spec.overlapping(keys.inside) if row.key in higher]
                suspects = Keys(keys.inside, (*keys.outside, *shadows))
                if suspects.example(width) is not None:
                    yield Difference(suspects, rule.call, actual)
        higher.add(rule.key)


class _Rows:
    """Finds overlaps by brute force, so as to trust no index that the controller relies on."""

    def __init__(self, rows: Sequence[Row], width: int) -> None:
        self.rows = rows
        self._words = (width + 63) // 64
        self._values = self._pack([row.key.value for row in rows])
        self._masks = self._pack([row.key.mask for row in rows])

    def overlapping(self, match: Match) -> list[Row]:
        clashes = (
            (self._values ^ self._pack([match.value])) & self._masks & self._pack([match.mask])
        )
        return [self.rows[index] for index in np.flatnonzero(~clashes.any(axis=0)).tolist()]

    def _pack(self, numbers: Sequence[int]) -> NDArray[np.uint64]:
        data = b"".join(number.to_bytes(8 * self._words, "little") for number in numbers)
        return np.frombuffer(data, np.uint64).reshape(-1, self._words).T.copy()


@dataclass(frozen=True, slots=True)
class _Paths:
    """For the keys that one rule wins: they are inside its match, and in none of `higher`."""

    network: Network
    home: str
    kind: Lookup
    real: dict[str, _Rows]
    match: Match
    higher: set[Match]
    _candidates: dict[str, list[Row]] = field(default_factory=dict)

    def at_home(self, keys: Keys, passed: int) -> Iterator[tuple[Keys, Call]]:
        table = self.network.tables[self.home]
        for some, region in _split(keys, table.directory, passed):
            stop = region.call.arguments[1] if region else 0
            scope = {Lookup.TERNARY: passed, Lookup.RANKED: stop % _GUEST}.get(self.kind, 0)
            for taken, row in self._look_up(self.home, some, scope):
                if hit := row or region:
                    yield from self._carry_out(taken, hit.call, passed)
                elif self.kind is Lookup.PREFIX:
                    for rest, later in self._look_up(self.home, taken, scope=1):
                        yield rest, later.call if later else table.default
                else:
                    yield taken, table.default

    def _carry_out(self, keys: Keys, call: Call, passed: int) -> Iterator[tuple[Keys, Call]]:
        if call.action != AGGREGATE:
            yield keys, call
            return
        delegation, layer_bit, *_ = call.arguments
        if (remote := self.network.end_of_detour(self.home, call)) is None:
            yield keys, LOST
            return
        for taken, row in self._look_up(remote, keys, _GUEST | delegation % _GUEST):
            if row is None and layer_bit % _GUEST & ~passed:
                yield from self.at_home(taken, passed | layer_bit % _GUEST)
            else:  # a miss that passes no new layer would go round for ever
                yield taken, (row and row.answer) or LOST

    def _look_up(self, switch: str, keys: Keys, scope: int) -> Iterator[tuple[Keys, Row | None]]:
        if switch not in self._candidates:
            rows = self.real[switch].overlapping(self.match)
            self._candidates[switch] = [row for row in rows if row.key not in self.higher]
        return _split(keys, self._candidates[switch], scope)


def _split(keys: Keys, rows: Sequence[Row], scope: int) -> Iterator[tuple[Keys, Row | None]]:
    """One lookup in one real table. None stands for a miss."""
    for row in (each for each in rows if scope & each.scope.mask == each.scope.value):
        taken, left = keys.split(row.key)
        if taken:
            yield taken, row
        if left is None:
            return
        keys = left
    yield keys, None
