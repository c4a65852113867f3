"""What a recovery starts from: the entries read from some switches, and those known of the rest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet
from itertools import chain
from typing import NamedTuple

from p4delegate.core.state.placement import Placement, Table
from p4delegate.model.fabric import LOST
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry


class Findings(NamedTuple):
    """What is known of the switches whose real tables may not be as the core has them."""

    suspects: AbstractSet[str]
    rules: Mapping[tuple[str, str], Sequence[Rule]]
    """Their acknowledged rules, by table and switch."""
    entries: Sequence[Entry]
    """All that those which are up really hold."""
    down: AbstractSet[str] = frozenset()
    """All switches that are down, whether or not that is new."""
    busy: AbstractSet[str] = frozenset()
    void: AbstractSet[AggregationEntry] = frozenset()
    """Those whose remote switch can no longer be trusted to have their rules."""


def take_stock(
    placement: Placement, findings: Findings, owners: Mapping[str, Table]
) -> Mapping[str, list[Entry]]:
    """By owner: the entries read from the suspects, and those known to be on other switches."""
    unknown = {LOST, *findings.suspects, *findings.down}
    entries = [entry for entry in findings.entries if entry.table == placement.name]
    for owner in owners.values():
        entries += [entry for entry in owner.own_entries() if entry.switch not in unknown]
    for table in placement.real_tables.values():
        if table.switch not in unknown:
            entries += table.orphans
            table.used -= len(table.orphans)
        table.orphans = []
    by_owner = defaultdict(list)
    for entry in entries:
        by_owner[entry.owner].append(entry)
    return by_owner


def count_entries(
    placement: Placement, findings: Findings, found: Mapping[str, list[Entry]]
) -> None:
    """The tables no longer count any of them."""
    for name in placement.real_tables.keys() & {*findings.suspects, *findings.down}:
        placement.tables[name].used = 0
    for entry in chain.from_iterable(found.values()):
        table = placement.tables[entry.switch]
        table.used += table.slots_for(entry)
        placement.last_page_id = max(placement.last_page_id, entry.delegation)
        if entry.owner in findings.down:
            table.orphans.append(entry)
