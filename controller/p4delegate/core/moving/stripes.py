"""Spreads a large table of prefixes over its neighbours as soon as it overflows.

Cutting a full page would move half of its rules. *Stripes* are pages that differ in a few bits some
way into the address. So they fill evenly, even if the prefixes come in the order of addresses.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import cycle, islice, product
from operator import and_, or_

from p4delegate.core.moving import migration
from p4delegate.core.state.change import Change
from p4delegate.core.state.placement import STEP, Table
from p4delegate.model.match import Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import BOTTOM
from p4delegate.planning.layout import PlannedPage

_SMALLEST = 16 * STEP  # slots; a smaller table's cuts are over in a moment
_DEPTH = (
    8  # bits past those that all its prefixes share: so at most 255 of their kind cross stripes
)


def open_stripes(change: Change, owner: Table) -> None:
    """For a table without pages."""
    if owner.lookup is not Lookup.PREFIX or owner.capacity < _SMALLEST or owner.pinned:
        return
    hosts = migration.hosts_of(owner)
    routes = [h.route for h in hosts if h.cost == hosts[0].cost and 2 * h.slots > owner.capacity]
    if len(routes) < 2 or not migration.can_compact(owner, hosts):
        return
    count = (len(routes) - 1).bit_length()
    if len(bits := [*islice(_even_bits(owner), count)]) == count:
        regions = (Match(sum(each), sum(bits)) for each in product(*((0, bit) for bit in bits)))
        pages = [PlannedPage(each, BOTTOM, route) for each, route in zip(regions, cycle(routes))]
        if migration.lay_out(change, owner, pages, overhead=0):
            migration.advance(change, owner)


def _even_bits(owner: Table) -> Iterator[int]:
    """Those that about half of its prefixes have set, the deepest first."""
    values = [rule.match.value for rule in owner.front.members]
    shared_from = (reduce(or_, values, 0) ^ reduce(and_, values, -1)).bit_length()
    for bit in (1 << n for n in range(max(0, shared_from - _DEPTH), shared_from)):
        if 1 / 3 < sum(value & bit > 0 for value in values) / len(values) < 2 / 3:
            yield bit
