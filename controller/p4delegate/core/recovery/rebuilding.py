"""The recovery of one owner."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

from p4delegate.core.change import Change
from p4delegate.core.placing.covering import covering, raised, set_cover
from p4delegate.core.recovery.holdings import Findings, Location, leave_alone, set_aside, take_apart
from p4delegate.core.recovery.ranking import Ranking
from p4delegate.core.shortcuts.cutting import NO_RULE, rules_above
from p4delegate.core.state.cells import Cells
from p4delegate.core.state.placement import Delegation, Owner, Page, Place, Pool, Shortcut
from p4delegate.model.cover import Cover
from p4delegate.model.fabric import LOST
from p4delegate.model.match import EVERYTHING
from p4delegate.model.rule import HIGHEST_RANK, Rule
from p4delegate.model.writes import (
    HOME_SCOPE,
    AggregationRule,
    Detour,
    DirectoryWrite,
    Op,
    PermitWrite,
    RuleWrite,
    Stray,
)

Item = TypeVar("Item")

_SLICE = 250  # rules between two pauses: a few milliseconds
_MOST_PUT_BACK = 1000  # rules; an application's batch is cut into parts of this size


class Recovery:
    """From its start until `finish`, the owner's entries are left alone and it takes no writes."""

    def __init__(self, pool: Pool, switch: str, findings: Findings) -> None:
        self.table = pool.name
        self.switch = switch
        self._pool = pool
        self._void = findings.void
        self._home = findings.homes.get(switch)
        former = self._former = pool.owners[switch]
        self._former_detours = former.detours() if former.is_active else []
        pages = *former.pages.values(), former.lost
        written = [AggregationRule(cover, page.detour) for page in pages for cover in page.written]
        self._directory = self._home.directory if self._home else written
        self._entries = {**set_aside(former, findings.homes), **findings.entries.get(switch, {})}
        leave_alone(pool, switch, self._entries)

        self._owner = Owner(pool, switch, Cells(0))
        self._owner.is_active = switch not in pool.network.obstacles.down
        self.cells_in_use: set[int] = set()
        """Those of its rules and shortcuts, once it has been built."""
        self._found: dict[int, Page] = {}
        """For each rule, the page with the first of its entries."""
        self._needless = defaultdict[Location, list[Rule]](list)
        self._strays: list[Stray] = []
        self._shortcuts: list[Rule] = []
        self._missing = Delegation(self._owner.lost, {}, pool.next_serial(), Cover(EVERYTHING, 0))
        """The rules that have no entry, and that no aggregation rule drops yet."""

    def build(self) -> Iterator[None]:
        """Does the long part of the work, and yields every few milliseconds."""
        rules: dict[int, Rule] = {}  # one that has been found has its entry's rank here
        for some in _slices(self._home.rules if self._home else _rules_of(self._former)):
            rules |= {rule.id: rule for rule in some}
            yield
        if self._owner.is_active:
            self._keep_pages()
            # Of a rule's two entries, the one at home is the better.
            for location in sorted(self._entries, key=lambda each: each[1] != HOME_SCOPE):
                for entries in _slices(self._entries.pop(location)):
                    self._sort_out(entries, location, rules)
                    yield
        ranking = Ranking(self._owner)
        remembered = (self._former.rule(n) for n in self._former.where if n in rules)
        for known in map(rules.__getitem__, self._found), remembered:
            for some in _slices(known if self._pool.policy.has_priorities else ()):
                ranking.reserve(some)
                yield
        for some in _slices(rules.values()):
            for rule in some:
                ranking.file(rule)
            yield
        for some in _slices(rules.values()):
            for rule in some:
                self._place(ranking.ranked(rule), rule)
            self.cells_in_use.update([rule.cell for rule in some])
            yield
        self._found.clear()
        self._count_cells(self.cells_in_use)

    def rules(self) -> Iterator[Rule]:
        """Yields the rules that it has built, for as long as the owner takes no event."""
        return _rules_of(self._owner)

    def finish(self, change: Change) -> None:
        """Puts the new owner in the former one's place, and writes what differs."""
        owner = self._pool.owners[self.switch] = self._owner
        self._take_over_what_was_learnt()
        take_apart(self._former)
        if not owner.is_active:
            owner.lost.delegations += [self._missing] if self._missing.rules else []
            return
        self._book_the_entries()
        returning = self._places_to_return_to()
        if self._missing.rules and not returning:
            owner.lost.delegations.append(self._missing)
            # Entries that are about to be deleted may have other ranks than their rules.
            region, ceiling = Cover.of(self._missing.rules.values())
            change.set_cover(
                owner, self._missing, Cover(region, HIGHEST_RANK if self._needless else ceiling)
            )
        needless_covers = self._mend_the_detours(change)
        clears_cells = self._home is not None and self._pool.policy.counts_rules
        if self._directory or owner.detours() or self._needless or self._strays or clears_cells:
            change.wait(owner)
        change.write(
            *self._strays,
            *(
                RuleWrite(Op.DELETE, s, self.switch, n, its)
                for (s, n), its in self._needless.items()
            ),
            *[DirectoryWrite(Op.DELETE, self.switch, needless_covers)] * bool(needless_covers),
        )
        for rule, place in returning:
            if isinstance(place, Delegation):
                set_cover(change, owner, place, raised(place, rule.rank))
            change.insert(owner, rule, place)
        owner.lost_has_changed = True

    def _places_to_return_to(self) -> list[tuple[Rule, Place]]:
        """Returns a free slot for each missing rule, or else for none.

        A delete that was never acknowledged leaves such slots. Degrading its rules instead would
        drop the packets of other rules too. That is needed only if something stands in for them,
        which is about to be deleted.
        """
        owner = self._owner
        missing = self._missing.rules
        has_stand_ins = (
            self._strays
            or owner.lost.delegations
            or any(self._page_of(detour) is None for _, detour in self._directory)
            or any(entry.id in missing for its in self._needless.values() for entry in its)
        )
        if has_stand_ins or len(missing) > _MOST_PUT_BACK:
            return []
        free = {table: table.free for table in self._pool.tables.values()}
        returning = []
        for rule in missing.values():
            pages = () if owner.is_pinned(rule) else owner.delegations
            around = (each for each in pages if each.cover.region.contains(rule.match))
            place = next((p for p in (*around, owner.home) if free[p.page.holder] > 0), None)
            if place is None:
                return []
            free[place.page.holder] -= 1
            returning.append((rule, place))
        return returning

    def _keep_pages(self) -> None:
        """Takes the aggregation rules that drop, and those of pages that can be trusted."""
        owner = self._owner
        pool = self._pool
        detours = {detour for _, detour in self._directory}.union(self._former_detours)
        unsound = {each.scope for each in detours if not self._is_sound(each)}
        narrow_first = sorted(
            self._directory, key=lambda e: (-e.cover.region.mask.bit_count(), e.cover)
        )
        for cover, detour in narrow_first:
            remote = detour.route.remote
            is_free = all(detour.bit != each.detour.bit for each in owner.pages.values())
            if remote not in owner.pages and detour.scope not in unsound and is_free:
                owner.pages[remote] = Page(pool.tables[remote], detour)
            if page := self._page_of(detour):
                page.delegations.append(Delegation(page, {}, pool.next_serial(), cover))
                page.written.add(cover)

    def _is_sound(self, detour: Detour) -> bool:
        is_known = detour.route.remote in self._pool.tables and detour not in self._void
        return is_known and self._pool.network.works(detour.route)

    def _page_of(self, detour: Detour) -> Page | None:
        if detour.route.remote == LOST:
            return self._owner.lost
        page = self._owner.pages.get(detour.route.remote)
        return page if page and page.detour[1:] == detour[1:] else None

    def _sort_out(
        self, entries: Iterable[Rule | Stray], location: Location, rules: dict[int, Rule]
    ) -> None:
        switch, scope = location
        owner = self._owner
        page = owner.home.page if switch == self.switch else owner.pages.get(switch)
        if page and page.detour.scope != scope:
            page = None
        for entry in entries:
            if isinstance(entry, Stray):
                self._strays.append(entry)
            elif entry.is_shortcut and page is owner.home.page:
                self._shortcuts.append(entry)
            elif page and entry.id not in self._found and _is_of(entry, rules.get(entry.id)):
                self._found[entry.id] = page
                rules[entry.id] = entry
            else:
                self._needless[location].append(entry)

    def _place(self, rule: Rule, entry: Rule) -> None:
        """Puts a rule where its entry was found, if any was, and if that has the right rank."""
        owner = self._owner
        place: Place | None = None
        if page := self._found.get(rule.id):
            if entry.rank == rule.rank:
                place = owner.home if page is owner.home.page else covering(page.delegations, rule)
            if place is None:
                self._needless[page.holder.switch, page.detour.scope].append(entry)
            elif place is not owner.home and owner.is_pinned(rule):
                owner.misplaced_pins.append(rule.id)
        if place is None and not self._needless:
            place = covering(owner.lost.delegations, rule)
        place = owner.where[rule.id] = place or self._missing
        place.rules[rule.id] = rule

    def _count_cells(self, used: set[int]) -> None:
        """Also keeps the shortcuts that are still right, since some have cells of their own."""
        owner = self._owner
        former = self._former
        for entry in self._shortcuts:
            rule = owner.rule(entry.id) if entry.id in owner.where else NO_RULE
            has_its_cell = entry.cell == rule.cell if rule.cell else entry.cell not in used
            if has_its_cell and self._is_a_part(entry, rule):
                now = self._pool.calendar.period
                shortcut = former.shortcuts.get(entry.match) or Shortcut(entry, 0, 1, last_hit=now)
                shortcut.entry = entry
                shortcut.owns_its_cell = not rule.cell
                owner.shortcuts[entry.match] = shortcut
                owner.shortcut_index.add(entry.match, entry.match)
                used.add(entry.cell)
            else:
                self._needless[self.switch, HOME_SCOPE].append(entry)
        dirty = {entry.cell for entries in self._needless.values() for entry in entries}
        dirty.update(former.cells.freed.items)
        owner.cells = Cells(self._home.cells if self._home else former.cells.size, used, dirty)

    def _is_a_part(self, entry: Rule, rule: Rule) -> bool:
        is_alike = (entry.id, entry.priority, entry.action) == (rule.id, rule.priority, rule.action)
        is_inside = is_alike and rule.match.contains(entry.match)
        is_in_the_way = entry.match == rule.match and not self._pool.policy.has_priorities
        if is_in_the_way and rule.id in self._owner.home.rules:
            return False
        return is_inside and not rules_above(self._owner, rule, entry.match, 1)

    def _take_over_what_was_learnt(self) -> None:
        owner = self._owner
        former = self._former
        bits = {n: its for n, its in former.usage.bits.items() if n in owner.where}
        owner.usage.measure(bits, former.usage.measured_up_to)
        owner.usage.heat = {n: its for n, its in former.usage.heat.items() if n in owner.where}
        owner.groups = {n: group for n, group in former.groups.items() if n in owner.where}
        owner.writes = former.writes + len(owner)
        owner.planned = former.planned
        earlier = {(each.page.holder, each.cover): each for each in former.delegations}
        for delegation in (each for page in owner.pages.values() for each in page.delegations):
            if known := earlier.get((delegation.page.holder, delegation.cover)):
                delegation.id = known.id
                delegation.selector = known.selector
                delegation.group = known.group
                delegation.is_assigned = known.is_assigned
                delegation.exchange = known.exchange

    def _book_the_entries(self) -> None:
        owner = self._owner
        for table in self._pool.tables.values():
            for key in [each for each in table.unattended if each[0] == self.switch]:
                table.used -= table.unattended.pop(key)
        for page in owner.pages.values():
            page.holder.guests[self.switch] = page
            page.holder.used += page.size
        owner.sort_delegations()
        slots = self._pool.policy.aggregation_slots * len(owner.delegations)
        owner.table.used += len(owner.home.rules) + len(owner.shortcuts) + slots

    def _mend_the_detours(self, change: Change) -> list[AggregationRule]:
        """Gives each page one route, and retires other detours. Returns their aggregation rules."""
        owner = self._owner
        kept = {page.detour for page in owner.pages.values()} | {owner.lost.detour}
        known = dict.fromkeys([*(detour for _, detour in self._directory), *self._former_detours])
        others = [detour for detour in known if detour not in kept]
        unsound = {each.scope for each in others if not self._is_sound(each)}
        owner.retired.items += [(each, each.scope not in unsound) for each in others]
        change.write(*(PermitWrite(Op.DELETE, each) for each in others if each.scope in unsound))
        needless = []
        for cover, detour in self._directory:
            if (page := self._page_of(detour)) is None:
                needless.append(AggregationRule(cover, detour))
            elif detour != page.detour:
                change.write(
                    DirectoryWrite(Op.MODIFY, self.switch, [AggregationRule(cover, page.detour)])
                )
        return needless


def _rules_of(owner: Owner) -> Iterator[Rule]:
    return (place.rules[rule_id] for rule_id, place in owner.where.items())


def _is_of(entry: Rule, rule: Rule | None) -> bool:
    """Returns whether an entry is the rule's, whatever its rank."""
    return rule is not None and entry[:4] == rule[:4] and entry.cell == rule.cell


def _slices(items: Iterable[Item]) -> Iterator[list[Item]]:
    items = iter(items)
    while some := list(islice(items, _SLICE)):
        yield some
