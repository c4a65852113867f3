"""Finds a new rule a label. Labels rise with rank, so nobody needs to know what overlaps what."""

from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter

from p4delegate.core.state.placement import PlacedRule
from p4delegate.model.order import HIGHEST_LABEL

# Where natural labels crowd, a rule leaves this much for each priority between it and a neighbour.
_ROOM_PER_PRIORITY, _MOST_ROOM = 16, 1 << 16


def labels_for(rule: PlacedRule) -> dict[PlacedRule, int]:
    """The rule's own; and if there is no gap for it, new ones for some of its neighbours."""
    rules, priority = rule.owner.rules, rule.rule.priority
    above = next(rules.upwards(rule.rank), None)
    if above and may_share_a_label(above, rule):
        return {rule: above.label}
    below = next(rules.downwards(rule.rank), None)
    low, high = below.label if below else 0, above.label if above else HIGHEST_LABEL + 1
    if high - low < 2:
        up = _spread(rule, low, rules.upwards(rule.rank), HIGHEST_LABEL + 1)
        down = _spread(rule, high, rules.downwards(rule.rank), 0)
        return min(filter(None, (up, down)), key=len)
    under, over = (
        1 + min(_MOST_ROOM, _ROOM_PER_PRIORITY * abs(priority - each.rule.priority)) if each else 1
        for each in (below, above)
    )
    if over == 1 and above:  # a tie, which leaves all the gap to those that follow
        return {rule: high - 1}
    if under + over > high - low:
        return {rule: low + 1 + (high - low - 2) * under // (under + over)}
    return {rule: min(max(rule.label, low + under), high - over)}


def may_share_a_label(a: PlacedRule, b: PlacedRule) -> bool:
    """Rules of one priority and one mask cannot overlap."""
    is_alike = a.rule.priority == b.rule.priority and a.match.mask == b.match.mask
    return is_alike and not (a.match.ranges or b.match.ranges)


def _spread(
    rule: PlacedRule, start: int, others: Iterator[PlacedRule], end: int
) -> dict[PlacedRule, int]:
    """Spaces out the nearest rules on one side. The more they are, the wider the gaps must be."""
    runs = [[rule]]
    for label, run in groupby(others, attrgetter("label")):
        if abs(label - start) > (len(runs) + 2) ** 2:
            end = label
            break
        runs.append(list(run))
    step = int((end - start) / (len(runs) + 1))
    return {each: start + n * step for n, run in enumerate(runs, 1) for each in run} if step else {}
