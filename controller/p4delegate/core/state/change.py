"""A change to the placement: it writes down its own steps, and can be taken back.

Every step is exact. Entries are made before others are broken; rules that rise arrive highest
first, and rules that sink leave lowest first. So each state on the way is that of some floor.
New rules are written last, so that each is written only once, and all share their calls.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from p4delegate.core.state.placement import Page, PlacedRule, Placement, Shortcut, Table
from p4delegate.core.state.rule_set import by_rank
from p4delegate.model.fabric import LOST
from p4delegate.model.rule import Action
from p4delegate.model.writes import Entry, Flush, LooseWrite, Op, Step, Write

Savepoint = tuple[int, int]
Moves = Mapping[PlacedRule, tuple[Page, ...]]
"""Rules in the order in which they move, each with the pages that are to hold it."""
Ordered = TypeVar("Ordered")

_SLOTS_TAKEN = {Op.INSERT: 1, Op.MODIFY: 0, Op.DELETE: -1}
_MOST_UNFLUSHED = 32  # looking through more would cost a write more than its share of a flush


class Change:
    __slots__ = "_arriving", "_steps", "_undo", "placement", "writes"

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.writes = 0
        """The calls of `write`."""
        self._steps: list[Step] = []
        self._undo: list[tuple[Any, ...]] = []
        """Functions with their arguments. None refers to this change, so it is freed at once."""
        self._arriving: list[PlacedRule] = []

    def finish(self) -> list[Step]:
        self.write_new_rules()
        return self._steps

    def take_steps(self) -> list[Step]:
        """Those so far, which cannot be rolled back any more."""
        steps, self._steps, self._undo = self._steps, [], []
        return steps

    def savepoint(self) -> Savepoint:
        return len(self._steps), len(self._undo)

    def roll_back(self, savepoint: Savepoint = (0, 0)) -> None:
        steps, undos = savepoint
        del self._steps[steps:]
        while len(self._undo) > undos:
            function, *arguments = self._undo.pop()
            function(*arguments)

    def set(self, holder: object, name: str, value: object) -> None:
        self._undo.append((setattr, holder, name, getattr(holder, name)))
        setattr(holder, name, value)

    def install(self, rule: PlacedRule, pages: tuple[Page, ...]) -> None:
        owner = rule.owner
        if owner.shortcuts:
            near = owner.shortcut_index.overlapping(rule.match)
            self.drop_shortcuts(each for each in near if each.loses_to(rule))
        rule.is_new = True
        owner.link(rule)
        owner.put(rule, pages)
        self._arriving.append(rule)
        self._undo.append((_uninstall, self._arriving))

    def modify(self, rule: PlacedRule, action: Action) -> None:
        self._prepare_to_alter(rule)
        self.set(rule, "rule", rule.rule._replace(action=action))
        self._steps += _writes(Write, Op.MODIFY, rule, rule.pages)

    def remove(self, rule: PlacedRule) -> None:
        self._prepare_to_alter(rule)
        self._steps += _writes(Write, Op.DELETE, rule, rule.pages)
        self._put(rule, ())
        rule.owner.unlink(rule)
        self._undo.append((rule.owner.link, rule))

    def add_shortcut(self, shortcut: Shortcut) -> None:
        shortcut.owner.file(shortcut)
        self._undo.append((shortcut.owner.unfile, shortcut))
        self.write(Op.INSERT, shortcut.entry)

    def drop_shortcuts(self, shortcuts: Iterable[Shortcut]) -> None:
        for shortcut in list(shortcuts):
            shortcut.owner.unfile(shortcut)
            self._undo.append((shortcut.owner.file, shortcut))
            self.write(Op.DELETE, shortcut.entry)

    def relabel(self, labels: Mapping[PlacedRule, int]) -> None:
        """Each table concerned must have a slot to spare."""
        for rule in _in_safe_order(labels, lambda each: each.label):
            pages = [p for p in rule.pages if not (p.is_lost or rule.is_new)]
            old = [page.entry(rule) for page in pages]
            self.set(rule, "label", labels[rule])
            for page, entry in zip(pages, old, strict=True):
                self._steps += Write(Op.INSERT, page.entry(rule)), Write(Op.DELETE, entry)

    def reorder(self, priorities: Mapping[Page, int]) -> None:
        for page in _in_safe_order(priorities, lambda each: each.priority):
            self.amend(page, "priority", priorities[page])

    def amend(self, page: Page, name: str, value: int) -> None:
        """Gives an aggregation rule another layer or priority, by way of the spare slot."""
        old = page.aggregation
        self._rearrange(page, name, value)
        self.write(Op.INSERT, page.aggregation)
        self.write(Op.DELETE, old)
        self._flush(page.owner, page.owner.pages)

    def set_floor(self, page: Page, floor: int) -> None:
        """The rules that this concerns must move next."""
        self._rearrange(page, "floor", floor)

    def move(self, owner: Table, moves: Moves, *, is_rising: bool) -> None:
        """In as many rounds as the tables' spare slots call for."""
        self._prepare_to_move(owner, moves)
        inserts: list[Write] = []
        deletes: list[Write] = []
        making, breaking = (Write, LooseWrite) if is_rising else (LooseWrite, Write)
        leaving = Counter[Table]()
        met = self._met_by(owner, moves) if is_rising else None

        def end_round() -> None:
            self._steps += inserts
            if met is not None and inserts:  # a packet may be past the new place already
                self._flush(owner, met)
            self._steps += deletes
            for each in inserts, deletes, leaving:
                each.clear()

        for rule, pages in moves.items():
            coming = [page for page in pages if page not in rule.pages]
            going = [page for page in rule.pages if page not in pages]
            if any(leaving[p.holder] + len(coming) > p.holder.vacant for p in coming):
                end_round()
            self._put(rule, pages)
            if not rule.is_new:
                inserts += _writes(making, Op.INSERT, rule, coming)
                deletes += _writes(breaking, Op.DELETE, rule, going)
                for page in going:
                    leaving[page.holder] += 1
        end_round()
        owner.tighten_bounds()

    def open(self, page: Page, moves: Moves) -> None:
        """Fills a page while no packet gets there, and then sends it its keys."""
        owner = page.owner
        self._prepare_to_move(owner, moves)
        page.id = self.placement.new_page_id(page.holder)
        deletes: list[Write] = []
        is_brim_full = owner.vacant < owner.aggregation_slots
        for rule in sorted(moves, key=by_rank):
            pages = moves[rule]
            if not rule.is_new:
                coming = [each for each in pages if each not in rule.pages]
                self._steps += _writes(LooseWrite, Op.INSERT, rule, coming)
                going = [each for each in rule.pages if each not in pages]
                deletes += _writes(Write, Op.DELETE, rule, going)
            self._put(rule, pages)
        at_home = [each for each in deletes if each.entry.switch == owner.switch]
        if is_brim_full and at_home:  # the lowest rule is out of force for one write
            deletes.remove(at_home[0])
            self._steps.append(at_home[0])
        owner.register(page)
        self._undo.append((owner.deregister, page))
        self.write(Op.INSERT, page.aggregation)
        if deletes:
            self._flush(owner, [each for each in owner.pages if each.region.overlaps(page.region)])
        self._steps += deletes
        owner.tighten_bounds()

    def close(self, page: Page) -> None:
        """Of an empty page. No packet that has noted its layer may be left, when that is reused."""
        owner = page.owner
        self.write(Op.DELETE, page.aggregation)
        self._flush(owner, [each for each in owner.pages if each.region.overlaps(page.region)])
        owner.deregister(page)
        self._undo.append((owner.register, page))

    def flush(self, owner: Table) -> None:
        """Waits for all of a table's packets that are on a detour."""
        if owner.pages:
            self._flush(owner, owner.pages)
        unwritten = [rule.rule.id - 1 for rule in self._arriving[:1]]
        self.set(owner, "flushed_up_to", min(unwritten, default=self.placement.last_rule_id))
        self.set(owner, "unflushed", [])

    def wait(self, flush: Flush) -> None:
        self._steps.append(flush)

    def write(self, op: Op, entry: Entry) -> None:
        self.writes += 1
        if entry.switch != LOST:
            self._steps.append(Write(op, entry))
        table = self.placement.tables[entry.switch]
        self._undo.append((_count, table, -(slots := _SLOTS_TAKEN[op] * table.slots_for(entry))))
        _count(table, slots)

    def write_new_rules(self, *, in_order: bool = False) -> None:
        """Usually they may take effect in any order, as P4Runtime allows within a batch."""
        if not (arriving := self._arriving[:]):
            return
        for owner in {rule.owner: None for rule in arriving if rule.owner.pages}:
            if any(rule.owner is owner and _may_overtake(rule, rule.pages) for rule in arriving):
                self.flush(owner)
        kind, steps = Write if in_order else LooseWrite, self._steps
        for rule in arriving:
            for page in rule.pages:
                if page.holder.switch != LOST:
                    steps.append(kind(Op.INSERT, page.entry(rule)))
            if (young := rule.owner.unflushed) is not None:
                young.append(rule)
                rule.owner.unflushed = young if len(young) <= _MOST_UNFLUSHED else None
        self._arriving.clear()
        self._undo.append((self._arriving.extend, arriving))
        _mark(arriving, is_new=False)
        self._undo.append((partial(_mark, arriving, is_new=True),))

    def _put(self, rule: PlacedRule, pages: tuple[Page, ...]) -> None:
        self._undo.append((rule.owner.put, rule, rule.pages))
        rule.owner.put(rule, pages)

    def _rearrange(self, page: Page, name: str, value: int) -> None:
        self._undo.append((page.owner.rearrange,))
        self.set(page, name, value)
        page.owner.rearrange()

    def _prepare_to_alter(self, rule: PlacedRule) -> None:
        self.write_new_rules()
        self.drop_shortcuts(rule.owner.shortcuts_of(rule))
        if _may_overtake(rule, rule.pages):
            self.flush(rule.owner)

    def _prepare_to_move(self, owner: Table, moves: Moves) -> None:
        if any(_may_overtake(rule, pages) for rule, pages in moves.items()):
            self.flush(owner)
        for rule, pages in moves.items() if owner.shortcuts else ():
            if pages[0] is owner.front:  # without priorities, the keys could clash
                self.drop_shortcuts(owner.shortcuts_of(rule))

    def _met_by(self, owner: Table, rules: Collection[PlacedRule]) -> list[Page]:
        return [p for p in owner.pages if any(p.region.overlaps(rule.match) for rule in rules)]

    def _flush(self, owner: Table, pages: Sequence[Page]) -> None:
        working = [page for page in pages if owner.network.works(page.route)]
        if working:
            routes = frozenset(page.route for page in working)
            self.wait(Flush(owner.switch, routes, len({page.layer for page in working})))
        elif owner.lookup.has_directory:  # a packet may be between two of the table's lookups
            self.wait(Flush(owner.switch, frozenset([owner.front.route]), 1))


