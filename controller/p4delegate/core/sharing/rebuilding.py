"""The recovery of a shared table. It reads all members, since any write may have concerned all.

Until its last steps, the directories stay as they were found. They are right, or else they lead to
detours without permits, which drop. Meanwhile the classes and the entries are put right in place.
Entries that are found on the same switches make up a page and its copies.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from p4delegate.core.recovery.holdings import take_apart
from p4delegate.core.recovery.ranking import Ranking
from p4delegate.core.sharing.change import SharedChange
from p4delegate.core.sharing.reuniting import Reunion
from p4delegate.core.sharing.state import Member, SharedOwner, SharedPool, route_to
from p4delegate.core.state.cells import Cells
from p4delegate.core.state.placement import Delegation, Page, RealTable
from p4delegate.model.cover import Cover
from p4delegate.model.match import Match
from p4delegate.model.matching import matching
from p4delegate.model.rule import HIGHEST_RANK, Action, Rule
from p4delegate.model.sharing import SHARED, only_for
from p4delegate.model.writes import (
    HOME_SCOPE,
    MOST_AGGREGATION_RULES,
    AggregationRule,
    ClassWrite,
    Detour,
    DirectoryWrite,
    Op,
    RuleWrite,
    Stray,
    Write,
)

_SLICE = 500  # rules between two pauses: a few milliseconds
_MOST_PUT_BACK = 1000  # entries; an application's batch is cut into parts of this size


class MemberFindings(NamedTuple):
    """What has been read from a member's switch."""

    entries: Iterable[Rule | Stray]
    directory: Sequence[AggregationRule]
    classes: Mapping[int, Action]
    cells: int
    """The size of its arrays."""
    class_slots: int


class SharedFindings(NamedTuple):
    """What is known of a shared table."""

    rules: Mapping[str, Iterable[Rule]]
    """Every member's acknowledged rules, the oldest first."""
    members: Mapping[str, MemberFindings]
    """It has those that are up."""
    void: Container[Detour] = ()
    """The detours that lack a permit."""


