"""What a recovery starts from: the entries read from some switches, and those known of the rest."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from p4delegate.core.state.placement import Table
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry


class Findings(NamedTuple):
    """What is known of one table on its *suspects*: the switches where it may have changed."""

    used: Mapping[str, int]
    """The slots in use on each suspect. One that is down holds nothing, as far as we know."""
    rules: Mapping[str, Iterable[Rule]]
    """Each suspect's acknowledged rules."""
    aggregations: Sequence[AggregationEntry]
    entries: Mapping[str, Iterable[Entry]]
    """All else that the suspects hold, by owner. Each is gone through once, and in this order."""
    void: Container[AggregationEntry] = ()
    """Those whose remote switch can no longer be trusted to have their rules."""


def known_entries(owner: Table, suspects: Container[str]) -> Iterator[Entry]:
    """Its rules' entries on the other switches. They stay valid when it has forgotten its rules."""
    down, known = owner.network.obstacles.down, list[Iterable[Entry]]()
    for table in owner.placement.real_tables.values():
        orphans = table.orphans.pop(owner.switch, [])
        if table.switch not in suspects and table.switch not in down:
            pages = dict.fromkeys([owner.front, owner.back, *owner.pages])
            known += [orphans, *(map(p.entry, p.members) for p in pages if p.holder is table)]
            known.append([each.entry for each in owner.shortcuts.values() if table is owner])
    return chain.from_iterable(known)