def _may_overtake(rule: PlacedRule, pages: tuple[Page, ...]) -> bool:
    """Whether a packet on its way there may have been too early for a higher rule before it.

    In the front it cannot: a packet that comes back meets all of the front again.
    """
    owner = rule.owner
    if pages[0] is owner.front or not owner.pages:
        return False
    young: Iterable[PlacedRule] | None = owner.unflushed
    if owner.rules.is_plain:
        young = (each for each in rule.above() if each.rule.id > owner.flushed_up_to)
    return young is None or any(
        each.rank > rule.rank and each.match.overlaps(rule.match) for each in young
    )


def _in_safe_order(
    targets: Mapping[Ordered, int], present: Callable[[Ordered], int]
) -> Iterator[Ordered]:
    """No item passes another: those that go up do so highest first, the others lowest first."""
    ascending = sorted(targets, key=targets.__getitem__)
    going_up = [each for each in reversed(ascending) if targets[each] > present(each)]
    return iter(going_up + [each for each in ascending if targets[each] < present(each)])


def _writes(kind: type[Write], op: Op, rule: PlacedRule, pages: Iterable[Page]) -> list[Write]:
    return [kind(op, page.entry(rule)) for page in pages if page.holder.switch != LOST]


def _uninstall(arriving: list[PlacedRule]) -> None:
    rule = arriving.pop()
    rule.owner.put(rule, ())
    rule.is_new = False
    rule.owner.unlink(rule)


def _mark(rules: Iterable[PlacedRule], *, is_new: bool) -> None:
    for rule in rules:
        rule.is_new = is_new
        for page in rule.pages:
            page.holder.unwritten += 1 if is_new else -1


def _count(table: Table, slots: int) -> None:
    table.used += slots
