"""Turns what the switches and the controller have given into the proof's plain form."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from finsy.proto import p4r

from p4delegate.model.rule import DEFAULT_ACTION
from p4delegate.p4runtime.messages import canonical
from p4delegate.p4runtime.notation import format_action
from p4delegate.pipeline.answers import Answers
from p4delegate.pipeline.guards import permits_for
from p4delegate.pipeline.tags import priority_in
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.verify.reading import Reading
from p4delegate.verify.tables import Aggregation, Entry, Lookup, Page, Wanted

Port = tuple[str, int]
_PORTS = 512
_NOTHING = "nothing"
_NONSENSE = -1
"""Stands for the action of an entry whose answer a packet could not use."""


class Network:
    """The real switches, as they have been read."""

    def __init__(self, readings: Mapping[str, Reading], peers: Mapping[Port, Port]) -> None:
        self._readings = readings
        self._peers = peers
        self._trusted = {
            (name, port) for name, reading in readings.items() for port in reading.trusted_ports
        }
        self._by_scope: dict[tuple[str, str], Mapping[int, list[Entry]]] = {}

    def lookup(self, owner: str, table: WovenTable, wanted: Sequence[p4r.TableEntry]) -> Lookup:
        """`wanted` has the application's default entry, and its rules with the oldest first."""
        words = _Words(table, self._read(owner, table, table.fallback.id))
        rules = [
            Wanted(*table.parse_key(entry), words.of(entry.action))
            for entry in wanted
            if not entry.is_default_action
        ]
        rules.sort(key=lambda rule: -rule.priority)
        written = self._read(owner, table, table.directory.id)
        directory = [self._aggregation(owner, table, entry) for entry in written]
        directory.sort(key=lambda each: -each.priority)
        home = owner, 0
        pages = dict.fromkeys([home, *(each.page for each in directory if each.page)])
        return Lookup(
            rules,
            words.of_default(wanted),
            words.of_default(self._read(owner, table, table.fallback.id)),
            home,
            {page: self._entries(page, table) for page in pages},
            directory,
            functools.cache(words.of_answer),
            has_priorities=table.real.needs_priority,
            counts_rules=table.counts_rules,
            is_open=self._readings[owner].is_open,
        )

    def _read(self, switch: str, table: WovenTable, table_id: int) -> list[p4r.TableEntry]:
        return self._readings[switch].entries[table.key][table_id]

    def _entries(self, page: Page, table: WovenTable) -> list[Entry]:
        switch, scope = page
        if (switch, table.key) not in self._by_scope:
            its_own = self._readings[switch].program.by_key[table.key]
            entries = self._read(switch, table, its_own.real.id)
            self._by_scope[switch, table.key] = _entries_by_scope(its_own, entries)
        return self._by_scope[switch, table.key].get(scope, [])

    def _aggregation(self, owner: str, table: WovenTable, entry: p4r.TableEntry) -> Aggregation:
        match, priority = table.directory.parse_key(entry)
        key, asked, rank = table.directory.layout
        _, low, high = next(iter(match.ranges), (rank, 0, rank.full_mask))
        scope, bit, hops, route = table.directory.parse_action(entry).arguments
        ports = [route // _PORTS**hop % _PORTS for hop in range(hops)]
        page = self._page_behind(owner, table, ports, scope) if ports and scope else None
        return Aggregation(key.of(match), priority, asked.of(match), low, high + 1, bit, page, hops)

    def _page_behind(
        self, owner: str, table: WovenTable, ports: Sequence[int], scope: int
    ) -> Page | None:
        """Returns None unless a marked packet would get there, be answered, and be taken back."""
        switch = owner
        way_back: list[int] = []
        for port in ports:
            peer = self._peers.get((switch, port))
            if peer is None or not self._trusted >= {peer, (switch, port)}:
                return None
            switch = peer[0]
            way_back.insert(0, peer[1])
        awaited, guest = permits_for(table.number, scope, ports[0], way_back)
        remote = self._readings[switch]
        is_permitted = awaited in self._readings[owner].permits and guest in remote.permits
        return (switch, scope) if is_permitted and table.key in remote.entries else None


def _entries_by_scope(
    table: WovenTable, entries: Iterable[p4r.TableEntry]
) -> Mapping[int, list[Entry]]:
    answers = Answers(table.visible)
    cell_mask = answers.cell.full_mask
    action_mask = (1 << answers.cell.shift) - 1
    at_home = table.answer_id(is_at_home=True)
    for_guests = table.answer_id(is_at_home=False)
    shifts_prefixes = table.visible.padding.shifts_prefixes
    by_scope = defaultdict[int, list[Entry]](list)
    for entry in entries:
        match, scope = table.parse_real_key(entry)
        written = table.visible.padding.written(match) if shifts_prefixes else match
        call = entry.action.action
        answer = int.from_bytes(call.params[0].value, "big") if call.params else 0
        is_usable = call.action_id == (for_guests if scope else at_home)
        parsed = Entry(
            match,
            entry.priority or written.mask.bit_count() + 1,
            answer >> answers.rank.shift,
            answer >> answers.cell.shift & cell_mask,
            answer & action_mask if is_usable else _NONSENSE,
            priority_in(entry.metadata),
        )
        by_scope[scope].append(parsed)
    return by_scope


class _Words:
    """Puts the actions of one switch's table into words, which are equal if the actions are."""

    def __init__(self, table: WovenTable, fallback: Iterable[p4r.TableEntry]) -> None:
        self._table = table
        self._answers = Answers(table.visible)
        self._choices = {
            table.fallback.parse_key(each)[0].value: each.action for each in fallback if each.match
        }
        self._of_serialised = functools.cache(self._format)

    def of(self, action: p4r.TableAction) -> str:
        return self._of_serialised(action.SerializeToString())

    def of_default(self, entries: Iterable[p4r.TableEntry]) -> str:
        return next((self.of(each.action) for each in entries if each.is_default_action), _NOTHING)

    def of_answer(self, number: int) -> str | None:
        unpacked = None if number == _NONSENSE else self._answers.unpack(number)
        if unpacked is None:
            return "an answer that makes no sense"
        action = unpacked[0]
        if action == DEFAULT_ACTION:
            return None
        if self._table.visible.profile_id:
            chosen = self._choices.get(action.arguments[0])
            return _NOTHING if chosen is None else self.of(chosen)
        self._table.visible.fill_action(meant := p4r.TableEntry(), action)
        return self.of(meant.action)

    def _format(self, action: bytes) -> str:
        return format_action(self._table.visible, canonical(p4r.TableAction.FromString(action)))