class SharedRecovery:
    """From its start until `finish`, no member takes a write."""

    def __init__(
        self, pool: SharedPool, findings: SharedFindings, new_id: Callable[[], int]
    ) -> None:
        self.table = pool.name
        self._pool = pool
        self._findings = findings
        self._former = former = pool.shared
        former.is_active = False
        up = findings.members.values()
        cells = Cells(min((each.cells for each in up), default=1 << 60))
        classes = min((each.class_slots for each in up), default=former.classes.size)
        self._shared = SharedOwner(pool, cells, classes)
        self._reunion = Reunion(self._shared, new_id)
        self.renumbered = self._reunion.renumbered
        """The members' rules that have got new ids and cells. The journal must get them first."""
        self._found: dict[RealTable, dict[int, Rule]] = {}
        """On each switch, the entries that can stay, or be put right."""
        self._needless = defaultdict[str, list[Rule]](list)
        self._strays: list[Stray] = []
        self._entries: dict[int, Rule] = {}
        """The entries as they should be."""
        self._holders: dict[int, tuple[RealTable, ...]] = {}

    def build(self) -> Iterator[None]:
        """Does the long part of the work, and yields every few milliseconds."""
        steps = self._build()
        while list(islice(steps, _SLICE)):
            yield

    def finish(self) -> SharedChange:
        """Puts the new owner in the former one's place, and writes what differs."""
        shared = self._shared
        self._pool.take(shared)
        self._pool.has_been_recovered = True
        take_apart(self._former)
        change = SharedChange(self._pool)
        self._take_over_members()
        self._put_back_missing_entries()
        self._make_pages(change)
        needless_classes = self._write_classes(change)
        self._drop_what_is_missing(change)
        doubles = self._mend_entries(change)
        change.wait(shared)
        change.directories.update()
        change.wait(shared)
        change.write(*doubles, *needless_classes)
        shared.writes = self._former.writes + len(shared)
        shared.lost_has_changed = True
        return change

    def rules_of(self, member: str) -> list[Rule]:
        """Returns a member's rules, once they have been built."""
        return self._shared.members[member].rules()

    def _build(self) -> Iterator[None]:
        blank = {name for name, found in self._findings.members.items() if not found.classes}
        yield from self._reunion.build(self._findings.rules, blank)
        wanted = self._reunion.entries
        candidates: dict[str, list[Rule]] = {}
        for name, found in self._findings.members.items():
            candidates[name] = []
            for entry in found.entries:
                if isinstance(entry, Stray):
                    self._strays.append(entry)
                elif not entry.is_shortcut and self._is_of(entry, wanted.get(entry.id)):
                    candidates[name].append(entry)
                else:
                    self._needless[name].append(entry)
                yield
        ranking = Ranking(self._shared)
        for entries in candidates.values():
            ranking.reserve(entries)
            yield
        for entry in wanted.values():
            ranking.file(entry)
            yield
        for entry in wanted.values():
            self._entries[entry.id] = ranking.ranked(entry)
            yield
        for name, entries in candidates.items():
            yield from self._sort_out(name, entries)
        for entry_id in self._entries:
            found_on = (table for table, its in self._found.items() if entry_id in its)
            self._holders[entry_id] = tuple(filter(self._can_be_asked, found_on))
            yield

    def _is_of(self, found: Rule, entry: Rule | None) -> bool:
        """Returns whether it is that entry, whatever its rank, its class and its members."""
        if entry is None or (found.priority, found.cell) != (entry.priority, entry.cell):
            return False
        return self._without_members(found.match) == self._without_members(entry.match)

    def _without_members(self, match: Match) -> Match:
        return only_for(match, 0, self._pool.members_field)

    def _sort_out(self, name: str, entries: list[Rule]) -> Iterator[None]:
        found = self._found[self._pool.tables[name]] = {}
        for entry in entries:
            wanted = self._entries[entry.id]
            other = found.get(entry.id)
            if entry.rank != wanted.rank or (other and entry.match != wanted.match):
                self._needless[name].append(entry)
            else:
                self._needless[name] += [other] if other else []
                found[entry.id] = entry
            yield

    def _can_be_asked(self, table: RealTable) -> bool:
        return self._pool.network.works(route_to(table.switch))

    def _take_over_members(self) -> None:
        """Keeps the detours that have their permits. The caller revokes all others."""
        shared = self._shared
        used = {entry.cell for entry in self._entries.values()}
        dirty = [entry.cell for entries in self._needless.values() for entry in entries]
        shared.cells = Cells(shared.cells.size, used, dirty + self._former.cells.freed.items)
        shared.planned = self._former.planned
        placeholder = Delegation(shared.lost, {}, 0, Cover(Match(), 0))
        for name, member in shared.members.items():
            member.cells = shared.cells
            member.table.used = 0
            member.table.guests.clear()
            if found := self._findings.members.get(name):
                member.directory = dict.fromkeys(found.directory, placeholder)
                known = [each.detour for each in found.directory]
                self._keep_detours(member, known + self._former.members[name].detours())

    def _keep_detours(self, member: Member, detours: list[Detour]) -> None:
        for detour in dict.fromkeys(detours):
            remote = self._shared.members.get(detour.route.remote)
            is_sound = detour not in self._findings.void and self._pool.network.works(detour.route)
            if not (remote and is_sound):
                continue
            if remote.number == detour.bit and remote.switch not in member.ways:
                member.ways[remote.switch] = detour
            else:
                member.retired.items.append((detour, True))

    def _put_back_missing_entries(self) -> None:
        """Finds a free slot for each, or else for none.

        A delete that was never acknowledged leaves such slots. Degrading its entries instead would
        drop the packets of other members too.
        """
        missing = [entry_id for entry_id, holders in self._holders.items() if not holders]
        if len(missing) > _MOST_PUT_BACK or self._stand_ins():
            return
        network = self._pool.network
        tables = (each for each in self._found if network.is_welcome(route_to(each.switch)))
        slots = [
            t for t in tables for _ in range(min(len(missing), t.usable - len(self._found[t])))
        ]
        if len(slots) >= len(missing):
            self._holders |= {n: (table,) for n, table in zip(missing, slots, strict=False)}

    def _stand_ins(self) -> list[Rule]:
        """Returns the entries that some member may know only by an entry that has to go."""
        entries = self._entries
        by_key = {(self._without_members(e.match), e.priority): e for e in entries.values()}
        stand_ins = []
        for name, needless in self._needless.items():
            found = self._found[self._pool.tables[name]]
            for each in (entry for entry in needless if not entry.is_shortcut):
                key = self._without_members(each.match), each.priority
                entry = entries.get(each.id) or by_key.get(key)
                if entry and entry.id not in found:
                    stand_ins.append(entry)
        return stand_ins

    def _make_pages(self, change: SharedChange) -> None:
        shared = self._shared
        groups = defaultdict[tuple[RealTable, ...], list[Rule]](list)
        for entry_id, holders in self._holders.items():
            groups[holders].append(self._entries[entry_id])
        shared.where = dict.fromkeys(self._entries, shared.home)  # this keeps the oldest first
        self._fill(shared.lost, groups.pop((), []), [])
        largest_first = sorted(groups, key=lambda each: -len(groups[each]))
        chosen = matching({holders: holders for holders in largest_first})
        pages: dict[Page, list[Rule]] = {}
        for holders in sorted(largest_first, key=lambda each: each not in chosen):
            holder = chosen.get(holders, holders[0])
            page = change.open_page(shared, holder, route_to(holder.switch))
            others = [each for each in holders if each is not holder]
            page.copies = [e for e in others if e in page.copies] if page in pages else others
            pages.setdefault(page, []).extend(groups[holders])
        members = self._findings.members.values()
        covers = {each.cover for member in members for each in member.directory}
        narrow_first = sorted(covers, key=lambda each: (-each.region.mask.bit_count(), each))
        for page, entries in pages.items():
            self._fill(page, entries, narrow_first, MOST_AGGREGATION_RULES // len(pages))
            for table in page.holders:
                table.used += len(entries)
        shared.sort_delegations()

    def _fill(self, page: Page, entries: list[Rule], covers: list[Cover], most: int = 1) -> None:
        """Divides a page's entries as the directories did, into at most so many delegations."""
        groups = defaultdict[Cover | None, list[Rule]](list)
        for entry in entries:
            groups[next((cover for cover in covers if cover.has(entry)), None)].append(entry)
        largest_first = sorted(groups.values(), key=len, reverse=True)
        while len(largest_first) > most:
            smallest = largest_first.pop()
            largest_first[-1] += smallest
        for its in largest_first:
            rules = {entry.id: entry for entry in its}
            delegation = Delegation(page, rules, self._pool.next_serial(), Cover.of(its))
            page.delegations.append(delegation)
            self._shared.where |= dict.fromkeys(rules, delegation)

    def _write_classes(self, change: SharedChange) -> list[Write]:
        """Writes those that are missing or wrong. Returns the deletes of the others."""
        writes: list[Write] = list(self._strays)
        needless: list[Write] = []
        shared = self._shared
        for name, member in self._findings.members.items():
            found = member.classes
            position = shared.union.position[name]
            parts = ((number, its[position]) for number, its in shared.classes.choices.items())
            wanted = {number: action for number, action in parts if action}
            missing = [(n, action) for n, action in wanted.items() if n not in found]
            wrong = [(n, action) for n, action in wanted.items() if found.get(n, action) != action]
            extra = [(n, action) for n, action in found.items() if n not in wanted]
            if len(found) + len(missing) > member.class_slots:
                self._stop(change, [shared.members[name]], Cover(Match(), HIGHEST_RANK))
                change.write(*self._entry_writes(Op.DELETE, name, self._take_shortcuts(name)))
                change.wait(shared.members[name])
                change.write(ClassWrite(Op.DELETE, name, extra))
            elif extra:
                needless.append(ClassWrite(Op.DELETE, name, extra))
            writes += [ClassWrite(Op.INSERT, name, missing)] * bool(missing)
            writes += [ClassWrite(Op.MODIFY, name, wrong)] * bool(wrong)
        change.write(*(each for each in writes if isinstance(each, Stray)))
        change.write(*(each for each in writes if not isinstance(each, Stray)))
        return needless

    def _take_shortcuts(self, name: str) -> list[Rule]:
        needless = self._needless[name]
        self._needless[name] = [entry for entry in needless if not entry.is_shortcut]
        return [entry for entry in needless if entry.is_shortcut]

    def _drop_what_is_missing(self, change: SharedChange) -> None:
        """Has every member drop the packets for which entries are about to be deleted."""
        if stand_ins := self._stand_ins():
            self._stop(change, self._shared.homes, Cover(Cover.of(stand_ins).region, HIGHEST_RANK))
            change.wait(self._shared)

    def _stop(self, change: SharedChange, members: Iterable[Member], cover: Cover) -> None:
        """Adds an aggregation rule that drops, until the directories are derived again."""
        writes = []
        for member in members:
            entry = AggregationRule(cover, member.lost.detour)
            if entry not in member.directory:
                member.directory[entry] = Delegation(member.lost, {}, 0, cover)
                writes.append(DirectoryWrite(Op.INSERT, member.switch, [entry]))
        change.write(*writes)

    def _mend_entries(self, change: SharedChange) -> list[Write]:
        """Makes every entry right. Returns the deletes of those that are on no page's holder."""
        needless = self._needless.items()
        change.write(*(w for n, its in needless for w in self._entry_writes(Op.DELETE, n, its)))
        doubles: list[Write] = []
        for table, found in self._found.items():
            name = table.switch
            wrong = [(old, new) for old in found.values() if old != (new := self._entries[old.id])]
            modified = [new for old, new in wrong if old.match == new.match]
            change.write(*self._entry_writes(Op.MODIFY, name, modified))
            replaced = [(old, new) for old, new in wrong if old.match != new.match]
            vacant = max(1, table.capacity - len(found))
            for start in range(0, len(replaced), vacant):
                some = replaced[start : start + vacant]
                change.write(*self._entry_writes(Op.INSERT, name, [new for _, new in some]))
                change.write(*self._entry_writes(Op.DELETE, name, [old for old, _ in some]))
            held = {n for n, place in self._shared.where.items() if table in place.page.holders}
            put_back = [self._entries[n] for n in sorted(held - found.keys())]
            change.write(*self._entry_writes(Op.INSERT, name, put_back))
            others = [self._entries[n] for n in found if n not in held]
            doubles += self._entry_writes(Op.DELETE, name, others)
        return doubles

    def _entry_writes(self, op: Op, switch: str, entries: list[Rule]) -> list[Write]:
        return [RuleWrite(op, switch, SHARED, HOME_SCOPE, entries)] if entries else []
