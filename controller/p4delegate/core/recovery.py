"""Rebuilds the placement from the acknowledged rules and from what the switches really hold.

Every state that a change passes through is that of some layout. So wherever one stopped, the
aggregation rules give the pages, and each page's lowest rule gives its floor. What that layout does
not need is deleted, and what it lacks is written. This covers a crash, a failed write, a switch
that died or came back empty, and entries that were tampered with.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace

from p4delegate.core.findings import Findings, count_entries, take_stock
from p4delegate.core.moving.admission import Admission, give_a_label
from p4delegate.core.moving.evacuation import degrade, evacuate, last_resort
from p4delegate.core.moving.room import Room
from p4delegate.core.moving.shifts import NO_LIMIT, Terms
from p4delegate.core.state.change import Change
from p4delegate.core.state.labels import may_share_a_label
from p4delegate.core.state.layout import pages_for, rivals
from p4delegate.core.state.placement import Page, PlacedRule, Placement, Shortcut, Table
from p4delegate.core.state.rule_set import by_rank
from p4delegate.model import order
from p4delegate.model.fabric import lost_route
from p4delegate.model.rule import BOTTOM, TOP, Rule
from p4delegate.model.writes import AggregationEntry, Entry, Flush, Op, RuleEntry, Stray

_AT_ONCE = Terms(limit=NO_LIMIT)  # packets are being dropped, and nothing else can go on


def recover(change: Change, findings: Findings, concerned: Container[str]) -> None:
    """This change cannot be rolled back."""
    placement = change.placement
    owners = {name: table for name, table in placement.real_tables.items() if name in concerned}
    found = take_stock(placement, findings, owners)
    recoveries = [_Recovery(change, each, findings, found[name]) for name, each in owners.items()]
    count_entries(placement, findings, found)
    for each in (each for each in recoveries if each.owner.switch in findings.down):
        each.set_aside()
    # All tables are cleared of what is superfluous before any has to take something new.
    for step in _Recovery.keep_what_is_sound, _Recovery.place_what_is_missing, _Recovery.evacuate:
        for recovery in recoveries:
            if recovery.owner.switch not in findings.down:
                step(recovery)


def _forget(placement: Placement, owner: Table) -> dict[int, PlacedRule]:
    """Forgets all of a table's own entries, wherever they are, and gives the rules that it had."""
    rules = {placed.rule.id: placement.rules.pop(placed.rule.id) for placed in owner.rules}
    owner.used -= owner.at_home + len(owner.shortcuts) + owner.aggregation_slots * len(owner.pages)
    for page in list(owner.pages):
        page.holder.used -= len(page.members)
        owner.deregister(page)
    owner.forget()
    return rules


