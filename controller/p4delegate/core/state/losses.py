"""What lost pages mean for a table's rules: whose packets are dropped, and which are degraded."""

from collections.abc import Iterable

from p4delegate.core.state.placement import Page, PlacedRule, Table
from p4delegate.model.rule import BOTTOM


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
    """Any rule that a lost page hides, and does not hold, is below its floor."""
    lost = [page for page in owner.pages if page.is_lost]
    below = owner.rules.downwards(max((page.floor for page in lost), default=BOTTOM))
    hidden = {rule for rule in below if degrading(rule)}
    if len(lost) == 1 and not hidden:
        return len(lost[0].members)
    return len(hidden.union(*(page.members for page in lost)))
