"""Cuts a shortcut out of a rule: a wide match around one key, which overlaps no higher rule.

rules     10.0.0.0/8 at home or away, and 10.1.0.0/16 above it
key       10.200.3.4
shortcut  10.128.0.0/9, with the action of the first
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from p4delegate.core.state.placement import PlacedRule, Shortcut, Table
from p4delegate.core.state.rule_set import by_rank
from p4delegate.model.match import EVERYTHING, Field, Match, Range, RangeMatch


@dataclass(frozen=True, slots=True)
class Cutter:
    fields: Sequence[tuple[Field, str]]
    """Each with its match kind, which decides what masks it can take."""

    def around(self, key: int, owner: Table) -> Shortcut:
        whole = Match(key, sum(field.matching(0).mask for field, _ in self.fields))
        matching = (rule for rule in owner.rules.overlapping(whole) if rule.match.has(key))
        winner = max(matching, key=by_rank, default=None)
        mask = self._mask_inside(winner.match if winner else EVERYTHING, key)
        shortcut = Shortcut(
            owner, self._match(key, mask), winner, key, _detours(key, winner, owner)
        )
        while rival := next(
            filter(shortcut.loses_to, owner.rules.overlapping(shortcut.match)), None
        ):
            widest = min(self._ways_around(rival.match, key, mask))
            mask |= widest[-1]
            shortcut.match = self._match(key, mask)
        return shortcut

    def _mask_inside(self, match: Match, key: int) -> int:
        mask = match.mask | sum(f.matching(0).mask for f, kind in self.fields if kind == "exact")
        for field, low, high in match.ranges:
            for outside in (each for each in (low - 1, high + 1) if 0 <= each <= field.full_mask):
                mask |= _prefix_without(field, key, outside)
        return mask

    def _ways_around(self, rival: Match, key: int, mask: int) -> Iterator[tuple[int, int, int]]:
        """Masks that shut the rival out. The best adds fewest bits, and the highest of a field."""
        ranges = {each.field: each for each in rival.ranges}
        for field, kind in self.fields:
            (value, its_mask), ours = field.of(rival), field.of(Match(key)).value
            if field in ranges:
                value, its_mask = min(max(ours, ranges[field].low), ranges[field].high), -1
            if differing := (ours ^ value) & its_mask:
                prefix = bits = _prefix_without(field, key, ours ^ differing)
                if kind == "ternary":
                    bits &= -bits
                elif kind not in ("lpm", "range"):
                    bits = field.matching(0).mask
                yield (bits & ~mask).bit_count(), prefix.bit_count(), bits

    def _match(self, key: int, mask: int) -> Match:
        match, ranges = Match(key & mask, mask), []
        for field in (field for field, kind in self.fields if kind == "range"):
            low, its_mask = field.of(match)
            ranges += [Range(field, low, low | field.full_mask ^ its_mask)] if its_mask else []
        return RangeMatch.narrowing(match, ranges)


def _prefix_without(field: Field, key: int, value: int) -> int:
    """The mask of the shortest prefix of the key's field that another value lacks."""
    open_bits = (field.of(Match(key)).value ^ value).bit_length() - 1
    return field.matching(0, field.full_mask & -1 << open_bits).mask


def _detours(key: int, winner: PlacedRule | None, owner: Table) -> int:
    if winner and winner.pages[0] is owner.front:
        return 0
    layers = set()
    for page in (page for page in owner.pages if page.region.has(key)):
        layers.add(page.layer)
        if winner and page in winner.pages:
            break
    return len(layers)
