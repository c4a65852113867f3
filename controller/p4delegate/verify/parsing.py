"""Turns what the switches and the controller have given into the proof's plain form."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.errors import RunError
from p4delegate.model.match import Field
from p4delegate.model.rule import DEFAULT_ACTION
from p4delegate.model.sharing import CLASS
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.messages import canonical
from p4delegate.p4runtime.notation import format_action
from p4delegate.pipeline.answers import Answers
from p4delegate.pipeline.guards import permits_for
from p4delegate.pipeline.tags import priority_in
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.verify.held import HeldRule
from p4delegate.verify.members import Member
from p4delegate.verify.reading import Reading
from p4delegate.verify.tables import NONSENSE, Aggregation, Entry, Lookup, Page, Wanted

Port = tuple[str, int]
_PORTS = 512
_BYTES_A_REPORT = 1 << 19  # of entries; they take a tenth of a second to parse
_NOTHING = "nothing"


class Network:
    """The real switches, as they have been read."""

    def __init__(
        self,
        readings: Mapping[str, Reading],
        peers: Mapping[Port, Port],
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> None:
        """Parses all entries, and tells `on_progress` the share of them that is done."""
        self._readings = readings
        self._peers = peers
        self._trusted = {
            (name, port) for name, reading in readings.items() for port in reading.trusted_ports
        }
        meter = _Meter(readings.values(), on_progress)
        self._by_scope: dict[tuple[str, str], Mapping[int, list[Entry]]] = {}
        for name, reading in readings.items():
            for key, table in reading.program.by_key.items():
                entries = meter.entries_in(reading.responses[key])
                try:
                    self._by_scope[name, key] = _entries_by_scope(table, entries)
                except DecodeError as error:
                    raise RunError(f"{name}: cannot read the switch: {error}") from None

    def lookup(
        self, owner: str, table: WovenTable, held: Iterable[HeldRule], default: p4r.TableEntry
    ) -> Lookup:
        """`held` has the application's rules, the oldest first, and `default` its default entry."""
        reading = self._readings[owner]
        helpers = reading.helpers
        words = _Words(table, helpers[table.fallback.id])
        rules = [
            Wanted(match, priority, words.of_serialised(action)) for match, priority, action in held
        ]
        rules.sort(key=attrgetter("priority"), reverse=True)
        written = helpers[table.directory.id]
        directory = [self._aggregation(owner, table, entry) for entry in written]
        directory.sort(key=lambda each: -each.priority)
        member = Member(table, reading) if table.classes else None
        if member:
            directory = member.aggregations_met(directory)
        home = owner, 0
        places = dict.fromkeys([home, *(each.page for each in directory if each.page)])
        pages = {page: self._by_scope[page[0], table.key].get(page[1], []) for page in places}
        if member:
            pages = {page: member.entries_met(entries) for page, entries in pages.items()}

        def action_of(number: int) -> str | None:
            return words.of_answer(member.meaning_of(number) if member else number)

        return Lookup(
            rules,
            words.of_default([default]),
            words.of_default(helpers[table.fallback.id]),
            home,
            pages,
            directory,
            functools.cache(action_of),
            has_priorities=table.real.needs_priority,
            counts_rules=table.counts_rules,
            is_open=reading.is_open,
            is_shared=member is not None,
        )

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
        if not is_permitted or table.key not in remote.responses:
            return None
        return switch, 0 if table.classes else scope


class _Meter:
    """Splits the switches' answers into entries, and reports how far it has come."""

    def __init__(self, readings: Iterable[Reading], on_progress: Callable[[float], None]) -> None:
        tables = (responses for each in readings for responses in each.responses.values())
        self._all_bytes = sum(len(response) for responses in tables for response in responses)
        self._on_progress = on_progress
        self._bytes = 0
        self._next_report = 0

    def entries_in(self, responses: Iterable[bytes]) -> Iterator[p4r.TableEntry]:
        """Parses one entry at a time, since a whole answer would take ten times its size."""
        for response in responses:
            for entry in wire.entries_in(response):
                self._bytes += len(entry)
                if self._bytes > self._next_report:
                    self._next_report += _BYTES_A_REPORT
                    self._on_progress(self._bytes / self._all_bytes)
                yield p4r.TableEntry.FromString(entry)


def _entries_by_scope(
    table: WovenTable, entries: Iterable[p4r.TableEntry]
) -> Mapping[int, list[Entry]]:
    answers = Answers(table.stored)
    cell_mask = answers.cell.full_mask
    action = answers.arguments[CLASS][0] if table.classes else Field("", answers.cell.shift, 0)
    action_mask = action.full_mask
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
            answer >> action.shift & action_mask if is_usable else NONSENSE,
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
        self.of_serialised = functools.cache(self._format)

    def of(self, action: p4r.TableAction) -> str:
        return self.of_serialised(action.SerializeToString())

    def of_default(self, entries: Iterable[p4r.TableEntry]) -> str:
        return next((self.of(each.action) for each in entries if each.is_default_action), _NOTHING)

    def of_answer(self, number: int) -> str | None:
        unpacked = None if number == NONSENSE else self._answers.unpack(number)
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
