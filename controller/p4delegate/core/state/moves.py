"""The writes that move some rules of one switch, in an order that is exact at every step.

Make before break. While a rule has two entries, the earlier one counts. So rules that rise must
arrive highest first, rules that sink must leave lowest first, and the other writes need no order.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from p4delegate.core.state.placement import Delegation, PlacedRule, Table
from p4delegate.model.fabric import LOST, Route
from p4delegate.model.writes import Flush, LooseWrite, Op, RuleEntry, Step, Write

_by_rank = attrgetter("rule.rank")


class Departure(NamedTuple):
    """Where a rule still is, although the placement has it elsewhere."""

    rule: PlacedRule
    entry: RuleEntry
    position: int

    @property
    def sinks(self) -> bool:
        return self.rule.position > self.position


def making(moves: Sequence[Departure], flush: Flush | None) -> Iterator[Step]:
    loose, ordered = _split(moves, ordered_if_sinking=False)
    yield from _writes(LooseWrite, Op.INSERT, (each.rule.entry for each in loose))
    rising = sorted((each.rule for each in ordered), key=lambda rule: (rule.position, -rule.rank))
    for number, (_, rules) in enumerate(groupby(rising, key=attrgetter("position"))):
        if number and flush:  # a packet that is past the earlier place must not stop at this one
            yield flush
        yield from _writes(Write, Op.INSERT, (rule.entry for rule in rules))


def breaking(moves: Sequence[Departure]) -> Iterator[Write]:
    loose, ordered = _split(moves, ordered_if_sinking=True)
    yield from _writes(LooseWrite, Op.DELETE, (each.entry for each in loose))
    yield from _writes(Write, Op.DELETE, (each.entry for each in sorted(ordered, key=_by_rank)))


def flush_between(
    owner: Table, moves: Sequence[Departure], closing: Delegation | None
) -> Flush | None:
    """A packet on a detour must not find its rule gone from the places still ahead of it.

    That cannot happen when a rule at home sinks: it would have matched the packet before the
    detour began.
    """
    at_risk = [each.rule.match for each in moves if each.entry.delegation or not each.sinks]
    routes = frozenset(
        delegation.route
        for delegation in owner.delegations()
        if delegation.route.hops
        if delegation is closing
        or (at_risk and len(owner.layers) > 1)
        or any(map(delegation.region.overlaps, at_risk))
    )
    if routes:
        return Flush(owner.switch, routes, len(owner.layers))
    if owner.lookup.has_directory:  # a packet may be between the directory's lookup and a tier's
        return Flush(owner.switch, frozenset([Route((owner.switch,), ())]), 1)
    return None


def _split(
    moves: Sequence[Departure], *, ordered_if_sinking: bool
) -> tuple[list[Departure], list[Departure]]:
    """Those whose writes need no order, and the others. One that keeps its position needs both."""
    loose: list[Departure] = []
    ordered: list[Departure] = []
    for each in moves:
        rule = each.rule
        is_ordered = rule.position == each.position or each.sinks == ordered_if_sinking
        (ordered if is_ordered and rule.overlaps_others else loose).append(each)
    return loose, ordered


def _writes(kind: type[Write], op: Op, entries: Iterable[RuleEntry]) -> Iterator[Write]:
    return (kind(op, entry) for entry in entries if entry.switch != LOST)
