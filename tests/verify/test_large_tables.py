"""The proof on tables that are too large for one group, against comparing rule with rule."""

import random
from itertools import combinations

from p4delegate.model.match import Match
from p4delegate.model.rule import SHORTCUT_RANK
from p4delegate.verify.containment import faults_in
from p4delegate.verify.overlaps import in_groups
from p4delegate.verify.tables import Entry, Lookup, Wanted

HOME = "s1", 0


def prefix(rng, length):
    return Match(rng.getrandbits(length) << 32 - length, 2**32 - 2 ** (32 - length))


def test_matches_that_overlap_share_a_group():
    rng = random.Random(0)
    masks = [rng.getrandbits(10) | rng.getrandbits(10) | rng.getrandbits(10) for _ in range(300)]
    matches = [Match(rng.getrandbits(10) & mask, mask) for mask in [0, *masks]]

    groups = [group.numbers for group in in_groups(matches, break_even=10)]

    pairs = combinations(range(len(matches)), 2)
    overlapping = {(a, b) for a, b in pairs if matches[a].overlaps(matches[b])}
    assert overlapping <= {pair for group in groups for pair in combinations(group, 2)}
    assert max(map(len, groups)) < len(matches) / 4


def test_a_wrong_rank_and_a_wrong_shortcut_are_found_among_many_rules():
    rng = random.Random(0)
    narrow = list(dict.fromkeys(prefix(rng, 24) for _ in range(6000)))
    halves = [Match(0, 1), Match(1, 1)]  # each lies across all of the others
    rules = [Wanted(match, 2, "near") for match in narrow]
    rules += [Wanted(match, 1, "far") for match in halves]
    entries = [Entry(match, 9, 9, 0, 1, 2) for match in narrow]
    entries += [Entry(halves[0], 5, 5, 0, 2, 1), Entry(halves[1], 10, 10, 0, 2, 1)]
    right, wrong = (Match(match.value, 2**32 - 1) for match in narrow[-2:])
    entries.append(Entry(right, SHORTCUT_RANK, SHORTCUT_RANK, 0, 1, 2))
    entries.append(Entry(wrong, SHORTCUT_RANK, SHORTCUT_RANK, 0, 2, 1))
    lookup = Lookup(rules, "drop", "drop", HOME, {HOME: entries}, [], {1: "near", 2: "far"}.get)

    assert [(fault.cause, fault.keys) for fault in faults_in(lookup)] == [
        ("a rule does not outrank one that it should beat", halves[1]),
        ("a shortcut has another action than its rule", wrong),
    ]
