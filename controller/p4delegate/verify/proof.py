"""Symbolic execution of a switch's lookup, with Z3 to say whether a path can be taken.

The header space is divided by which application rule wins. In each part, every path through the
real tables is followed. A path that ends in another action is a fault if Z3 finds a key for it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import z3
from numpy.typing import NDArray

from p4delegate.model.match import Match
from p4delegate.pipeline.requirements import AGGREGATE_ACTION
from p4delegate.verify.tables import Call, Network, Row, Table

LOST = Call("lost_on_the_detour")
_ALL_FRESH = 2**64 - 1


class Keys(NamedTuple):
    """Those inside one match and outside some others."""

    inside: Match
    outside: tuple[Match, ...] = ()

    def split(self, match: Match) -> tuple[Keys | None, Keys | None]:
        """The keys that the match takes and leaves; None where there are plainly none."""
        if not self.inside.overlaps(match):
            return None, self
        both = Match(self.inside.value | match.value, self.inside.mask | match.mask)
        left = None if both == self.inside else Keys(self.inside, (*self.outside, match))
        return Keys(both, self.outside), left

    def example(self, width: int) -> int | None:
        def test(match: Match) -> str:
            return f"(= (bvand key (_ bv{match.mask} {width})) (_ bv{match.value} {width}))"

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


def differences(rules: Table, network: Network, home: str, width: int) -> Iterator[Difference]:
    """If there is none, every key fares at `home` as it would in `rules`."""
    spec = _Rows([*rules.rows, Row(Match(), Match(), Match(), rules.default)], width)
    real = {name: _Rows(table.rows, width) for name, table in network.tables.items()}
    higher: set[Match] = set()
    for rule in spec.rows:
        lookup = _Lookup(network, home, real, rule.key, higher)
        for keys, actual in (
            () if rule.key in higher else lookup.at_home(Keys(rule.key), _ALL_FRESH)
        ):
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


class _Lookup:
    """For the keys that one rule wins: they are inside its match, and in none of `higher`."""

    def __init__(
        self, network: Network, home: str, real: dict[str, _Rows], match: Match, higher: set[Match]
    ) -> None:
        self._network = network
        self._home = home
        self._real = real
        self._match = match
        self._higher = higher
        self._candidates: dict[str, list[Row]] = {}

    def at_home(self, keys: Keys, fresh: int) -> Iterator[tuple[Keys, Call]]:
        for taken, call in self._paths(self._home, keys, scope=0, fresh=fresh):
            if call is None:
                yield taken, self._network.tables[self._home].default
            elif call.action == AGGREGATE_ACTION:
                yield from self._on_detour(taken, fresh, *call.arguments)
            else:
                yield taken, call

    def _on_detour(
        self, keys: Keys, fresh: int, scope: int, layer_bit: int, route: int
    ) -> Iterator[tuple[Keys, Call]]:
        remote = self._network.end_of_route(self._home, route)
        if remote is None or scope == 0:
            yield keys, LOST
            return
        for taken, call in self._paths(remote, keys, scope=scope, fresh=0):
            if call is None and fresh & layer_bit:
                yield from self.at_home(taken, fresh & ~layer_bit)
            else:  # a miss that clears no bit would go round for ever
                yield taken, LOST if call is None or call.action == AGGREGATE_ACTION else call

    def _paths(
        self, switch: str, keys: Keys, scope: int, fresh: int
    ) -> Iterator[tuple[Keys, Call | None]]:
        """One lookup in one real table. None stands for a miss."""
        if switch not in self._candidates:
            rows = self._real[switch].overlapping(self._match)
            self._candidates[switch] = [row for row in rows if row.key not in self._higher]
        for row in self._candidates[switch]:
            if (
                scope & row.scope.mask == row.scope.value
                and fresh & row.fresh.mask == row.fresh.value
            ):
                taken, left = keys.split(row.key)
                if taken:
                    yield taken, row.call
                if left is None:
                    return
                keys = left
        yield keys, None
