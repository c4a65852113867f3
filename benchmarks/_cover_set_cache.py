"""The greedy cover-set cache of Katta et al., "CacheFlow" (SOSR 2016), given the true traffic.

A cached rule needs an entry for each of its immediate dependencies: the rule itself, or a cover
that leads to the slow path. The greedy step takes the rule with most traffic for each new entry.
"""

from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.overlap_index import OverlapIndex


def missed_share(matches, traffic, capacity):
    """`matches` are in the order in which they win. `traffic` has the share of each key."""
    matches, index = [*matches, EVERYTHING], OverlapIndex()
    for number, match in enumerate(matches):
        index.add(number, match)
    weights = {}
    for key, share in traffic.items():
        winner = min(n for n in index.overlapping(Match(key, -1)))
        weights[winner] = weights.get(winner, 0) + share
    needs = {n: {n, *_immediate_dependencies(n, matches, index)} for n in weights}
    entries, served = set(), 0
    while fitting := [n for n in needs if len(needs[n]) <= capacity - len(entries)]:
        best = max(fitting, key=lambda n: weights[n] / (len(needs[n]) or 1e-9))
        new = needs.pop(best)
        entries, served = entries | new, served + weights[best]
        for each in needs.values():
            each -= new
    return 1 - served


def _immediate_dependencies(number, matches, index):
    """A higher rule needs no entry if another one covers all that it takes from this rule."""
    value, mask = matches[number]
    higher = (n for n in index.overlapping(matches[number]) if n < number)
    parts = {n: Match(value | matches[n].value, mask | matches[n].mask) for n in higher}
    kept = []
    for each in sorted(parts, key=lambda n: (parts[n].mask.bit_count(), -n)):
        if not any(parts[other].contains(parts[each]) for other in kept):
            kept.append(each)
    return kept
