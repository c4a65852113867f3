"""Gives ranks to the rules of a table that has priorities.

Applications may use every priority, and ties, so a rank cannot simply be the priority. Rules of one
priority share a *level*, and so a rank, unless they overlap: then the younger is a level lower.
Levels leave gaps between their ranks. Only when a gap is used up do some neighbours get new ones.
"""

import functools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter

from p4delegate.model.rule import HIGHEST_RANK, MAX_PRIORITY

_ROOM_PER_PRIORITY = 16  # left between two levels, where their natural ranks would crowd
_MOST_ROOM = 1 << 16
_by_priority = attrgetter("priority")
_by_rank = attrgetter("rank")


@dataclass(slots=True, eq=False)
class Level:
    """Rules of one priority that have the same rank."""

    priority: int
    rank: int
    count: int = 0
    since: float = math.inf
    """No rule of this level, or of a lower one of its priority, has a smaller id."""


class Ranks:
    """The levels of one table."""

    def __init__(self) -> None:
        self._levels: list[Level] = []
        """By rising rank, which is also by rising priority."""

    @property
    def highest(self) -> int:
        """The highest rank that any rule has."""
        return self._levels[-1].rank if self._levels else 0

    def lowest_of(self, ties: Iterable[int], rank_of: Callable[[int], int]) -> int | None:
        """Returns the lowest rank among rules of one priority, which must come the newest first.

        It stops at the first rule that is older than all rules of the levels still lower.
        """
        lowest = None
        since = 0.0
        for rule_id in ties:
            if rule_id < since:
                break
            rank = rank_of(rule_id)
            if lowest is None or rank < lowest:
                lowest = rank
                at = bisect_left(self._levels, rank, key=_by_rank)
                is_last = not at or self._levels[at - 1].priority != self._levels[at].priority
                since = math.inf if is_last else self._levels[at - 1].since
        return lowest

    def note_member(self, level: Level, rule_id: int) -> None:
        """Notes which level a rule has got. `lowest_of` relies on that."""
        if level.since <= rule_id:
            return
        for at in range(bisect_left(self._levels, level.rank, key=_by_rank), len(self._levels)):
            higher = self._levels[at]
            if higher.priority != level.priority or higher.since <= rule_id:
                return
            higher.since = rule_id

    def add(self, priority: int, below: int | None) -> tuple[Level, list[tuple[Level, int]]]:
        """Counts a new rule, whose rank must be under `below`, and returns its level.

        It also returns the levels that have had to give way, each with its former rank. No level
        passes another if their rules are rewritten in that order.
        """
        levels = self._levels
        end = bisect_right(levels, priority, key=_by_priority)
        if below is not None:
            end = bisect_left(levels, below, key=_by_rank)
        if end and levels[end - 1].priority == priority:
            levels[end - 1].count += 1
            return levels[end - 1], []
        level = Level(priority, self._rank_in_gap(end, priority), 1)
        levels.insert(end, level)
        return level, [] if level.rank else self._spread(end)

    def keep(self, priority: int, rank: int) -> Level | None:
        """Counts a rule under the rank that it has, unless that is at odds with the others."""
        levels = self._levels
        at = bisect_left(levels, rank, key=_by_rank)
        if at == len(levels) or levels[at].rank != rank:
            is_too_high = at < len(levels) and levels[at].priority < priority
            is_too_low = at > 0 and levels[at - 1].priority > priority
            if is_too_high or is_too_low or not 0 < rank <= HIGHEST_RANK:
                return None
            levels.insert(at, Level(priority, rank))
        if levels[at].priority != priority:
            return None
        levels[at].count += 1
        return levels[at]

    def remove(self, rank: int) -> None:
        """Stops counting a rule."""
        at = bisect_left(self._levels, rank, key=_by_rank)
        self._levels[at].count -= 1
        if not self._levels[at].count:
            del self._levels[at]

    def _rank_in_gap(self, at: int, priority: int) -> int:
        """Returns a rank for a new level at this place, or 0 if there is no gap."""
        below = self._levels[at - 1] if at else None
        above = self._levels[at] if at < len(self._levels) else None
        low = below.rank if below else 0
        high = above.rank if above else HIGHEST_RANK + 1
        if high - low < 2:
            return 0
        if above and above.priority == priority:  # later ties are lower still, and need the gap
            return high - 1
        under = _room_between(priority, below)
        over = _room_between(priority, above)
        if under + over > high - low:
            return low + 1 + (high - low - 2) * under // (under + over)
        return min(max(_natural_rank(priority), low + under), high - over)

    def _spread(self, at: int) -> list[tuple[Level, int]]:
        """Makes a gap for the new level at this place, on the side where fewer must give way."""
        levels = self._levels
        low = levels[at - 1].rank if at else 0
        high = levels[at + 1].rank if at + 1 < len(levels) else HIGHEST_RANK + 1
        upwards = _spaced_out(levels[at:], low, HIGHEST_RANK + 1)
        downwards = _spaced_out(levels[at::-1], high, 0)
        new, *others = min(filter(None, (upwards, downwards)), key=len)
        rising = sorted((each for each in others if each[1] > each[0].rank), key=lambda e: -e[1])
        sinking = sorted((each for each in others if each[1] < each[0].rank), key=lambda e: e[1])
        former = [(level, level.rank) for level, _ in rising + sinking]
        for level, rank in new, *others:
            level.rank = rank
        return former


def _room_between(priority: int, other: Level | None) -> int:
    distance = abs(priority - other.priority) if other else 0
    return 1 + min(_MOST_ROOM, _ROOM_PER_PRIORITY * distance)


def _spaced_out(levels: Sequence[Level], start: int, end: int) -> list[tuple[Level, int]]:
    """Returns new ranks for the first few levels. The more they are, the wider their gaps."""
    count = len(levels)
    for number in range(1, len(levels)):
        if abs(levels[number].rank - start) > (number + 2) ** 2:
            count = number
            end = levels[number].rank
            break
    step = int((end - start) / (count + 1))
    return [(levels[n], start + (n + 1) * step) for n in range(count)] if step else []


@functools.lru_cache(maxsize=4096)
def _natural_rank(priority: int) -> int:
    """Leaves the widest gaps near either end of the range, where applications' priorities crowd."""
    reach = math.log(MAX_PRIORITY + 1) + 1
    log_odds = math.log((priority + 1) / (MAX_PRIORITY + 1 - priority))
    return round(HIGHEST_RANK * (1 + log_odds / reach) / 2)
