"""A table's rules and a sample of keys, as sets that tell quickly who would ask for what.

Rules are numbered by rising rank, and a set of rules or of keys is an integer with those bits.
"""

import random
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import reduce
from itertools import chain
from operator import or_

import numpy as np

from p4delegate.model.bitmaps import Bitmaps, numbers_in, set_of
from p4delegate.model.cover import Cover, Selector
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.planning.layout.problem import LayoutProblem

_DRAWN_KEYS = 2000  # their mean number of detours is then right to about 0.01
_ENOUGH_REAL_KEYS = 100  # so many weigh as much as all drawn ones, and fewer weigh less


class RuleSets:
    """The rules of one problem."""

    def __init__(self, problem: LayoutProblem) -> None:
        count = sum(map(len, problem.rules.values()))
        rules = np.fromiter(chain.from_iterable(problem.rules.values()), object, count)
        ranks = np.fromiter((rule.rank for rule in rules), np.int32, count)
        sizes = [len(its) for its in problem.rules.values()]
        is_at_home = np.repeat([switch == problem.home for switch in problem.rules], sizes)
        # Of equal ranks, those at home count as higher, so that they are the ones to stay there.
        order = np.lexsort((is_at_home, ranks))
        places = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[order]
        self.rules: list[Rule] = rules[order].tolist()
        self.ranks = [rule.rank for rule in self.rules]
        self.bitmaps = Bitmaps([rule.match for rule in self.rules])
        self.now_on = {switch: set_of(places == n) for n, switch in enumerate(problem.rules)}
        """The rules that each switch holds at present."""
        self.immovable = set_of([rule.id in problem.immovable for rule in self.rules])

    def listed(self, chosen: int) -> list[Rule]:
        """Returns the rules of a set."""
        return [self.rules[number] for number in numbers_in(chosen)]

    def up_to_rank(self, rank: int) -> int:
        """Returns the set of the rules whose rank is at most this."""
        return (1 << bisect_right(self.ranks, rank)) - 1

    def selected(self, selector: Selector) -> int:
        """Returns the set of the rules that a selector picks."""
        chosen = self.up_to_rank(selector.highest) & ~self.up_to_rank(selector.lowest - 1)
        value, mask = selector.region
        if mask & ~reduce(or_, self.bitmaps.columns, 0):
            return 0
        for bit, (zeros, ones) in self.bitmaps.columns.items():
            if bit & mask:
                chosen &= ones if bit & value else zeros
            elif bit & selector.ignored_bits:
                chosen &= ~(zeros | ones)
        return chosen

    def cover(self, chosen: int, known: Match = Match()) -> Cover:  # noqa: B008
        """Returns the narrowest cover of a set that is known to lie inside a region."""
        value, mask = known
        top = chosen.bit_length() - 1
        first_value, first_mask = self.rules[top].match
        last_value, last_mask = self.rules[(chosen & -chosen).bit_length() - 1].match
        candidates = first_mask & last_mask & ~(first_value ^ last_value) & ~mask
        while candidates:
            bit = candidates & -candidates
            candidates ^= bit
            if self.bitmaps.columns[bit][first_value & bit > 0] & chosen == chosen:
                value |= first_value & bit
                mask |= bit
        return Cover(Match(value, mask), self.ranks[top])

    def winner(self, key: int) -> int | None:
        """Returns the number of the rule that a key gets, if any."""
        hits = self.bitmaps.overlapping(Match(key, -1))
        while hits:
            number = hits.bit_length() - 1
            if self.rules[number].match.has(key):  # bitmaps do not know of ranges
                return number
            hits ^= 1 << number
        return None


class KeySample:
    """Keys of real packets, and keys that are drawn from within the rules."""

    def __init__(self, rules: RuleSets, real_keys: Sequence[int], seed: int) -> None:
        rng = random.Random(seed)
        all_bits = reduce(or_, rules.bitmaps.columns, 0)
        picks = rng.choices(rules.rules, k=min(_DRAWN_KEYS, 8 * len(rules.rules)))
        keys = [rule.match.draw_key(all_bits.bit_length(), rng) for rule in picks]
        keys += [*real_keys] * max(1, len(keys) // max(_ENOUGH_REAL_KEYS, len(real_keys)))
        found = ((rules.winner(key), key) for key in keys)
        ordered = sorted((-1 if winner is None else winner, key) for winner, key in found)
        self.count = len(ordered)
        self._winners = [winner for winner, _ in ordered]
        self._ranks = [rules.ranks[winner] if winner >= 0 else 0 for winner in self._winners]
        self._bitmaps = Bitmaps([Match(key & all_bits, all_bits) for _, key in ordered])

    def having(self, bit: int) -> int:
        """Returns the keys in which a bit is set."""
        return self._bitmaps.columns[bit][1]

    def askers(self, chosen: int, cover: Cover) -> int:
        """Returns the keys that would ask for a set of rules, behind their narrowest cover."""
        outranked = bisect_right(self._winners, chosen.bit_length() - 1)
        return self._bitmaps.overlapping(cover.region) & (1 << outranked) - 1

    def sent_on(self, cover: Cover, at_home: int) -> int:
        """Returns the keys that an aggregation rule sends on a detour, given the rules at home."""
        lower = bisect_left(self._ranks, cover.ceiling)
        ties = range(lower, bisect_right(self._ranks, cover.ceiling))
        winners = [self._winners[number] for number in ties]
        flags = at_home.to_bytes(max(at_home.bit_length(), *winners, 0) // 8 + 1, "little")
        tied_and_away = set_of([not flags[each // 8] >> each % 8 & 1 for each in winners])
        return self._bitmaps.overlapping(cover.region) & (tied_and_away << lower | (1 << lower) - 1)


def highest_of(chosen: int, count: int) -> int:
    """Returns the `count` highest members of a set, or all if it has fewer."""
    low, high = 0, chosen.bit_length()
    while low < high:
        middle = (low + high) // 2
        if (chosen >> middle).bit_count() > count:
            low = middle + 1
        else:
            high = middle
    return chosen >> low << low
