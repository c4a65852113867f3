"""Passes the steps of a shared table's owner on to its members.

An entry is written to every holder of its page. A new class is written before the round that names
it. Each member's directory is derived from the pages: it leads to the nearest holder of each page
that the member does not hold itself, and drops the packets for a page that it cannot reach.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from p4delegate.core.change import Change
from p4delegate.core.placing.covering import set_cover
from p4delegate.core.sharing.directories import Directories
from p4delegate.core.sharing.state import Member, SharedPool
from p4delegate.core.state.classes import Choices
from p4delegate.core.state.placement import Delegation, Owner, Page, Place, RealTable
from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Route
from p4delegate.model.rule import Rule
from p4delegate.model.sharing import SHARED
from p4delegate.model.writes import (
    HOME_SCOPE,
    CellReset,
    ClassWrite,
    Detour,
    Op,
    RuleWrite,
    Write,
)


class SharedChange(Change):
    """One event's effect on a shared table."""

    def __init__(self, pool: SharedPool) -> None:
        super().__init__(pool)
        self.shared = pool.shared
        self.writer: Member | None = None
        """The member whose write this is. No other member's packets can tell it from none."""
        self.directories = Directories(pool.shared, self._steps)

    def end_round(self) -> None:
        """Has all writes so far take effect before any later one."""
        classes = self.shared.classes
        if classes.unwritten:
            new = {number: classes.choices[number] for number in classes.unwritten}
            classes.unwritten.clear()
            self._steps.append(self.class_writes(Op.INSERT, new))
        super().end_round()

    def class_writes(self, op: Op, classes: Mapping[int, Choices]) -> list[Write]:
        """Returns the writes for each member that has a part in some of these classes."""
        writes: list[Write] = []
        for member in self.shared.homes:
            position = self.shared.union.position[member.switch]
            parts = ((number, choices[position]) for number, choices in classes.items())
            if entries := [(number, action) for number, action in parts if action]:
                writes.append(ClassWrite(op, member.switch, entries))
        return writes

    def write(self, *writes: Write) -> None:
        """Adds a round of its own. The shared owner's cells are on every member."""
        real = [each for each in writes if each.switch != SHARED]
        for reset in (e for e in writes if e.switch == SHARED and isinstance(e, CellReset)):
            real += [reset._replace(switch=member.switch) for member in self.shared.homes]
        super().write(*real)

    def insert(self, owner: Owner, rule: Rule, place: Place) -> None:
        """Puts a new entry in a place that has room for it, as the copies of its page must have."""
        super().insert(owner, rule, place)
        for table in place.page.copies:
            table.used += 1

    def replace(self, changes: Sequence[tuple[Rule, Rule]]) -> None:
        """Gives entries other members. That changes their keys, so they go by the vacant slots."""
        shared = self.shared
        needed = Counter[RealTable]()
        some: list[tuple[Rule, Rule]] = []
        for old, new in changes:
            tables = [table for place in shared.places_of(old.id) for table in place.page.holders]
            if some and any(needed[table] >= table.vacant for table in tables):
                self._replace_together(some)
                needed.clear()
                some = []
            needed.update(tables)
            some.append((old, new))
        self._replace_together(some)

    def start_move(self, owner: Owner, rule_id: int, place: Place) -> None:
        """Writes an entry to a place on another page. No page has copies while entries move."""
        self.drop_all_copies()
        target = self.shared.members[place.page.holder.switch]
        if target.shortcuts:  # without priorities, the keys could clash
            self.drop_shortcuts(target, target.shortcuts_of(owner.rule(rule_id)))
        super().start_move(owner, rule_id, place)

    def open_page(self, owner: Owner, holder: RealTable, route: Route) -> Page:
        """Returns the page on a member. Each other member opens its own way to it."""
        if page := owner.pages.get(holder.switch):
            return page
        number = self.shared.members[holder.switch].number
        page = Page(holder, Detour(route, HOME_SCOPE + 1 + number, number))
        owner.pages[holder.switch] = holder.guests[SHARED] = page
        owner.note_pages_changed()
        return page

    def retire_page(self, owner: Owner, page: Page, *, is_permitted: bool) -> None:
        """Gives up a page that has no delegation left."""
        self.end_round()
        del owner.pages[page.holder.switch], page.holder.guests[SHARED]
        owner.note_pages_changed()

    def add_copies(self, copies: Mapping[Page, RealTable]) -> None:
        """Writes pages to further members, and has the directories use them afterwards."""
        writes = []
        for page, table in copies.items():
            rules = _rules_on(page)
            member = self.shared.members[table.switch]
            ids = {rule.id for rule in rules}
            self.drop_shortcuts(member, (e for e in member.shortcuts.values() if e.entry.id in ids))
            self.make_room_on(member, len(rules) + 1)
            table.used += len(rules)
            writes.append(RuleWrite(Op.INSERT, table.switch, SHARED, HOME_SCOPE, rules))
        self.write(*writes)
        self.wait(self.shared)  # a packet that has asked there too early will not ask again
        for page, table in copies.items():
            page.copies.append(table)
        self.directories.update()

    def drop_copies(self, copies: Iterable[tuple[Page, RealTable]]) -> None:
        """Deletes copies, once no packet relies on them."""
        if not (copies := list(copies)):
            return
        self.end_round()
        writes = []
        for page, table in copies:
            page.copies.remove(table)
            table.used -= page.size
            if page.size and self.shared.members[table.switch].is_up:
                writes.append(
                    RuleWrite(Op.DELETE, table.switch, SHARED, HOME_SCOPE, _rules_on(page))
                )
        self.directories.update()
        if writes:
            self.wait(self.shared)
            self.write(*writes)

    def drop_all_copies(self) -> None:
        """Leaves each page on one member."""
        self.drop_copies((p, table) for p in self.shared.pages.values() for table in p.copies)

    def drop_copies_on_full_tables(self) -> None:
        """Sees to it that no copy keeps a new entry from a slot, and that each has one for it."""
        pages = self.shared.pages.values()
        for table in {each for page in pages for each in page.copies if each.free <= 0}:
            self.make_room_on(self.shared.members[table.switch], 1)
        self.drop_copies((p, table) for p in pages for table in p.copies if table.free <= 0)

    def make_room_on(self, member: Member, slots: int) -> None:
        """Drops a member's coldest shortcuts, until so many slots are free or none is left."""
        if (lacking := slots - member.table.free) > 0 and member.shortcuts:
            coldest = sorted(member.shortcuts.values(), key=lambda each: each.heat)
            self.drop_shortcuts(member, coldest[:lacking])

    def promote_a_copy(self, page: Page, route: Route) -> None:
        """Joins a page that has lost its holder to the page at the end of a route to a copy.

        A holder that is only cut off keeps its entries, if it has the rest of the joint page too.
        """
        shared = self.shared
        heir = self.open_page(shared, shared.pool.tables[route.remote], route)
        up = (table for table in page.holders if shared.members[table.switch].is_up)
        others = [table for table in up if table is not heir.holder]
        common = [table for table in others if table in heir.copies or not heir.size]
        needless = [
            (page, table) for table in others if table in page.copies and table not in common
        ]
        self.drop_copies(needless + [(heir, each) for each in heir.copies if each not in common])
        rules = _rules_on(page)
        for delegation in page.delegations:
            delegation.page = heir
        heir.delegations += page.delegations
        heir.copies = common
        page.delegations = []
        page.copies = []
        going = [] if page.holder in common else rules
        page.holder.used -= len(going)
        shared.writes += len(rules)
        self.retire_page(shared, page, is_permitted=False)
        shared.sort_delegations()
        self.directories.update()
        if going and shared.members[page.holder.switch].is_up:
            self.wait(shared)
            self.write(*self._entry_writes(Op.DELETE, shared, page, going))

    def _replace_together(self, changes: Sequence[tuple[Rule, Rule]]) -> None:
        shared = self.shared
        self.begin(Op.INSERT)
        for old, new in changes:
            shared.index.remove(old)
            shared.index.add(new)
            for place in shared.places_of(old.id):
                assert isinstance(place, Delegation)
                set_cover(self, shared, place, place.cover.joined(Cover.of([new])))
                place.rules[new.id] = new
                self._note(shared, new, place.page)
                if _has_joined(old, new):
                    self._announce(shared, new, place)
        self.begin(Op.DELETE)
        for old, new in changes:
            for place in shared.places_of(old.id):
                self._note(shared, old, place.page)
                if not _has_joined(old, new):
                    self._announce(shared, old, place)

    def _take(self, owner: Owner, rule_id: int, place: Place) -> None:
        super()._take(owner, rule_id, place)
        for table in place.page.copies:
            table.used -= 1

    def _entry_writes(self, op: Op, owner: Owner, page: Page, rules: list[Rule]) -> list[Write]:
        return [
            RuleWrite(op, each.switch, owner.switch, HOME_SCOPE, rules) for each in page.holders
        ]

    def _concerned_by(self, owner: Owner) -> Owner:
        return self.writer or owner

    def _wait(self, owner: Owner) -> None:
        super()._wait(owner)
        for member in owner.homes:
            member.recent.release(member.recent.end)

    def _write_directories(self) -> None:
        self._outdated.clear()
        self.directories.update()


def _rules_on(page: Page) -> list[Rule]:
    return [rule for each in page.delegations for rule in each.rules.values()]


def _has_joined(old: Rule, new: Rule) -> bool:
    """An entry's mask has the bits of the members that it is not for."""
    return new.match.mask < old.match.mask
