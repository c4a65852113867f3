"""Rebuilds the placement from the acknowledged rules and from what the switches really hold.

Every state that a change passes through is that of some layout. So wherever one stopped, the
aggregation rules give the pages, and each page's lowest rule gives its floor. What that layout does
not need is deleted, and what it lacks is written. This covers a crash, a failed write, a switch
that died or came back empty, and entries that were tampered with.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import TypeVar

from p4delegate.core.findings import Findings, known_entries
from p4delegate.core.moving.admission import Admission, give_a_label
from p4delegate.core.moving.evacuation import degrade, evacuate, last_resort, needs_evacuation
from p4delegate.core.moving.room import Room
from p4delegate.core.moving.shifts import Terms
from p4delegate.core.state.change import Change
from p4delegate.core.state.labels import may_share_a_label
from p4delegate.core.state.layout import pages_for, rivals
from p4delegate.core.state.placement import STEP, Page, PlacedRule, Shortcut, Table
from p4delegate.core.state.rule_set import by_rank
from p4delegate.model import order
from p4delegate.model.fabric import lost_route
from p4delegate.model.rule import BOTTOM, TOP
from p4delegate.model.writes import AggregationEntry, Entry, Flush, Op, RuleEntry, Stray

Item = TypeVar("Item")
Pauses = Iterator[None]
"""Long work, which stops after every few milliseconds' worth."""

_IN_HASTE = Terms(limit=16 * STEP)  # packets are being dropped


def recover(change: Change, findings: Findings, concerned: Collection[str]) -> Iterator[str | None]:
    """Stops often. Names a switch as soon as its rules have turned out to need no repair."""
    tables, down = change.placement.real_tables, change.placement.network.obstacles.down
    names = dict.fromkeys([*findings.entries, *sorted(concerned)])
    recoveries = [_Recovery(change, tables[name], findings) for name in names if name in tables]
    for name in tables.keys() & {*findings.used, *down}:
        tables[name].used, tables[name].orphans = findings.used.get(name, 0), {}
    repairs = []
    for recovery in recoveries:
        yield from recovery.file_rules()
        if recovery.owner.switch in down:
            yield from recovery.set_aside()
            continue
        yield from recovery.keep_what_is_sound()
        if recovery.is_sound and not needs_evacuation(recovery.owner):
            yield recovery.owner.switch
        else:
            repairs.append(recovery)
    # All tables are cleared of what is superfluous before any has to take something new.
    for recovery in repairs:
        yield from recovery.place_what_is_missing()
    for recovery in repairs:
        while evacuate(change, recovery.owner, _IN_HASTE.limit):
            yield None


