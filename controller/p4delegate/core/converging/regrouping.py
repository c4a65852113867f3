"""Changes only aggregation rules: regroups a page, and removes what is not needed."""

from collections.abc import Sequence
from typing import NamedTuple

from p4delegate.core.change import Change
from p4delegate.core.state.placement import Owner, Page
from p4delegate.model.cover import Cover, Selector
from p4delegate.model.rule import Rule


class Grouping(NamedTuple):
    """The rules that are to share an aggregation rule."""

    rules: list[Rule]
    selector: Selector | None
    cover: Cover | None = None
    """One that has all the rules, if that is known already."""


def regroup(change: Change, owner: Owner, page: Page, groups: Sequence[Grouping]) -> None:
    """Replaces a page's delegations. The groups must have each of its rules once."""
    former = list(page.delegations)
    for rules, selector, cover in groups:
        delegation = change.open_delegation(owner, page, cover or Cover.of(rules))
        delegation.selector = selector
        change.adopt(owner, delegation, rules)
    for delegation in former:
        change.close_delegation(owner, delegation)
    change.end_round()


def close_what_is_empty(change: Change, owner: Owner) -> bool:
    """Deletes the aggregation rules and pages that no rule needs. Returns whether it did."""
    network = owner.pool.network
    empty = [
        each
        for each in (*owner.delegations, *owner.lost.delegations)
        if not each.rules
        if not (each.is_assigned and network.is_welcome(each.page.detour.route))
    ]
    for delegation in empty:
        change.close_delegation(owner, delegation)
    pages = [page for page in owner.pages.values() if not page.delegations]
    for page in pages:
        change.retire_page(owner, page, is_permitted=True)
    if empty:
        owner.pool.note_room()
    return bool(empty or pages)


def lower_ceilings(change: Change, owner: Owner) -> None:
    """Makes exact the ceilings that were raised generously."""
    for delegation in [each for each in owner.delegations if each.raises and each.rules]:
        delegation.raises = 0
        ceiling = max(rule.rank for rule in delegation.rules.values())
        change.set_cover(owner, delegation, Cover(delegation.cover.region, ceiling))
