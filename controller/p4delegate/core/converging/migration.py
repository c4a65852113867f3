"""Moves an owner's rules to a planned layout, and then gives them its aggregation rules.

Each step fills the free slots with rules that belong there. Their old slots are free after a grace
period, and the next step fills those. A table that has enough free slots already gives up its rules
last, so that the free slots stay in circulation. If two full tables have to exchange rules, some
are parked on a third; if all are full, the rules go one by one through the spare slots.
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
from p4delegate.model.writes import MOST_AGGREGATION_RULES
from p4delegate.planning.layout.problem import Layout

_FEW = 8  # rules; so many go through the spare slots at less cost than parking has


def start_migration(owner: Owner, layout: Layout) -> None:
    """From now on, new rules go where the layout wants them."""
    owner.migration = Migration(layout, {way: list(ids) for way, ids in layout.moves.items()})
    owner.planned = [(group.selector, group.switch) for group in layout.groups]


def migrate(change: Change, owner: Owner) -> bool:
    """Takes the next step. Returns False if there is none, or if it needs a grace period."""
    migration = owner.migration
    if migration is None:
        return False
    step = _Step(change, owner, migration)
    if step.fill_free_slots(only_where_slots_lack=True):
        migration.regrouped.clear()
        return True
    if owner.moving or step.has_skipped_rules:
        return False
    if step.fill_free_slots(only_where_slots_lack=False) or step.park() or step.use_spare_slots():
        migration.regrouped.clear()
        return True
    if step.has_skipped_rules:
        return False
    if not _regroup_a_page(change, owner, migration):  # which may also free slots at home
        owner.migration = None
        owner.has_widened = False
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
        self._offers = {each.holder.switch: each for each in owner.offers(Tier.LAST_RESORT)}
        self._tables = {name: offer.holder for name, offer in self._offers.items()}
        self._tables[owner.switch] = owner.table
        self._unsettled = change.unsettled(owner)
        for way in [
            (a, b) for (a, b), ids in self._moves.items() if not ids or b not in self._tables
        ]:
            del self._moves[way]
        self._lacking = Counter({name: -table.free for name, table in self._tables.items()})
        """How many more slots each table must free, for all the rules that are bound for it."""
        self._lacking.subtract(move.source.page.holder.switch for move in owner.moving.values())
        for (_, target), rule_ids in self._moves.items():
            self._lacking[target] += len(rule_ids)

    def fill_free_slots(self, *, only_where_slots_lack: bool) -> bool:
        """Takes first from the tables that most need the slots for rules of their own."""
        left = STEP
        for source, target in self._neediest_first():
            most = min(left, self._lacking[source]) if only_where_slots_lack else left
            left -= self._move(source, target, target, min(most, self._tables[target].free))
        return self._finish(STEP - left)

    def park(self) -> bool:
        """Empties slots that other rules wait for, by way of a table that has some to spare."""
        if sum(map(len, self._moves.values())) <= _FEW:
            return False
        spare = max(self._tables.values(), key=lambda table: table.free)
        for source, target in sorted(self._moves, key=lambda way: -len(self._moves[way])):
            count = min(STEP, spare.free, self._lacking[source], len(self._moves[source, target]))
            if count > 1 and spare.switch not in (source, target):
                return self._finish(self._move(source, target, spare.switch, count))
        return False

    def use_spare_slots(self) -> bool:
        """A table lends its spare slot only if it will lose another entry in turn.

        The home table keeps its own, if it needs that to widen an aggregation rule.
        """
        sources = {source for source, _ in self._moves}
        if self._owner.pool.policy.aggregation_slots:
            sources.discard(self._owner.switch)
        moved = 0
        for source, target in self._neediest_first():
            table = self._tables[target]
            is_exchange = target in sources and self._lacking[source] > 0
            if table.free == 0 and (is_exchange or self._frees_an_aggregation_rule(source, target)):
                moved += self._move(source, target, target, table.vacant)
        return self._finish(moved)

    def _frees_an_aggregation_rule(self, source: str, target: str) -> bool:
        """Returns whether a page's last rule would come home, into its aggregation rule's slot."""
        owner = self._owner
        page = owner.pages.get(source)
        is_last = page is not None and page.size == 1
        return is_last and target == owner.switch and owner.pool.policy.aggregation_slots > 0

    def _neediest_first(self) -> list[tuple[str, str]]:
        return sorted(self._moves, key=lambda way: -self._lacking[way[0]])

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
        self._lacking[source] -= len(moved)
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
        return self._admission.cover(rule, [offer], Tier.LAST_RESORT)


def _regroup_a_page(change: Change, owner: Owner, migration: Migration) -> bool:
    """Gives the next page the layout's aggregation rules. Returns False if all have them."""
    layout = migration.layout
    wanted = Counter(group.switch for group in layout.groups)
    pages = [page for page in owner.pages.values() if page.size and page not in migration.regrouped]
    if not pages:
        return False
    # Those that give up aggregation rules come first, since the others need the slots.
    page = min(pages, key=lambda each: wanted[each.holder.switch] - len(each.delegations))
    groups = sorted(_groups_on(page, layout), key=lambda group: -len(group.rules))
    further = MOST_AGGREGATION_RULES - len(owner.delegations)
    if owner.pool.policy.aggregation_slots:
        further = min(further, owner.table.free)
    while len(groups) > max(1, len(page.delegations) + further):
        smallest = groups.pop()
        _nearest(groups, Cover.of(smallest.rules)).rules.extend(smallest.rules)
    regroup(change, owner, page, groups)
    migration.regrouped.add(page)
    return True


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
