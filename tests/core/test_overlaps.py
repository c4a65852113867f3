"""Both indexes of overlaps, against a comparison of all pairs."""

import random
from dataclasses import dataclass

import pytest

from p4delegate.core.state.overlaps.any_masks import AnyMasks
from p4delegate.core.state.overlaps.nested_masks import NestedMasks
from p4delegate.core.state.overlaps.queries import UNBOUNDED, Bounds
from p4delegate.model.match import Match


@dataclass(eq=False)
class Rule:
    id: int
    match: Match
    priority: int
    position: int
    label: int
    overlaps_others: bool = False

    @property
    def rank(self):
        return self.priority * 10**6 - self.id


def prefix(rng):
    return 0x3FF & -1 << rng.randint(0, 10)


def prefix_then_exact(rng):
    return prefix(rng) << 2 | 3


def ternary(rng):
    """Bits far apart, and wider keys as time goes on."""
    return sum(1 << bit for bit in rng.sample(range(0, rng.choice([60, 60, 200]), 5), 7))


def bounds_by_hand(higher, lower):
    return Bounds(
        max([UNBOUNDED.first, *(each.position for each in higher)]),
        min([UNBOUNDED.last, *(each.position for each in lower)]),
        max([UNBOUNDED.floor, *(each.label for each in lower)]),
        min([UNBOUNDED.ceiling, *(each.label for each in higher)]),
        max([0, *(each.id for each in higher)]),
    )


@pytest.mark.parametrize(
    ("index", "masks"),
    [
        (NestedMasks, prefix),
        (NestedMasks, prefix_then_exact),
        (AnyMasks, prefix),
        (AnyMasks, ternary),
    ],
)
def test_an_index_answers_as_a_comparison_of_all_pairs_does(index, masks):
    rng, index, present = random.Random(0), index(), []

    def neighbours(rule):
        near = {each for each in present if each is not rule and each.match.overlaps(rule.match)}
        return {r for r in near if r.rank > rule.rank}, {r for r in near if r.rank < rule.rank}

    for number in range(1, 500):
        mask, place = masks(rng), (rng.randrange(8), rng.randrange(10**4, 10**5))
        new = Rule(number, Match(rng.getrandbits(200) & mask, mask), rng.randint(1, 5), *place)
        assert index.accepts(new.match)
        assert index.add(new) == bounds_by_hand(*neighbours(new))
        present.append(new)
        while len(present) > 1 and rng.random() < (0.2 if number < 300 else 0.7):
            index.remove(present.pop(rng.randrange(len(present))))
        rule, border = rng.choice(present), rng.randrange(8)
        rule.position = rng.randrange(8)
        index.restate(rule)

        higher, lower = neighbours(rule)
        assert index.bounds(rule) == bounds_by_hand(higher, lower)
        assert set(index.above(rule, border)) == {r for r in higher if r.position > border}
        assert set(index.below(rule, border)) == {r for r in lower if r.position < border}
        assert set(index.overlapping(rule.match)) == {rule, *higher, *lower}
        assert rule.overlaps_others == bool(higher or lower)
