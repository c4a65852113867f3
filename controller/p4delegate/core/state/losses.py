"""What lost pages mean for a table's rules: whose packets are dropped, and which are degraded."""

from collections.abc import Iterable

from p4delegate.core.state.placement import Page, PlacedRule, Table


def dropping(rule: PlacedRule, pages: Iterable[Page]) -> list[Page]:
    """The lost pages that would take some of the rule's packets, if it were in those."""
    last = min(page.priority for page in pages)
    lost = (page for page in rule.owner.pages if page.is_lost and page.priority >= last)
    return [page for page in lost if page.region.overlaps(rule.match)]


def degrading(rule: PlacedRule) -> list[Page]:
    """The lost pages that hold the rule, or take all of its packets."""
    lost = dropping(rule, rule.pages)
    return [page for page in lost if page in rule.pages or page.region.contains(rule.match)]


def count_degraded(owner: Table) -> int:
    lost = [page for page in owner.pages if page.is_lost]
    behind = (page for page in (*owner.pages, owner.back) if page is not owner.front)
    hidden = [
        page
        for page in behind
        if any(p.priority > page.priority and p.region.overlaps(page.region) for p in lost)
    ]
    if len(lost) <= 1 and not any(page.members for page in hidden):
        return sum(len(page.members) for page in lost)
    rules = {rule for page in hidden for rule in page.members if degrading(rule)}
    return len(rules.union(*(page.members for page in lost)))
