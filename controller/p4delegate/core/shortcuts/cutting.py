"""Cuts a shortcut out of a rule: a wide match around one key, which overlaps no higher rule.

rules     10.0.0.0/8 at home or away, and 10.1.0.0/16 above it
key       10.200.3.4
shortcut  10.128.0.0/9, with the action of the first
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from p4delegate.core.lookups import look_up
from p4delegate.core.state.placement import Owner, Shortcut
from p4delegate.model.match import EVERYTHING, Field, Match, Range, RangeMatch
from p4delegate.model.rule import DEFAULT_ACTION, SHORTCUT_RANK, Rule

NO_RULE = Rule(0, EVERYTHING, 0, DEFAULT_ACTION)
"""Stands for the default action, as if that were the lowest rule."""
_RIVALS_AT_ONCE = 16  # cutting around these shuts out most of the others too


def rules_above(owner: Owner, rule: Rule, match: Match, most: int) -> list[Rule]:
    """Returns some of the rules that beat a rule for some of a match's keys, if there are any."""
    near = map(owner.source.rule, owner.source.index.overlapping(match))
    return list(islice((other for other in near if other.precedence > rule.precedence), most))


@dataclass(frozen=True, slots=True)
class Cutter:
    """Cuts the shortcuts of one table."""

    fields: Sequence[tuple[Field, str]]
    """Each with its match kind, which decides what masks it can take."""

    def around(self, key: int, owner: Owner) -> Shortcut:
        """Returns the shortcut for a key. It has no cell of its own yet."""
        key |= owner.own_bits
        winner, routes = look_up(owner, key)
        rule = winner or NO_RULE
        mask = self._mask_inside(rule.match, key)
        match = self._match(key, mask)
        while rivals := rules_above(owner, rule, match, _RIVALS_AT_ONCE):
            for rival in (each for each in rivals if each.match.meets(match)):
                mask |= min(self._ways_around(rival.match, key, mask))[-1]
                match = self._match(key, mask)
        if match == rule.match and owner.has_at_home(rule.id):
            match = self._match(key, mask | self._next_prefix_bit(owner, mask))
        return Shortcut(rule._replace(match=match, rank=SHORTCUT_RANK), key, len(routes))

    def _next_prefix_bit(self, owner: Owner, mask: int) -> int:
        """Returns the bit that sets a shortcut apart from its rule, where no priority can."""
        if not owner.pool.policy.has_prefixes:
            return 0
        open_bits = sum(f.matching(0).mask for f, kind in self.fields if kind == "lpm") & ~mask
        return 1 << open_bits.bit_length() >> 1

    def _mask_inside(self, match: Match, key: int) -> int:
        mask = match.mask | sum(f.matching(0).mask for f, kind in self.fields if kind == "exact")
        for field, low, high in match.ranges:
            for outside in (each for each in (low - 1, high + 1) if 0 <= each <= field.full_mask):
                mask |= _prefix_without(field, key, outside)
        return mask

    def _ways_around(self, rival: Match, key: int, mask: int) -> Iterator[tuple[int, int, int]]:
        """Yields masks that shut a rule out. The best adds fewest bits, and a field's highest."""
        ranges = {each.field: each for each in rival.ranges}
        for field, kind in self.fields:
            value, its_mask = field.of(rival)
            ours = field.of(Match(key)).value
            if field in ranges:
                value = min(max(ours, ranges[field].low), ranges[field].high)
                its_mask = -1
            if differing := (ours ^ value) & its_mask:
                prefix = bits = _prefix_without(field, key, ours ^ differing)
                if kind == "ternary":
                    bits &= -bits
                elif kind not in ("lpm", "range"):
                    bits = field.matching(0).mask
                yield (bits & ~mask).bit_count(), prefix.bit_count(), bits

    def _match(self, key: int, mask: int) -> Match:
        match = Match(key & mask, mask)
        ranges = []
        for field in (field for field, kind in self.fields if kind == "range"):
            low, its_mask = field.of(match)
            if its_mask:
                ranges.append(Range(field, low, low | field.full_mask ^ its_mask))
        return RangeMatch.narrowing(match, ranges)


def _prefix_without(field: Field, key: int, value: int) -> int:
    """Returns the mask of the shortest prefix of the key's field that another value lacks."""
    open_bits = (field.of(Match(key)).value ^ value).bit_length() - 1
    return field.matching(0, field.full_mask & -1 << open_bits).mask