class _Recovery:
    """That of one table's rules."""

    def __init__(
        self, change: Change, owner: Table, findings: Findings, found: list[Entry]
    ) -> None:
        self.owner, self._change, self._found, self._void = owner, change, found, findings.void
        self._placement = placement = change.placement
        self._shortcuts = {each.entry: each for each in owner.shortcuts.values()}
        self._pages = {page.id: page for page in owner.pages}
        earlier = _forget(placement, owner)
        rules: Iterable[Rule] = (each.rule for each in earlier.values())
        if owner.switch in findings.suspects:
            rules = findings.rules.get((placement.name, owner.switch), ())
        self._rules = sorted(
            (self._as_before(r, earlier) for r in rules), key=by_rank, reverse=True
        )
        placement.last_rule_id = max([placement.last_rule_id, *(r.rule.id for r in self._rules)])
        self._incomplete: list[PlacedRule] = []
        self._mislabelled: list[tuple[RuleEntry, RuleEntry]] = []
        """Entries as they are, and as they should be."""

    def set_aside(self) -> None:
        """The switch is down but may be forwarding still, so its remote rules stay as they are."""
        if self._rules:
            page = last_resort(self.owner)
            page.id = self._placement.new_page_id(page.holder)
            self.owner.register(page)
        for rule in self._rules:
            self.owner.link(rule)
            self.owner.put(rule, page.alone)

    def keep_what_is_sound(self) -> None:
        change, owner = self._change, self.owner
        aggregations = [entry for entry in self._found if isinstance(entry, AggregationEntry)]
        for entry in sorted(aggregations, key=lambda entry: -entry.priority):
            self._keep_or_delete(entry)
        superfluous: list[Entry] = [e for e in self._found if type(e) is Stray and not e.replaces]
        copies = defaultdict[int, dict[RuleEntry, Page]](dict)
        for each in (e for e in self._found if isinstance(e, RuleEntry) and e.cut is None):
            if page := self._page_of(each):
                copies[each.rule.id][each] = page
            else:
                superfluous.append(each)
        self._find_floors(copies)
        above = None
        for rule in self._rules:
            superfluous += self._keep(rule, copies.pop(rule.rule.id, {}), above)
            above = rule if rule.pages else above
        superfluous += [entry for unknown in copies.values() for entry in unknown]
        for each in (e for e in self._found if isinstance(e, RuleEntry) and e.cut is not None):
            self._keep_or_drop_shortcut(each)
        if superfluous and aggregations:
            routes = frozenset(e.route for e in aggregations if owner.network.works(e.route))
            change.wait(Flush(owner.switch, routes, len({e.layer for e in aggregations})))
        for needless in sorted(superfluous, key=lambda entry: entry.priority):
            change.write(Op.DELETE, needless)

    def place_what_is_missing(self) -> None:
        change, owner = self._change, self.owner
        self._mend()
        predecessors = {e.replaces: e for e in self._found if isinstance(e, Stray) and e.replaces}
        admission, outranking = Admission(change, owner, _AT_ONCE), []
        for rule in [rule for rule in self._rules if not rule.pages]:
            if predecessor := predecessors.get(rule.rule.id):
                outranking += self._take_over(rule, predecessor)
            elif self._is_beyond_help(rule) or not admission.admit(rule):
                self._give_up(rule)
        change.write_new_rules()
        for predecessor in reversed(outranking):
            change.write(Op.DELETE, predecessor)

    def evacuate(self) -> None:
        while evacuate(self._change, self.owner, _AT_ONCE.limit):
            pass

    def _as_before(self, rule: Rule, earlier: Mapping[int, PlacedRule]) -> PlacedRule:
        placed = PlacedRule(rule, self.owner, self._placement.period)
        if before := earlier.get(rule.id):
            placed.born, placed.group = before.born, before.group
            placed.bits, placed.heat = before.bits, before.heat
        return placed

    def _keep_or_delete(self, entry: AggregationEntry) -> None:
        """Behind a detour that has failed, packets are dropped until their rules are back."""
        owner, is_ours = self.owner, order.LAST_RESORT_PRIORITY <= entry.priority < order.FRONT
        if not is_ours or entry.delegation in self._placement.pages:
            self._change.write(Op.DELETE, entry)
            return
        if entry.route.hops and (entry in self._void or not owner.network.works(entry.route)):
            entry = entry._replace(route=lost_route(entry.owner))
            self._change.write(Op.MODIFY, entry)
        page = Page(owner, self._placement.tables[entry.route.remote], entry.route, entry.match)
        page.id, page.layer, page.priority = entry.delegation, entry.layer, entry.priority
        if entry.priority in order.GROUP_PRIORITIES and entry.route.hops:
            before = self._pages.get(page.id)
            page.group = before.group if before else -1  # no port's, so it takes no further rules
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

    def _find_floors(self, copies: Mapping[int, Mapping[RuleEntry, Page]]) -> None:
        """Each is as low as it can be. It stops above a rule that it would need, and never had."""
        owner, lowest = self.owner, dict.fromkeys(self.owner.pages, TOP)
        away = [
            r
            for r in self._rules
            if not any(p.is_ahead for p in copies.get(r.rule.id, {}).values())
        ]
        for rule in away:
            for page in copies.get(rule.rule.id, {}).values():
                lowest[page] = rule.rank
        for page in reversed(owner.pages):
            lowest[page] = min([lowest[page], *(lowest[p] for p in _skipped_after(page))])
            page.floor = page.goal = BOTTOM if page.group is None else TOP
        owner.rearrange()
        for rule in away if owner.pages else ():
            held_by = copies.get(rule.rule.id, {}).values()
            while pages := [
                page
                for page in pages_for(rule, owner.layout)
                if page.id and rule.rank < lowest[page]
                if not page.is_lost or self._is_below(page, rule, held_by)
            ]:
                unsettled = pages[:1]
                for page in unsettled:
                    page.floor = page.goal = rule.rank + 1
                    unsettled += [each for each in _skipped_after(page) if each.floor <= rule.rank]
                owner.rearrange()

    def _is_below(self, lost: Page, rule: PlacedRule, held_by: Container[Page]) -> bool:
        """A lost page has no entries to show its floor. But the rules below it are all in place."""
        if before := self._pages.get(lost.id):
            return rule.rank < before.floor
        pages = pages_for(rule, [stop for stop in self.owner.layout if stop.page is not lost])
        beside = (p for p in pages if not p.is_lost or p.region.overlaps(lost.region))
        return all(page in held_by for page in beside)

    def _keep(
        self, rule: PlacedRule, copies: dict[RuleEntry, Page], above: PlacedRule | None
    ) -> Iterable[RuleEntry]:
        """Places a rule by the entries that it has, and gives those that can go at once."""
        owner = self.owner
        pages = self._place_ahead(rule, copies) or pages_for(rule, owner.layout)
        usable = {e: page for e, page in copies.items() if page in pages or not page.is_ahead}
        lost = [page for page in pages if page.is_lost]
        if not (usable or lost):
            return copies
        rule.label = self._label_for(rule, usable, above)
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

    def _place_ahead(self, rule: PlacedRule, copies: Mapping[RuleEntry, Page]) -> tuple[Page, ...]:
        """The front or a group's page, if it has an entry there and nothing speaks against it."""
        front, ahead = self.owner.front, [page for page in copies.values() if page.is_ahead]
        is_on_top = rule.rank > self.owner.highest_behind
        if ahead and (is_on_top or all(each.pages[0] is front for each in rule.above())):
            return front.alone if front in ahead else ahead[0].alone
        return ()

    def _label_for(
        self, rule: PlacedRule, copies: Mapping[RuleEntry, Page], above: PlacedRule | None
    ) -> int:
        """The highest that it has, if that is in order."""
        if not self.owner.lookup.has_priorities:
            return rule.label
        most = above.label - (not may_share_a_label(above, rule)) if above else order.HIGHEST_LABEL
        labels = [_label(*each) for each in copies.items()] or [most]
        return max((each for each in labels if each <= most), default=most)

    def _mend(self) -> None:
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

    def _fill(self, rule: PlacedRule) -> None:
        change, owner = self._change, self.owner
        while not rule.pages[0].is_ahead:
            pages = pages_for(rule, owner.layout)
            coming = [page.holder for page in pages if page not in rule.pages]
            if not (full := [table for table in coming if table.vacant < coming.count(table)]):
                change.move(owner, {rule: pages}, is_rising=True)
                return
            if not Room(change, owner, _AT_ONCE).make(full[0]):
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


def _label(entry: RuleEntry, page: Page) -> int:
    return entry.priority - order.FRONT * (page is page.owner.front)


def _skipped_after(page: Page) -> list[Page]:
    return [p for p in rivals(page) if p.layer == page.layer and p.priority < page.priority]
