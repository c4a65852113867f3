"""Moves an owner's rules to a planned layout, and then gives them its aggregation rules.

Each step fills the free slots with rules that belong there. Their old slots are free after a grace
period, and the next step fills those. If two full tables have to exchange rules, some are parked on
a third; if all are full, the rules go one by one through the spare slots.
"""

from collections import Counter, defaultdict

from p4delegate.core.change import Change
from p4delegate.core.converging.regrouping import Grouping, regroup
from p4delegate.core.placing.admission import Admission
from p4delegate.core.placing.covering import covering, widen
from p4delegate.core.state.placement import STEP, Migration, Owner, Page, Place
from p4delegate.core.state.routes import Tier
from p4delegate.model.cover import Cover
from p4delegate.model.rule import Rule
from p4delegate.planning.layout.problem import Layout

_FEW = 8  # rules; so many go through the spare slots at less cost than parking has


def start_migration(owner: Owner, layout: Layout) -> None:
    """From now on, new rules go where the layout wants them."""
    owner.migration = Migration(layout, {way: list(ids) for way, ids in layout.moves.items()})
    owner.planned = [(group.selector, group.switch) for group in layout.groups]


def migrate(change: Change, owner: Owner) -> bool:
    """Takes the next step. Returns False if there is none, or if it must wait for a grace period."""
    migration = owner.migration
    if migration is None:
        return False
    step = _Step(change, owner, migration)
    if step.fill_free_slots():
        migration.has_regrouped = False
        return True
    if owner.moving or step.has_skipped_rules:
        return False
    if step.park() or step.use_spare_slots():
        migration.has_regrouped = False
        return True
    if not migration.has_regrouped:  # which may also free slots at home
        migration.has_regrouped = True
        _regroup_all(change, owner, migration.layout)
    else:
        owner.migration = None
    return True


class _Step:
    """Starts up to `STEP` moves."""

    def __init__(self, change: Change, owner: Owner, migration: Migration) -> None:
        self.has_skipped_rules = False
        """Whether some were written too recently to move."""
        self._change = change
        self._owner = owner
        self._moves = migration.moves
        self._admission = Admission(change, owner, is_urgent=False)
        self._offers = {each.holder.switch: each for each in owner.offers(Tier.SOFTWARE)}
        self._tables = {name: offer.holder for name, offer in self._offers.items()}
        self._tables[owner.switch] = owner.table
        self._unsettled = change.unsettled(owner)
        for way in [
            (a, b) for (a, b), ids in self._moves.items() if not ids or b not in self._tables
        ]:
            del self._moves[way]
        self._incoming = Counter[str]()
        for (_, target), rule_ids in self._moves.items():
            self._incoming[target] += len(rule_ids)

    def fill_free_slots(self) -> bool:
        """Takes first from the tables that most need the slots for rules of their own."""
        left = STEP
        for source, target in sorted(self._moves, key=lambda way: -self._lack(way[0])):
            left -= self._move(source, target, target, min(left, self._tables[target].free))
        return self._finish(STEP - left)

    def park(self) -> bool:
        """Empties slots that other rules wait for, by way of a table that has some to spare."""
        spare = max(self._tables.values(), key=lambda table: table.free)
        for source, target in sorted(self._moves, key=lambda way: -len(self._moves[way])):
            count = min(STEP, spare.free, self._lack(source), len(self._moves[source, target]))
            if count > 1 and self._incoming.total() > _FEW and spare.switch not in (source, target):
                return self._finish(self._move(source, target, spare.switch, count))
        return False

    def use_spare_slots(self) -> bool:
        """A table lends its spare slot only if it has a rule to give away in turn."""
        sources = {source for source, _ in self._moves}
        moved = 0
        for source, target in sorted(self._moves, key=lambda way: -self._lack(way[0])):
            table = self._tables[target]
            if target in sources and table.free == 0 and self._lack(source) > 0:
                moved += self._move(source, target, target, table.vacant)
        return self._finish(moved)

    def _lack(self, switch: str) -> int:
        table = self._tables.get(switch)
        return self._incoming[switch] - table.free if table else 0

    def _finish(self, moved: int) -> bool:
        self._change.finish_moves_from_home(self._owner, list(self._owner.moving))
        return moved > 0

    def _move(self, source: str, target: str, stop: str, count: int) -> int:
        """Starts to move rules that are bound for `target` as far as `stop`, and counts them."""
        owner = self._owner
        table = self._tables[stop]
        least_free = table.free - count
        waiting = self._moves[source, target]
        moved = []
        later = []
        while waiting and table.free > least_free:
            rule_id = waiting.pop()
            if rule_id in owner.moving or rule_id in self._unsettled:
                later.append(rule_id)
            elif not self._is_gone(rule_id, source):
                if not (place := self._place_on(stop, owner.rule(rule_id))):
                    break
                # A slot for a new aggregation rule may have been made by moving this very rule.
                if not self._is_gone(rule_id, source) and table.vacant > 0:
                    self._change.start_move(owner, rule_id, place)
                    moved.append(rule_id)
        waiting[:0] = later
        self.has_skipped_rules |= bool(later)
        if stop != target:
            self._moves.setdefault((stop, target), []).extend(moved)
        return len(moved)

    def _is_gone(self, rule_id: int, source: str) -> bool:
        place = self._owner.where.get(rule_id)
        return place is None or place.page.holder.switch != source

    def _place_on(self, switch: str, rule: Rule) -> Place | None:
        owner = self._owner
        if switch == owner.switch:
            return owner.home
        offer = self._offers[switch]
        page = owner.pages.get(switch)
        if page and page.delegations:
            return covering(page.delegations, rule) or widen(self._change, owner, page, rule)
        return self._admission.cover(rule, [offer], Tier.SOFTWARE)


def _regroup_all(change: Change, owner: Owner, layout: Layout) -> None:
    """Those that give up aggregation rules come first, since the others need the slots."""
    groups = {page: _groups_on(page, layout) for page in owner.pages.values() if page.size}
    slots = owner.pool.policy.aggregation_slots
    for page in sorted(groups, key=lambda each: len(groups[each]) - len(each.delegations)):
        its = sorted(groups[page], key=lambda group: -len(group.rules))
        most = max(1, len(page.delegations) + owner.table.free) if slots else len(its)
        while len(its) > most:
            smallest = its.pop()
            _nearest(its, Cover.of(smallest.rules)).rules.extend(smallest.rules)
        regroup(change, owner, page, its)


def _groups_on(page: Page, layout: Layout) -> list[Grouping]:
    """Divides a page's rules as the layout does. The unforeseen ones go by the selectors."""
    rules = {n: rule for each in page.delegations for n, rule in each.rules.items()}
    groups = [
        Grouping([rules.pop(rule.id) for rule in group.rules if rule.id in rules], group.selector)
        for group in layout.groups
        if group.switch == page.holder.switch
    ]
    others = defaultdict[int, list[Rule]](list)
    for rule in rules.values():
        fitting = (n for n, g in enumerate(groups) if g.selector and g.selector.has(rule))
        others[next(fitting, len(groups))].append(rule)
    groups.append(Grouping([], None))
    for number, its in others.items():
        groups[number].rules.extend(its)
    return [group for group in groups if group.rules]


def _nearest(groups: list[Grouping], cover: Cover) -> Grouping:
    return max(groups, key=lambda g: Cover.of(g.rules).joined(cover).region.mask.bit_count())
