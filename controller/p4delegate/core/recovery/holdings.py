"""What a recovery starts from."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from p4delegate.core.state.placement import Owner, Pool
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationRule, Detour, Stray

Location = tuple[str, int]
"""A switch and a scope."""
Entries = Mapping[Location, Collection[Rule | Stray]]
"""A rule here is as its entry has it, and may never have been acknowledged."""


class HomeFindings(NamedTuple):
    """What is known of an owner whose own switch is in doubt."""

    rules: Iterable[Rule]
    """Its acknowledged rules, the oldest first. They have their cells, but no ranks."""
    directory: Sequence[AggregationRule]
    cells: int
    """The size of its arrays."""


class Findings(NamedTuple):
    """What is known of one table on its *suspects*: the switches where it may have changed."""

    homes: Mapping[str, HomeFindings]
    """It has every suspect. One that is down holds nothing, as far as anybody knows."""
    entries: Mapping[str, Entries]
    """What the suspects hold, by owner. Each collection is gone through once."""
    void: Container[Detour] = ()
    """The detours that lack a permit, so that their switches may have lost rules."""


def set_aside(owner: Owner, suspects: Container[str]) -> dict[Location, list[Rule]]:
    """Takes an owner's entries out of their tables' books. Returns those that need not be read."""
    pool = owner.pool
    known = {}
    for page in [owner.home.page, *owner.pages.values()] if owner.is_active else ():
        holder = page.holder
        rules = [rule for place in owner.places_on(holder) for rule in place.rules.values()]
        if holder is owner.table:
            rules += [each.entry for each in owner.shortcuts.values()]
            holder.used -= pool.policy.aggregation_slots * len(owner.delegations)
        holder.guests.pop(owner.switch, None)
        holder.used -= len(rules)
        if holder.switch not in suspects and holder.switch not in pool.network.obstacles.down:
            known[holder.switch, page.detour.scope] = rules
    owner.is_active = False
    return known


def take_apart(owner: Owner) -> None:
    """Breaks the cycles of an owner that is no longer needed, so that its rules are freed."""
    for page in *owner.pages.values(), owner.lost:
        page.delegations = []


def leave_alone(pool: Pool, owner: str, entries: Entries) -> None:
    """Books an owner's entries as unattended, which keeps their slots and scopes from others."""
    for (switch, scope), its in entries.items():
        table = pool.tables[switch]
        table.used += len(its) - table.unattended.get((owner, scope), 0)
        table.unattended[owner, scope] = len(its)