class _Recovery:
    """That of one table's rules. Their entries count as used slots throughout."""

    def __init__(self, change: Change, owner: Table, findings: Findings) -> None:
        self.owner, self.is_sound = owner, False
        self._change, self._findings, self._placement = change, findings, change.placement
        found = findings.entries.get(owner.switch, ())
        self._found = chain(known_entries(owner, findings.used), found)
        self._aggregations = [each for each in findings.aggregations if each.owner == owner.switch]
        if owner.switch not in findings.used:
            self._aggregations = [page.aggregation for page in owner.pages]
        self._shortcuts = {each.entry: each for each in owner.shortcuts.values()}
        self._floors = {page.id: page.floor for page in owner.pages}
        self._groups = {page.id: page.group for page in owner.pages}
        self._earlier_pages = [owner.front, owner.back, *owner.pages]
        self._earlier = owner.forget()
        self._rules: list[PlacedRule] = []
        """The highest first. Until a rule is kept, its page is where it was first found."""
        self._further = defaultdict[PlacedRule, dict[RuleEntry, Page]](dict)
        """The entries that a rule's page and label do not tell of."""
        self._incomplete: list[PlacedRule] = []
        self._mislabelled: list[tuple[RuleEntry, RuleEntry]] = []
        """Entries as they are, and as they should be."""
        self._predecessors: dict[int, Stray] = {}

    def file_rules(self) -> Pauses:
        """What has been learnt about a rule's traffic stays."""
        placement, earlier = self._placement, self._earlier
        acknowledged = self._findings.rules.get(self.owner.switch, ())
        if self.owner.switch not in self._findings.used:
            acknowledged = (each.rule for each in earlier)
        for some in _slices(acknowledged):
            for rule in some:
                self._rules.append(placed := PlacedRule(rule, self.owner, placement.period))
                if before := placement.rules.get(rule.id):
                    placed.born, placed.group = before.born, before.group
                    placed.bits, placed.heat = before.bits, before.heat
            placement.last_rule_id = max(placement.last_rule_id, max(some).id)
            yield None
        for some_earlier in _slices(earlier):
            for each in some_earlier:
                del placement.rules[each.rule.id]
            yield None
        earlier.clear()
        self._rules.sort(key=by_rank, reverse=True)

    def set_aside(self) -> Pauses:
        """The switch is down but may be forwarding still, so its remote rules stay as they are."""
        owner, page = self.owner, last_resort(self.owner)
        for entries in self._entries():
            for entry in entries:
                orphans = self._placement.tables[entry.switch].orphans
                orphans.setdefault(owner.switch, []).append(entry)
            yield None
        if self._rules:
            page.id = self._placement.new_page_id(page.holder)
            owner.register(page)
        for rules in _slices(self._rules):
            for rule in rules:
                owner.link(rule)
                owner.put(rule, page.alone)
            yield None

    def keep_what_is_sound(self) -> Pauses:
        change, owner, aggregations = self._change, self.owner, self._aggregations
        writes_before, superfluous, shortcuts = change.writes, list[Entry](), list[RuleEntry]()
        for entry in sorted(aggregations, key=lambda entry: -entry.priority):
            self._keep_or_delete(entry)
        yield from self._sort_entries(superfluous, shortcuts)
        yield from self._find_floors()
        above, missing = None, 0
        for rules in _slices(self._rules):
            for rule in rules:
                superfluous += self._keep(rule, above)
                above, missing = rule if rule.pages else above, missing + (not rule.pages)
            yield None
        for shortcut in shortcuts:
            self._keep_or_drop_shortcut(shortcut)
        if superfluous and aggregations:
            routes = frozenset(e.route for e in aggregations if owner.network.works(e.route))
            change.wait(Flush(owner.switch, routes, len({e.layer for e in aggregations})))
        for entries in _slices(sorted(superfluous, key=lambda entry: entry.priority)):
            for needless in entries:
                change.write(Op.DELETE, needless)
            yield None
        lacks_something = missing or self._incomplete or self._mislabelled
        self.is_sound = change.writes == writes_before and not lacks_something

    def place_what_is_missing(self) -> Pauses:
        change, owner, outranking = self._change, self.owner, []
        yield from self._mend()
        for rules in _slices([rule for rule in self._rules if not rule.pages]):
            admission = Admission(change, owner, _IN_HASTE)
            for rule in rules:
                if predecessor := self._predecessors.get(rule.rule.id):
                    outranking += self._take_over(rule, predecessor)
                elif self._is_beyond_help(rule) or not admission.admit(rule):
                    self._give_up(rule)
            yield None
        change.write_new_rules()
        for predecessor in reversed(outranking):
            change.write(Op.DELETE, predecessor)

    def _entries(self) -> Iterator[list[Entry]]:
        yield from _slices(self._found)
        for page in self._earlier_pages:  # no garbage collector looks at large tables
            page.members.clear()

    def _sort_entries(self, superfluous: list[Entry], shortcuts: list[RuleEntry]) -> Pauses:
        by_id = {rule.rule.id: rule for rule in self._rules}
        for entries in self._entries():
            for entry in entries:
                if isinstance(entry, Stray) and entry.replaces:
                    self._predecessors[entry.replaces] = entry
                elif not isinstance(entry, RuleEntry):
                    superfluous.append(entry)
                elif entry.cut is not None:
                    shortcuts.append(entry)
                elif not ((rule := by_id.get(entry.rule.id)) and (page := self._page_of(entry))):
                    superfluous.append(entry)
                elif rule.pages or entry.rule != rule.rule:
                    self._further[rule][entry] = page
                else:
                    rule.pages = page.alone
                    if (label := _label(entry, page)) != rule.label:  # or each has its own number
                        rule.label = label
            yield None

    def _keep_or_delete(self, entry: AggregationEntry) -> None:
        """Behind a detour that has failed, packets are dropped until their rules are back."""
        owner, is_ours = self.owner, order.LAST_RESORT_PRIORITY <= entry.priority < order.FRONT
        self._placement.last_page_id = max(self._placement.last_page_id, entry.delegation)
        if not is_ours or entry.delegation in self._placement.pages:
            self._change.write(Op.DELETE, entry)
            return
        is_void = entry in self._findings.void or not owner.network.works(entry.route)
        if entry.route.hops and is_void:
            entry = entry._replace(route=lost_route(entry.owner))
            self._change.write(Op.MODIFY, entry)
        page = Page(owner, self._placement.tables[entry.route.remote], entry.route, entry.match)
        page.id, page.layer, page.priority = entry.delegation, entry.layer, entry.priority
        if entry.priority in order.GROUP_PRIORITIES and entry.route.hops:
            page.group = self._groups.get(page.id, -1)  # no port's, so it takes no further rules
        owner.register(page)

    def _page_of(self, entry: RuleEntry) -> Page | None:
        """None if no packet gets to the entry, or it is outside the range of labels."""
        owner, page = self.owner, self._placement.pages.get(entry.delegation)
        if not entry.delegation:
            page = owner.front if entry.priority > order.FRONT else owner.back
        is_there = page and page.owner is owner and page.holder.switch == entry.switch
        return (
            page if page and is_there and 0 < _label(entry, page) <= order.HIGHEST_LABEL else None
        )

    def _found_in(self, rule: PlacedRule) -> tuple[Page, ...]:
        return (*rule.pages, *self._further[rule].values()) if rule in self._further else rule.pages

    def _find_floors(self) -> Pauses:
        """Each is as low as it can be. It stops above a rule that it would need, and never had."""
        owner, lowest = self.owner, dict.fromkeys(self.owner.pages, TOP)
        ahead, away = {page for page in (owner.front, *owner.pages) if page.is_ahead}, []
        for rules in _slices(self._rules if owner.pages else ()):
            for rule in rules:
                if ahead.isdisjoint(pages := self._found_in(rule)):
                    away.append(rule)
                    for page in pages:
                        lowest[page] = rule.rank
            yield None
        for page in reversed(owner.pages):
            lowest[page] = min([lowest[page], *(lowest[p] for p in _skipped_after(page))])
            page.floor = page.goal = BOTTOM if page.group is None else TOP
        owner.rearrange()
        highest = max((lowest[page] for page in owner.pages), default=TOP)
        for rules in _slices([rule for rule in away if rule.rank < highest]):
            for rule in rules:
                self._raise_floors(rule, lowest)
            yield None

    def _raise_floors(self, rule: PlacedRule, lowest: Mapping[Page, int]) -> None:
        while pages := [
            page
            for page in pages_for(rule, self.owner.layout)
            if page.id and rule.rank < lowest[page]
            if not page.is_lost or self._is_below(page, rule, self._found_in(rule))
        ]:
            unsettled = pages[:1]
            for page in unsettled:
                page.floor = page.goal = rule.rank + 1
                unsettled += [each for each in _skipped_after(page) if each.floor <= rule.rank]
            self.owner.rearrange()

    def _is_below(self, lost: Page, rule: PlacedRule, held_by: Container[Page]) -> bool:
        """A lost page has no entries to show its floor. But the rules below it are all in place."""
        if lost.id in self._floors:
            return rule.rank < self._floors[lost.id]
        pages = pages_for(rule, [stop for stop in self.owner.layout if stop.page is not lost])
        beside = (p for p in pages if not p.is_lost or p.region.overlaps(lost.region))
        return all(page in held_by for page in beside)

    def _keep(self, rule: PlacedRule, above: PlacedRule | None) -> Iterable[RuleEntry]:
        """Places a rule by the entries that it has, and gives those that can go at once."""
        owner, found, most = self.owner, self._found_in(rule), order.HIGHEST_LABEL
        if above and owner.lookup.has_priorities:
            most = above.label - (not may_share_a_label(above, rule))
        pages = self._place_ahead(rule, found) or pages_for(rule, owner.layout)
        first, rule.pages = rule.pages, ()
        if pages is first is found and rule.label <= most:  # as nearly all are
            owner.link(rule)
            owner.put(rule, pages)
            pages[0].holder.used -= 1
            return ()
        copies = {page.entry(rule): page for page in first} | self._further.pop(rule, {})
        usable = {e: page for e, page in copies.items() if page in pages or not page.is_ahead}
        lost, rule.label = [p for p in pages if p.is_lost], order.natural_label(rule.rule.priority)
        if not (usable or lost):
            return copies
        if owner.lookup.has_priorities:  # the highest that it has, if that is in order
            labels = (_label(*each) for each in usable.items())
            rule.label = max((each for each in labels if each <= most), default=most)
        by_fitness = sorted(usable, key=lambda entry: _label(entry, usable[entry]) == rule.label)
        kept = {usable[entry]: entry for entry in by_fitness}
        if all(page in kept or page.is_lost for page in pages):
            kept = {page: kept[page] for page in pages if not page.is_lost}
        else:
            pages = (*kept, *lost)
            self._incomplete.append(rule)
        owner.link(rule)
        owner.put(rule, pages)
        for page, entry in kept.items():
            page.holder.used -= 1  # it was counted when it was found
            if entry.priority != (wanted := page.entry(rule)).priority:
                self._mislabelled.append((entry, wanted))
            elif entry != wanted:
                self._change.write(Op.MODIFY, wanted)
        return [entry for entry, page in copies.items() if kept.get(page) is not entry]

    def _place_ahead(self, rule: PlacedRule, found: Iterable[Page]) -> tuple[Page, ...]:
        """The front or a group's page, if it has an entry there and nothing speaks against it."""
        front, ahead = self.owner.front, [page for page in found if page.is_ahead]
        is_on_top = rule.rank > self.owner.highest_behind
        if ahead and (is_on_top or all(each.pages[0] is front for each in rule.above())):
            return front.alone if front in ahead else ahead[0].alone
        return ()

    def _mend(self) -> Pauses:
        """Labels only ever go down here, so the lowest change first. Holes fill highest first."""
        change = self._change
        for found, wanted in reversed(self._mislabelled):
            has_a_slot = self._placement.tables[found.switch].vacant > 0
            for op, entry in [(Op.INSERT, wanted), (Op.DELETE, found)][:: 1 if has_a_slot else -1]:
                change.write(op, entry)
        for page in list(self.owner.pages):
            if page.is_lost and page.priority in order.GROUP_PRIORITIES:  # it is a group's no more
                change.amend(page, "priority", order.PAGE_PRIORITIES[-1 - page.layer])
        for rule in self._incomplete:
            self._fill(rule)
            yield None

    def _fill(self, rule: PlacedRule) -> None:
        change, owner = self._change, self.owner
        while not rule.pages[0].is_ahead:
            pages = pages_for(rule, owner.layout)
            coming = [page.holder for page in pages if page not in rule.pages]
            if not (full := [table for table in coming if table.vacant < coming.count(table)]):
                change.move(owner, {rule: pages}, is_rising=True)
                return
            if not Room(change, owner, _IN_HASTE).make(full[0]):
                degrade(change, owner, rule.rank)
                return

    def _keep_or_drop_shortcut(self, entry: RuleEntry) -> None:
        """A rule that is still to be placed will drop those that it outranks."""
        owner, match, placement = self.owner, entry.match, self._placement
        rule = placement.rules.get(entry.rule.id)
        shortcut = Shortcut(owner, match, rule, match.value, last_hit=placement.period)
        if before := self._shortcuts.get(entry):
            shortcut = replace(before, rule=rule)
        is_inside = rule is None or (rule.owner is owner and rule.match.contains(match))
        is_sound = shortcut.entry == entry and is_inside and match not in owner.shortcuts
        if is_sound and not any(map(shortcut.loses_to, owner.rules.overlapping(match))):
            owner.file(shortcut)
        else:
            self._change.write(Op.DELETE, entry)

    def _is_beyond_help(self, rule: PlacedRule) -> bool:
        """A higher one has been given up, so the search for room would be in vain."""
        last = self.owner.pages[-1] if self.owner.pages else None
        is_lowest = next(self.owner.rules.downwards(rule.rank), None) is None
        return is_lowest and bool(last and last.layer == order.LAST_RESORT)

    def _give_up(self, rule: PlacedRule) -> None:
        change, owner = self._change, self.owner
        degrade(change, owner, rule.rank)
        give_a_label(change, rule)
        change.install(rule, owner.pages[-1].alone)
        change.write_new_rules()  # or it could leave that page without a write

    def _take_over(self, rule: PlacedRule, predecessor: Stray) -> list[Stray]:
        """Rewrites an adopted entry. Gives it if it outranks ours, and so has to go last."""
        change, owner = self._change, self.owner
        if is_full := owner.vacant <= 0:
            change.write(Op.DELETE, predecessor)
        give_a_label(change, rule)
        change.install(rule, owner.front.alone)
        change.write_new_rules(in_order=True)
        if not is_full and predecessor.priority <= order.FRONT:
            change.write(Op.DELETE, predecessor)
            return []
        return [] if is_full else [predecessor]


def _slices(items: Iterable[Item]) -> Iterator[list[Item]]:
    items = iter(items)
    return iter(lambda: [*islice(items, STEP)], [])


def _label(entry: RuleEntry, page: Page) -> int:
    return entry.priority - order.FRONT * (page is page.owner.front)


def _skipped_after(page: Page) -> list[Page]:
    return [p for p in rivals(page) if p.layer == page.layer and p.priority < page.priority]
