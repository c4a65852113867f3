"""The elementary steps by which a placement changes. Each notes the writes that it calls for.

Writes of one kind gather in a round. Just before that round go the directory's changes that its
rules rely on, and a grace period if one of them could overtake an earlier write.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from p4delegate.core.state.placement import (
    Delegation,
    Move,
    Owner,
    Page,
    Place,
    Pool,
    RealTable,
    Shortcut,
)
from p4delegate.model.cover import Cover
from p4delegate.model.fabric import BACKUP, Route
from p4delegate.model.rule import Rule
from p4delegate.model.writes import (
    HOME_SCOPE,
    MOST_PAGES,
    SCOPES,
    AggregationRule,
    Detour,
    DirectoryWrite,
    Grace,
    Op,
    PermitWrite,
    RuleWrite,
    Step,
    Write,
)

_MOST_REPLACED = 32  # aggregation rules at once, or the directory could overflow


class Change:
    """One event's effect on a pool. The core takes it as done, and `finish` gives the steps."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._steps: list[Step] = []
        self._op: Op | None = None
        self._round = defaultdict[tuple[Owner, Page], list[Rule]](list)
        """The entries that the round writes."""
        self._news = defaultdict[tuple[Owner, Page], list[Rule]](list)
        """Those of them that change what packets get, as a move does not."""
        self._waiting: dict[Owner, None] = {}
        """The owners that need a grace period before the round."""
        self._outdated: dict[Page, Owner] = {}
        """The pages whose covers the directory has yet to get."""

    def finish(self) -> list[Step]:
        """Returns all the steps."""
        self.end_round()
        return self._steps

    def begin(self, op: Op) -> None:
        """Starts a round of this kind, unless one is under way."""
        if op is not self._op:
            self.end_round()
            self._op = op

    def end_round(self) -> None:
        """Has all writes so far take effect before any later one."""
        if self._outdated:
            self._write_directories()
        if self._op is None:
            return
        for (owner, page), rules in self._news.items():
            concerned = self._concerned_by(owner)
            if concerned not in self._waiting and self._must_wait(concerned, page, rules):
                self._waiting[concerned] = None
        for owner in self._waiting:
            self._wait(owner)
        writes: list[Write] = []
        for (owner, page), rules in self._round.items():
            if page is not owner.lost:
                writes += self._entry_writes(self._op, owner, page, rules)
        if writes:
            self._steps.append(writes)
        for (owner, page), rules in self._news.items():
            if owner.pages or owner.retired.items:
                for each in {owner, self._concerned_by(owner)}:
                    each.recent.add(page, rules)
        self._op = None
        self._round.clear()
        self._news.clear()
        self._waiting.clear()

    def write(self, *writes: Write) -> None:
        """Adds a round of its own."""
        self.end_round()
        if writes:
            self._steps.append(list(writes))

    def wait(self, owner: Owner) -> None:
        """Has later writes wait for the packets that are on their way."""
        self.end_round()
        self._wait(owner)

    def unsettled(self, owner: Owner) -> set[int]:
        """Returns the rules that must not move yet, lest a packet see their writes too early."""
        news = (rules for (its_owner, _), rules in self._news.items() if its_owner is owner)
        return owner.recent.rule_ids().union(rule.id for rules in news for rule in rules)

    def insert(self, owner: Owner, rule: Rule, place: Place) -> None:
        """Puts a new rule in a place that has room for it, and covers it."""
        self.begin(Op.INSERT)
        owner.where[rule.id] = place
        place.rules[rule.id] = rule
        place.page.holder.used += 1
        location = owner, place.page
        self._round[location].append(rule)
        self._news[location].append(rule)

    def modify(self, owner: Owner, rule: Rule) -> None:
        """Gives a rule another action."""
        self.begin(Op.MODIFY)
        for place in owner.places_of(rule.id):
            place.rules[rule.id] = rule
            self._note(owner, rule, place.page)
            self._announce(owner, rule, place)

    def delete(self, owner: Owner, rule: Rule) -> None:
        """Removes a rule for good."""
        self.begin(Op.DELETE)
        for place in owner.places_of(rule.id):
            self._take(owner, rule.id, place)
            self._announce(owner, rule, place)
        del owner.where[rule.id]
        owner.moving.pop(rule.id, None)

    def rerank(self, owner: Owner, rule: Rule, place: Place) -> None:
        """Replaces a rule's entry by one of another rank. The table needs a vacant slot."""
        self.begin(Op.INSERT)
        former = place.rules[rule.id]
        place.rules[rule.id] = rule
        self._note(owner, rule, place.page)
        self._announce(owner, rule, place)
        if place is not owner.home and owner.recent.may_be_overtaken(None, [rule], are_new=False):
            self._waiting[owner] = None
        self.begin(Op.DELETE)
        self._note(owner, former, place.page)

    def start_moves(self, owner: Owner, targets: Mapping[int, Place]) -> None:
        """Writes rules to new places. Those that leave home are deleted there at once."""
        for rule_id, place in targets.items():
            self.start_move(owner, rule_id, place)
        self.finish_moves_from_home(owner, targets)

    def start_move(self, owner: Owner, rule_id: int, place: Place) -> None:
        """Writes a rule to a place on another page, which has room for it and covers it."""
        rule = owner.rule(rule_id)
        if place is owner.home and owner.shortcuts:  # without priorities, the keys could clash
            self.drop_shortcuts(owner, owner.shortcuts_of(rule))
        self.begin(Op.INSERT)
        owner.moving[rule_id] = Move(owner.where[rule_id], self.pool.next_serial())
        owner.where[rule_id] = place
        self._put(owner, rule, place)

    def finish_moves_from_home(self, owner: Owner, rule_ids: Iterable[int]) -> None:
        """These need no grace period: a packet that misses them at home asks their pages later."""
        moves = ((rule_id, owner.moving.get(rule_id)) for rule_id in rule_ids)
        self.finish_moves(owner, [n for n, move in moves if move and move.source is owner.home])

    def finish_moves(self, owner: Owner, rule_ids: Iterable[int]) -> None:
        """Deletes the old entries of rules whose new ones every packet will see."""
        for rule_id in rule_ids:
            self.begin(Op.DELETE)
            self._take(owner, rule_id, owner.moving.pop(rule_id).source)

    def cancel_moves(self, owner: Owner, rule_ids: Iterable[int]) -> None:
        """Deletes the new entries instead, which is safe at any time."""
        for rule_id in rule_ids:
            self.begin(Op.DELETE)
            self._take(owner, rule_id, owner.where[rule_id])
            owner.where[rule_id] = owner.moving.pop(rule_id).source

    def add_shortcut(self, owner: Owner, shortcut: Shortcut) -> None:
        """Writes a shortcut into a free slot at home."""
        self.begin(Op.INSERT)
        owner.shortcuts[shortcut.entry.match] = shortcut
        owner.shortcut_index.add(shortcut.entry.match, shortcut.entry.match)
        owner.table.used += 1
        self._note(owner, shortcut.entry, owner.home.page)

    def drop_shortcuts(self, owner: Owner, shortcuts: Iterable[Shortcut]) -> None:
        """Deletes shortcuts."""
        for shortcut in list(shortcuts):
            self.begin(Op.DELETE)
            del owner.shortcuts[shortcut.entry.match]
            owner.shortcut_index.remove(shortcut.entry.match)
            owner.table.used -= 1
            self._note(owner, shortcut.entry, owner.home.page)
            if shortcut.owns_its_cell:
                owner.cells.freed.items.append(shortcut.entry.cell)

    def open_page(self, owner: Owner, holder: RealTable, route: Route) -> Page:
        """Returns the owner's page on a switch. A new one gets this route, and its permits."""
        if page := owner.pages.get(holder.switch):
            return page
        bits = {each.bit for each in owner.detours()} | {d.bit for d, _ in owner.retired.items}
        bit = min(set(range(MOST_PAGES)) - bits)
        page = Page(holder, Detour(route, self._new_scope(owner, holder), bit))
        owner.pages[holder.switch] = holder.guests[owner.switch] = page
        owner.note_pages_changed()
        if holder.switch != BACKUP:
            # No rule is trusted to a detour that no packet has been seen to take. This also
            # ends the lookups that began while there was no page, and so no record of writes.
            self._steps.append(Grace(owner.switch, frozenset([route]), 1))
            self._steps.append([PermitWrite(Op.INSERT, page.detour)])
        return page

    def retire_page(self, owner: Owner, page: Page, *, is_permitted: bool) -> None:
        """Gives up a page that has no delegation left."""
        self.end_round()
        del owner.pages[page.holder.switch], page.holder.guests[owner.switch]
        if page.holder.switch != BACKUP:
            owner.retired.items.append((page.detour, is_permitted))
        owner.note_pages_changed()

    def reroute(self, owner: Owner, page: Page, route: Route) -> None:
        """Sends a page's packets another way. Both ways must work."""
        owner.retired.items.append((page.detour, True))
        self.end_round()
        page.detour = page.detour._replace(route=route)
        owner.note_pages_changed()
        self._steps.append(Grace(owner.switch, frozenset([route]), 1))
        self.write(PermitWrite(Op.INSERT, page.detour))
        self._write_covers(Op.MODIFY, owner, page, page.written)

    def open_delegation(self, owner: Owner, page: Page, cover: Cover) -> Delegation:
        """Adds an aggregation rule. If it takes a slot, the home table must have one vacant."""
        self.begin(Op.INSERT)
        delegation = Delegation(page, {}, self.pool.next_serial(), cover)
        page.delegations.append(delegation)
        self._count_aggregation_rules(owner, page, 1)
        return delegation

    def set_cover(self, owner: Owner, delegation: Delegation, cover: Cover) -> None:
        """Gives an aggregation rule another cover, which has all of its rules."""
        self.begin(Op.INSERT)
        delegation.cover = cover
        self._count_aggregation_rules(owner, delegation.page, 0)

    def close_delegation(self, owner: Owner, delegation: Delegation) -> None:
        """Deletes an aggregation rule that no rule relies on."""
        self.begin(Op.INSERT)
        delegation.page.delegations.remove(delegation)
        self._count_aggregation_rules(owner, delegation.page, -1)

    def adopt(self, owner: Owner, delegation: Delegation, rules: Iterable[Rule]) -> None:
        """Has a delegation stand for rules of its page. Their former ones must be closed next."""
        for rule in rules:
            delegation.rules[rule.id] = rule
            if owner.where[rule.id].page is delegation.page:
                owner.where[rule.id] = delegation
            else:
                owner.moving[rule.id] = owner.moving[rule.id]._replace(source=delegation)

    def degrade(self, owner: Owner, page: Page, *, has_entries: bool) -> None:
        """Moves the delegations of a page that has lost its permits to the page that drops."""
        self.end_round()
        delegations = page.delegations
        rules = [rule for each in delegations for rule in each.rules.values()]
        for rule_id in [each for each in owner.moving if owner.where[each].page is page]:
            del owner.where[rule_id].rules[rule_id]
            owner.where[rule_id] = owner.moving.pop(rule_id).source
        page.delegations = []
        self._count_aggregation_rules(owner, page, -len(delegations))
        for delegation in delegations:
            delegation.page = owner.lost
        owner.lost.delegations += delegations
        self._count_aggregation_rules(owner, owner.lost, len(delegations))
        page.holder.used -= len(rules)
        self.retire_page(owner, page, is_permitted=False)
        if has_entries and rules:
            self.write(*self._entry_writes(Op.DELETE, owner, page, rules))

    def _put(self, owner: Owner, rule: Rule, place: Place) -> None:
        place.rules[rule.id] = rule
        place.page.holder.used += 1
        self._note(owner, rule, place.page)

    def _take(self, owner: Owner, rule_id: int, place: Place) -> None:
        place.page.holder.used -= 1
        self._note(owner, place.rules.pop(rule_id), place.page)

    def _note(self, owner: Owner, rule: Rule, page: Page) -> None:
        """Adds a write of the round's kind."""
        self._round[owner, page].append(rule)

    def _announce(self, owner: Owner, rule: Rule, place: Place) -> None:
        """Notes a write that changes what packets get."""
        self._news[owner, place.page].append(rule)

    def _entry_writes(self, op: Op, owner: Owner, page: Page, rules: list[Rule]) -> list[Write]:
        return [RuleWrite(op, page.holder.switch, owner.switch, page.detour.scope, rules)]

    def _concerned_by(self, owner: Owner) -> Owner:
        """Returns the owner whose packets can tell that this change writes to an owner's rules."""
        return owner

    def _must_wait(self, owner: Owner, page: Page, rules: list[Rule]) -> bool:
        """Returns whether a packet could see one of these writes, and yet miss an earlier one."""
        policy = self.pool.policy
        can_overlap = policy.has_priorities or policy.has_prefixes
        if page is owner.home.page or not (can_overlap and owner.recent):
            return False
        are_new = self._op is not Op.DELETE
        if are_new and policy.has_priorities:
            rules = [rule for rule in rules if rule.rank < owner.source.ranks.highest]
        return owner.recent.may_be_overtaken(page, rules, are_new=are_new)

    def _wait(self, owner: Owner) -> None:
        self._steps.append(owner.grace())
        owner.recent.release(owner.recent.end)

    def _new_scope(self, owner: Owner, holder: RealTable) -> int:
        """Scopes go round, so that a marker that is still on its way never finds its own reused."""
        guests = (self.pool.owners[name] for name in self.pool.tables)
        taken = {HOME_SCOPE, *(scope for _, scope in holder.unattended)}
        taken.update(detour.scope for detour in owner.detours())
        taken.update(
            d.scope for g in guests for d in g.detours() if d.route.remote == holder.switch
        )
        scope = self.pool.last_scope
        while (scope := (scope + 1) % SCOPES) in taken:
            pass
        self.pool.last_scope = scope
        return scope

    def _count_aggregation_rules(self, owner: Owner, page: Page, added: int) -> None:
        self._outdated[page] = owner
        if page is not owner.lost:
            owner.table.used += added * self.pool.policy.aggregation_slots
            owner.sort_delegations()

    def _write_directories(self) -> None:
        """Those that drop come first, since they may take over. Then those that free slots."""
        pages = self._outdated
        self._outdated = {}
        for page in sorted(
            pages, key=lambda p: (p is not pages[p].lost, len(p.delegations) - len(p.written))
        ):
            self._write_directory(pages[page], page)

    def _write_directory(self, owner: Owner, page: Page) -> None:
        """Makes before it breaks. If slots are short, one wide cover stands in meanwhile."""
        wanted = {each.cover for each in page.delegations}
        coming = wanted - page.written
        going = page.written - wanted
        room = owner.table.vacant if self.pool.policy.aggregation_slots else _MOST_REPLACED
        if min(len(coming), len(going)) > max(1, min(room, _MOST_REPLACED)):
            bridge = {Cover.of_all(going)}
            self._write_covers(Op.INSERT, owner, page, bridge - page.written)
            self._write_covers(Op.DELETE, owner, page, going - bridge)
            coming -= bridge
            going = bridge - wanted
        self._write_covers(Op.INSERT, owner, page, coming)
        self._write_covers(Op.DELETE, owner, page, going)
        page.written = wanted

    def _write_covers(self, op: Op, owner: Owner, page: Page, covers: set[Cover]) -> None:
        if covers:
            entries = [AggregationRule(cover, page.detour) for cover in sorted(covers)]
            self._steps.append([DirectoryWrite(op, owner.switch, entries)])
