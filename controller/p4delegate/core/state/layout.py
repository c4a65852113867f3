"""What follows from the order of a table's pages: who holds a rule, and who may share a layer.

Everything rests on one invariant:

    A page holds every rule at or above its floor that matches some key which gets there.

A key meets the pages whose region has it, in order, until one has a rule for it. That rule wins in
an unbounded table too: any higher rule for the key is above the floor as well.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import islice

from p4delegate.core.state.placement import Layout, Page, PlacedRule, Table
from p4delegate.core.state.rule_set import inside
from p4delegate.model import order
from p4delegate.model.rule import TOP

_MOST_PARTS = 64  # of one rule; with more it may get a harmless copy that no key reaches
_LOW_RULES = 4096  # a search for room looks through these for each of up to a hundred pages
_PRIORITY_GAP = 1 << 12  # twelve more pages fit between two, and 16,000 side by side


def pages_for(rule: PlacedRule, layout: Layout) -> tuple[Page, ...]:
    """Those that must hold a rule which is not in the front. More than one means copies."""
    (value, mask), rank = rule.match, rule.rank
    holders: list[Page] = []
    parts = [rule.match]
    for region_value, region_mask, floor, page in layout:
        if rank < floor or (value ^ region_value) & mask & region_mask:
            continue
        if not holders and mask & region_mask == region_mask:
            return page.alone
        if reaching := [part for part in parts if part.overlaps(page.region)]:
            holders.append(page)
            left = [part for part in parts if not part.overlaps(page.region)]
            rests = sum((region_mask & ~part.mask).bit_count() for part in reaching)
            if not (left or rests):
                return tuple(holders)
            if len(left) + rests <= _MOST_PARTS:
                parts = left + [rest for part in reaching for rest in part.without(page.region)]
    return (*holders, rule.owner.back) if holders else rule.owner.back.alone


def lowest_ahead(owner: Table) -> Iterator[PlacedRule]:
    """The rules that come before all ordinary pages, the lowest first."""
    return (r for r in owner.rules.upwards(owner.lowest_ahead) if r.pages[0].is_ahead)


def bound_for(page: Page, floor: int | None = None, *, lowest: bool = False) -> list[PlacedRule]:
    """The rules in the front that this page alone would hold if they left; or just low ones."""
    front: Iterable[PlacedRule] = (members := page.owner.front.members)
    if lowest and len(members) > _LOW_RULES:
        front = [rule for rule in islice(lowest_ahead(page.owner), _LOW_RULES) if rule in members]
    if page.group is not None:
        return [rule for rule in front if rule.group == page.group and not rule.is_pinned]
    floor = page.floor if floor is None else floor
    earlier = [other for other in rivals(page) if other.priority > page.priority]
    ceiling = min((p.floor for p in earlier if p.region.contains(page.region)), default=TOP)
    found = [r for r in inside(front, page.region) if floor <= r.rank < ceiling and not r.is_pinned]
    for other in (p for p in earlier if p.floor < ceiling):
        (value, mask), low = other.region, other.floor  # calling `overlaps` takes twice as long
        found = [r for r in found if (r.match[0] ^ value) & r.match[1] & mask or r.rank < low]
    return found


def uncovered(owner: Table) -> list[PlacedRule]:
    """The rules at home that may leave, but have no page to go to."""
    covered = set[PlacedRule]().union(*map(bound_for, owner.pages))
    at_home = owner.front.members | owner.back.members
    return [rule for rule in at_home if rule not in covered and not rule.is_pinned]


def closure(
    rules: Iterable[PlacedRule], gone: Container[PlacedRule] = (), *, upwards: bool
) -> Iterator[PlacedRule]:
    """The rules, and all that must go along if they rise into the front, or sink out of it."""
    found = dict.fromkeys(rules)
    queue = list(found)
    for rule in queue:
        yield rule
        for other in rule.above() if upwards else rule.below():
            page = other.pages[0]
            is_in_the_way = page is not rule.owner.front if upwards else page.is_ahead
            if is_in_the_way and other not in found and other not in gone:
                found[other] = None
                queue.append(other)


def rivals(page: Page) -> Iterator[Page]:
    """The other pages that some of its keys may meet."""
    return (p for p in page.owner.pages if p is not page and p.region.overlaps(page.region))


def layers_for(page: Page, *floors: int) -> list[int]:
    """Those in which it is exact with each of these floors; first those that spare a detour.

    A key that has missed in a page skips the later ones of that layer. So they may have no rule for
    it, which is so if their floors are no lower.
    """
    barred, spared = set[int](), list[int]()
    for other in rivals(page):
        if other.priority > page.priority:
            may_share = other.floor <= min(floors) and other.group is None
        else:
            may_share = max(floors) <= other.floor and page.group is None
            spared += [other.layer] * (max(floors) <= other.goal)
        if not may_share:
            barred.add(other.layer)
    choices = dict.fromkeys([*spared, *range(page.owner.layers)])
    return [n for n in choices if n not in barred and n != order.LAST_RESORT]


def priority_before(successor: Page | None, page: Page) -> int | None:
    """For a new page, behind all others that precede its successor. None if there is no gap."""
    low = max(successor.priority if successor else 0, order.PAGE_PRIORITIES.start - 1)
    earlier = [p.priority for p in rivals(page) if p.priority > low and p.group is None]
    high = min(earlier, default=order.PAGE_PRIORITIES.stop)
    if high - low < 2:
        return None
    if earlier:
        return high - min(_PRIORITY_GAP, (high - low) // 2)
    is_first = low < order.PAGE_PRIORITIES.start
    return (low + high) // 2 if is_first else low + min(_PRIORITY_GAP, (high - low) // 2)


def evenly_spaced(pages: Sequence[Page]) -> dict[Page, int]:
    """New priorities that keep their order."""
    ordinary = [page for page in pages if page.priority in order.PAGE_PRIORITIES]
    step = len(order.PAGE_PRIORITIES) // (len(ordinary) + 1)
    return {page: order.PAGE_PRIORITIES.stop - n * step for n, page in enumerate(ordinary, 1)}
