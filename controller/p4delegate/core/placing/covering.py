"""Finds an aggregation rule for a rule that goes to a remote switch.

The best is one that covers the rule as it is. Next comes a new one for the rule's template, since
that overlaps no other. Failing that, the nearest is widened. It is widened generously, so that the
next rules need no further write; the next layout narrows it again.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from p4delegate.core.change import Change
from p4delegate.core.state.placement import Delegation, Offer, Owner, Page, RealTable
from p4delegate.core.state.routes import Tier
from p4delegate.model.cover import Cover, Selector
from p4delegate.model.match import EVERYTHING, Match
from p4delegate.model.rule import HIGHEST_RANK, Rule

_AMPLE_DELEGATIONS = 32  # beyond these, only a switch that has none gets another
_SAMPLE = 2048  # rules; enough to size a template to within a few per cent


class Choice(NamedTuple):
    """A way to cover a rule on a switch."""

    offer: Offer
    cover: Cover
    delegation: Delegation | None
    """The one that is to have this cover, unless a new one is needed."""
    group: int | None = None


def covering(delegations: Iterable[Delegation], rule: Rule) -> Delegation | None:
    """Returns the first delegation whose aggregation rule covers a rule as it is."""
    match = rule.match
    for delegation in delegations:
        region = delegation.cover.region
        is_inside = match.value & region.mask == region.value and not region.mask & ~match.mask
        if is_inside and rule.rank <= delegation.cover.ceiling:
            return delegation
    return None


def open_to(owner: Owner, delegations: Iterable[Delegation], rule: Rule) -> Iterable[Delegation]:
    """Returns the delegations that are not kept for another group than the rule's."""
    if not owner.groups:
        return delegations
    groups = None, owner.groups.get(rule.id)
    return (each for each in delegations if each.group in groups)


def choose(owner: Owner, rule: Rule, offers: Sequence[Offer], *, may_open: bool) -> Choice | None:
    """Returns the best way to cover a rule on one of these switches. The first are preferred."""
    pages = {owner.pages.get(offer.holder.switch): offer for offer in offers}
    present = [each for each in owner.delegations if each.page in pages]
    group = owner.groups.get(rule.id)
    for delegation in open_to(owner, present, rule):
        if delegation.cover.region.contains(rule.match):
            return Choice(pages[delegation.page], raised(delegation, rule.rank), delegation)

    is_ample = len(owner.delegations) >= _AMPLE_DELEGATIONS
    openings = [o for o in offers if not (is_ample and o.holder.switch in owner.pages)] * may_open
    choices = []
    if openings and (region := _template_of(owner, rule)) is not None:
        choices += [Choice(offer, Cover(region, rule.rank), None) for offer in openings]
    elif owner.pool.policy.has_fixed_regions and group is not None:
        cover = Cover(EVERYTHING, rule.rank)  # any port may have packets for such a rule
        choices += [Choice(offer, cover, None, group=group) for offer in openings]
    if not owner.pool.policy.has_fixed_regions:
        present.sort(key=lambda each: _bits_lost(each, _widened(each, rule)))
        choices += [Choice(pages[each.page], _widened(each, rule), each) for each in present]
        choices += [Choice(offer, Cover.of([rule]), None) for offer in openings]
    return next(
        (each for each in choices if is_allowed(owner, each.offer.holder, each.cover)), None
    )


def planned_choice(owner: Owner, rule: Rule, selector: Selector, offer: Offer) -> Choice | None:
    """Returns the way to cover a rule that the last layout foresaw, if its group is still there."""
    page = owner.pages.get(offer.holder.switch)
    for delegation in page.delegations if page else ():
        if delegation.selector == selector:
            return Choice(offer, _widened(delegation, rule), delegation)
    return None


def carry_out(change: Change, owner: Owner, choice: Choice) -> Delegation:
    """Writes the aggregation rule that was chosen. A new one needs a vacant slot at home."""
    if choice.delegation is None:
        page = change.open_page(owner, choice.offer.holder, choice.offer.route)
        delegation = change.open_delegation(owner, page, choice.cover)
        delegation.group = choice.group
        owner.has_widened = True
        return delegation
    set_cover(change, owner, choice.delegation, choice.cover)
    return choice.delegation


def widen(change: Change, owner: Owner, page: Page, rule: Rule) -> Delegation:
    """Widens the nearest of a page's aggregation rules for a rule, whatever that overlaps."""
    delegation = min(page.delegations, key=lambda each: _bits_lost(each, _widened(each, rule)))
    set_cover(change, owner, delegation, _widened(delegation, rule))
    return delegation


def set_cover(change: Change, owner: Owner, delegation: Delegation, cover: Cover) -> None:
    """Gives a delegation a cover that is at least as wide as its present one."""
    if cover != delegation.cover:
        delegation.raises += cover.ceiling > delegation.cover.ceiling
        owner.has_widened = True
        change.set_cover(owner, delegation, cover)


def raised(delegation: Delegation, rank: int) -> Cover:
    """Returns a delegation's cover with room for a rank. Rising priorities cost two writes only."""
    if rank <= delegation.cover.ceiling:
        return delegation.cover
    return Cover(delegation.cover.region, HIGHEST_RANK if delegation.raises else rank)


def is_allowed(owner: Owner, holder: RealTable, cover: Cover) -> bool:
    """Returns whether every packet would still keep to `max_detours`."""
    limit = owner.pool.policy.max_detours
    if limit > len(owner.pages):
        return True
    near = (each for each in owner.delegations if each.cover.region.overlaps(cover.region))
    return len({each.page.holder for each in near} - {holder}) < limit


def free_templates(owner: Owner, matches: Sequence[Match]) -> list[Match]:
    """Returns regions that contain some of the matches, and overlap no delegation."""
    regions = {each.cover.region for each in owner.delegations if each.group is None}
    taken = sorted(a for a in regions if not any(b != a and b.contains(a) for b in regions))
    # So small that every neighbour can get one, and one is left for the home.
    neighbours = sum(offer.route.hops == 1 for offer in owner.offers(Tier.LAST_RESORT))
    size = len(owner) // max(2, neighbours) * len(matches) // max(1, len(owner.home.rules))
    free = [match for match in matches if not any(each.contains(match) for each in taken)]
    found = owner.pool.policy.scheme.regions(free, taken, max(2, size))
    return [region for region in found if not any(map(region.overlaps, taken))]


def _template_of(owner: Owner, rule: Rule) -> Match | None:
    """One that is delegated already comes first, since its switch must be full."""
    regions = [each.cover.region for each in owner.delegations if each.group is None]
    if around := [region for region in regions if region.contains(rule.match)]:
        return max(around, key=lambda region: region.mask.bit_count())
    if owner.pool.policy.has_fixed_regions:
        regions = owner.pool.policy.scheme.regions([rule.match], [], 1)
    else:
        stride = len(owner.home.rules) // _SAMPLE + 1
        sample = islice(owner.home.rules.values(), 0, None, stride)
        regions = free_templates(owner, [rule.match, *(each.match for each in sample)])
    return next((region for region in regions if region.contains(rule.match)), None)


def _widened(delegation: Delegation, rule: Rule) -> Cover:
    cover = raised(delegation, rule.rank)
    if cover.has(rule):
        return cover
    if delegation.selector and delegation.selector.has(rule):
        return cover.joined(Cover(delegation.selector.region, rule.rank))
    return cover.joined(Cover.of([rule]))


def _bits_lost(delegation: Delegation, wider: Cover) -> int:
    return (delegation.cover.region.mask ^ wider.region.mask).bit_count()
