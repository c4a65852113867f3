"""Finds a slot for each new rule of one table, moving other rules if it must."""

import heapq
import math
from collections.abc import Iterable
from itertools import islice
from statistics import fmean

from p4delegate.core.moving import migration
from p4delegate.core.moving.openings import quiet_and_low
from p4delegate.core.moving.room import Room
from p4delegate.core.moving.shifts import Shift, Terms
from p4delegate.core.moving.stripes import open_stripes
from p4delegate.core.moving.ways import Limit
from p4delegate.core.state.change import Change
from p4delegate.core.state.labels import labels_for
from p4delegate.core.state.layout import bound_for, closure, layers_for, pages_for, rivals
from p4delegate.core.state.losses import dropping
from p4delegate.core.state.placement import Page, PlacedRule, Table, by_heat, by_traffic
from p4delegate.core.state.rule_set import by_rank
from p4delegate.core.state.usable_routes import FULL_LINK
from p4delegate.model.fabric import LOST

Pages = tuple[Page, ...]

_HOT = 1.5  # times the mean heat at home; so most rules are free to leave
_USUAL = Terms()
_TRIES_PER_RULE = 8  # each of its copies may need room made


class Admission:
    def __init__(self, change: Change, owner: Table, terms: Terms = _USUAL) -> None:
        self.limit: Limit | None = None
        """What stood in the way of the last rule that was refused, if not the slots."""
        self._change, self._owner, self._terms = change, owner, terms
        self._leeway: float | None = 0 if owner.pages else math.inf
        """So many rules may take free slots before the layout needs a look. None if not known."""
        self._admitted = 0

    def admit(self, rule: PlacedRule) -> bool:
        """Installs the rule, or else changes nothing."""
        self._admitted += 1
        if self._leeway is None:
            self._leeway = 0 if self._payer() else migration.leeway(self._owner)
        if self._leeway >= 1 and self.admit_in_place(rule):
            self._leeway -= 1
            return True
        self._leeway = None
        return self._admit_with_moves(rule)

    def admit_in_place(self, rule: PlacedRule) -> bool:
        """The same, for a rule that needs one entry and finds a free slot for it."""
        for pages in self._choices(rule):
            if len(pages) > 1:
                break
            if pages[0].holder.free > 0:
                if has_a_label := give_a_label(self._change, rule):
                    self._change.install(rule, pages)
                return has_a_label
        return False

    def _admit_with_moves(self, rule: PlacedRule) -> bool:
        change, owner, savepoint = self._change, self._owner, self._change.savepoint()
        self.limit = None
        if owner.pages:
            migration.keep_pace(change, owner)
            if owner.free <= 0:
                self._spend_credit()
        elif owner.free <= 0:
            open_stripes(change, owner)
        choices = self._choices(rule) or self._untangled_choices(rule)
        if choices and give_a_label(change, rule):
            pages = next(filter(_has_room, choices), None)
            change.install(rule, pages or min(choices, key=lambda each: each[0].id))
            if len(rule.pages) > 1 and (pages is None or migration.has_too_many_copies(owner)):
                before = change.savepoint()
                self._pass_under(rule)
                if self._cost(rule, rule.pages) == math.inf:
                    change.roll_back(before)
            if self._make_room([*rule.pages, *owner.pages] if owner.is_hurrying else rule.pages):
                return True
        change.roll_back(savepoint)
        return False

    def _pass_under(self, rule: PlacedRule) -> None:
        """Lists end in wide rules. Floors can rise above those for nothing, which spares copies."""
        change, owner, floor = self._change, self._owner, rule.rank + 1
        for page in reversed(owner.pages[:]):
            is_shared = any(other.layer == page.layer for other in rivals(page))
            is_cut = is_shared or not page.region.contains(rule.match)
            if (
                page.goal == page.floor < floor
                and (is_cut and page.region.overlaps(rule.match))
                and all(each.rank >= rule.rank for each in page.members)
                and page.layer in layers_for(page, floor)
            ):
                change.set(page, "goal", floor)
                change.set_floor(page, floor)
        change.move(owner, {rule: pages_for(rule, owner.layout)}, is_rising=False)

    def _make_room(self, pages: Iterable[Page]) -> bool:
        """The new rule is in place, though not written. So it may itself be the one to move on."""
        change, owner = self._change, self._owner
        for _ in range(_TRIES_PER_RULE + len(owner.rules)):
            if (full := next((p.holder for p in pages if p.holder.is_overdrawn), None)) is None:
                return True
            room = Room(change, owner, self._terms)
            if not room.make(full):
                self.limit = room.limit
                if not migration.advance(change, owner):
                    break
                pages = [owner.front, *owner.pages]  # it may have passed the overdraft on
        return False

    def _choices(self, rule: PlacedRule) -> list[Pages]:
        """Where it can go without disturbing other rules, the best first."""
        owner, front = self._owner, self._owner.front.alone
        may_lead, may_follow = rule.rank > owner.highest_behind, rule.rank < owner.lowest_ahead
        if may_lead and not owner.pages:
            return [front]
        # While the front is just the highest rules, it stays so, and the ranks alone tell.
        if not (owner.lowest_ahead > owner.highest_behind and owner.is_laid_out):
            may_lead = may_lead or all(each.pages[0] is owner.front for each in rule.above())
            may_follow = may_follow or not any(each.pages[0].is_ahead for each in rule.below())
        if not may_follow:
            return [front] * may_lead
        pages = pages_for(rule, owner.layout)
        if may_lead and rule.group is not None and pages == owner.back.alone:
            pages = next((p.alone for p in owner.pages if p.group == rule.group), pages)
        cost = self._cost(rule, pages)
        if not may_lead:
            return [pages] * (cost < math.inf)
        if cost >= FULL_LINK or owner.back in pages:
            return [front]
        # In a batch, the slots that were freed at home are for the rules that have no page.
        is_crowded = self._admitted > 1 and owner.free <= owner.chunk
        return [pages, front] if is_crowded or pages[0].exchange is None else [front, pages]

    def _cost(self, rule: PlacedRule, pages: Pages) -> float:
        """Infinite if they may not hold it."""
        is_dropped = self._change.placement.tables[LOST].guests and dropping(rule, pages)
        if is_dropped or (rule.is_pinned and any(page.id for page in pages)):
            return math.inf
        return pages[0].cost if len(pages) == 1 else max(page.cost for page in pages)

    def _untangled_choices(self, rule: PlacedRule) -> list[Pages]:
        """Lifts the higher rules that it overlaps into the front, or sinks the lower ones."""
        owner = self._owner
        higher = [r for r in rule.above() if r.pages[0] is not owner.front]
        lower = [r for r in rule.below() if r.pages[0].is_ahead]
        rising = [*islice(closure(higher, upwards=True), owner.capacity)]
        sinking = [*islice(closure(lower, upwards=False), len(rising))]
        attempts = [(rising, True)] * (len(rising) < owner.capacity)
        if lower:
            attempts.insert(len(sinking) >= len(rising), (lower, False))
        for rules, is_rising in attempts:
            savepoint = self._change.savepoint()
            rules = rules if is_rising else [*closure(rules, upwards=False)]
            if self._move_all(rules, is_rising=is_rising) and (choices := self._choices(rule)):
                return choices
            self._change.roll_back(savepoint)
        return []

    def _move_all(self, rules: list[PlacedRule], *, is_rising: bool) -> bool:
        owner, staying = self._owner, set(rules if is_rising else ())
        room = Room(self._change, owner, self._terms._replace(may_leave=lambda r: r not in staying))
        rules.sort(key=by_rank, reverse=is_rising)
        for _ in range(_TRIES_PER_RULE * len(rules) + 1):
            if is_rising:
                left = [rule for rule in rules if rule.pages[0] is not owner.front]
            else:
                left = [rule for rule in rules if rule.pages[0].is_ahead]
            if not left:
                return True
            shift = Shift(self._change, owner, self._terms)
            (shift.lift if is_rising else shift.sink)(left)
            if not (shift.carry_out() or (shift.blocker and room.make(shift.blocker))):
                break
        return False

    def _payer(self) -> Page | None:
        return next((p for p in self._owner.pages if p.exchange and p.exchange.credit > 0), None)

    def _spend_credit(self) -> None:
        """A rule that is known to be quiet is a better one to delegate than a new one."""
        owner, payer = self._owner, self._payer()
        if payer is None or payer.exchange is None:
            return
        count, sent = min(payer.exchange.credit, owner.chunk // 4 + 1), 0
        targets = [p for p in owner.pages if p.holder.free > 0 and p.cost < FULL_LINK]
        quietest = {p: heapq.nsmallest(count, bound_for(p), quiet_and_low) for p in targets}
        useful = [page for page in targets if quietest[page]]
        for page in sorted(useful, key=lambda each: fmean(map(by_traffic, quietest[each]))):
            if sent := send_quiet_rules(self._change, page, quietest[page]):
                break
        left = payer.exchange.credit - sent if sent else 0
        self._change.set(payer, "exchange", payer.exchange._replace(credit=left))


def give_a_label(change: Change, rule: PlacedRule) -> bool:
    """False if other rules would need new labels, and there is no free slot to do it in."""
    if rule.owner.lookup.has_priorities:
        labels = labels_for(rule)
        rule.label = labels.pop(rule)
        if any(page.holder.vacant < 1 for other in labels for page in other.pages):
            return False
        if labels:
            change.relabel(labels)
    return True


def send_quiet_rules(
    change: Change, page: Page, rules: list[PlacedRule], spare: bool = False
) -> int:
    """Sinks those that the planner would call quiet, and tells how many that were.

    The planner sees one period, so it may take a rule for quiet between two bursts. Heat knows.
    """
    limit, front = page.exchange.quiet_bits if page.exchange else math.inf, page.owner.front.members
    most_heat = _HOT * sum(map(by_heat, front)) / max(1, len(front))
    terms = Terms(
        limit=len(rules),
        max_cost=FULL_LINK - 1,
        room=lambda table: table.vacant if spare else table.free,
        may_leave=lambda rule: rule.traffic <= limit and rule.heat <= most_heat,
    )
    shift = Shift(change, page.owner, terms).sink(rules, page)
    shift.carry_out()
    return len(shift.moves)


def _has_room(pages: Pages) -> bool:
    holders = [page.holder for page in pages]
    return all(each.free >= holders.count(each) for each in holders)
