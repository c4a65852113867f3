"""Answers reads of a delegated table, from the core and from the cells on its switch.

An entry is joined from serialised parts, a slice of rules at a time, and the answer stays
serialised until it is sent. Parsed, it would take twenty times the memory.
"""

import functools
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from itertools import chain

from finsy.proto import p4r

from p4delegate.model.rule import Action, Rule
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.status import invalid
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.northbound.choices import Choices
from p4delegate.runtime.northbound.direct_meters import DirectMeters
from p4delegate.runtime.slices import in_slices
from p4delegate.runtime.southbound.cells import CellWatch
from p4delegate.runtime.southbound.network import LiveNetwork, Notes

_NO_NOTES = Notes()
_NO_COUNTS = p4r.CounterData()
_SLICE = 4096  # rules take under 10 ms; with fewer, the pauses would take as long as the work
_CACHE_SIZE = 4096  # a large table has far fewer actions than rules
_LENGTH_DELIMITED = 2  # protobuf's wire type for a message within a message

_Path = tuple[int, ...]
"""The numbers of the fields that lead into a message, the outermost first."""
_ANSWERS = p4r.ReadResponse.ENTITIES_FIELD_NUMBER
_TO_AN_ENTRY = _ANSWERS, p4r.Entity.TABLE_ENTRY_FIELD_NUMBER
_TO_A_COUNTER = _ANSWERS, p4r.Entity.DIRECT_COUNTER_ENTRY_FIELD_NUMBER
_TO_A_METER = _ANSWERS, p4r.Entity.DIRECT_METER_ENTRY_FIELD_NUMBER


class TableReads:
    """Turns one switch's rules in one table back into the entries that its application wrote."""

    def __init__(
        self,
        network: LiveNetwork,
        switch: str,
        woven: WovenTable,
        choices: Choices | None,
        meters: DirectMeters | None,
    ) -> None:
        self._network = network
        self._real = network.switches[switch]
        self._woven = woven
        self._schema = woven.visible
        self._place = woven.key, switch
        self._choices = choices
        self._meters = meters
        self._encoder = encoder_for(woven)
        # A choice's number may stand for another action later, so it is not cached.
        self._action_field = functools.lru_cache(0 if choices else _CACHE_SIZE)(self._encode_action)

    async def read(self, wanted: p4r.TableEntry) -> Iterable[p4r.Entity]:
        """Returns the entries that a request selects, with the extras that it asks for."""
        with_counts = wanted.HasField("counter_data") and self._schema.has_counter
        with_age = wanted.HasField("time_since_last_hit")
        if with_age and not self._schema.has_idle_timeout:
            raise invalid(f"{self._schema.alias} has no idle timeout")
        responses = []
        async with self._network.writer.settled(self._real.name, table=self._woven.key):
            async for rules in self._select(wanted):
                columns: list[Iterable[bytes]] = [map(self._key, rules)]
                columns.append(map(self._action_and_notes, rules))
                if with_counts or with_age:  # the reading also tells when a rule was last hit
                    counts = await self._counts(rules, p4r.TableEntry.COUNTER_DATA_FIELD_NUMBER)
                    columns += [counts] * with_counts
                if with_age:
                    columns.append(map(self._age, rules))
                if wanted.HasField("meter_config"):
                    number = p4r.TableEntry.METER_CONFIG_FIELD_NUMBER
                    columns.append(await self._settings(rules, number))
                responses.append(_response(_TO_AN_ENTRY, columns))
        return _entities_in(responses)

    async def read_counters(self, wanted: p4r.TableEntry) -> Iterable[p4r.Entity]:
        """Returns the direct counter of one entry, or those of all."""
        self._schema.check_extras(p4r.TableEntry(counter_data=p4r.CounterData()))
        responses = []
        async with self._network.writer.settled(self._real.name, table=self._woven.key):
            async for rules in self._select_by_key(wanted):
                keys = self._keys(rules, wanted, p4r.DirectCounterEntry.TABLE_ENTRY_FIELD_NUMBER)
                counts = await self._counts(rules, p4r.DirectCounterEntry.DATA_FIELD_NUMBER)
                responses.append(_response(_TO_A_COUNTER, [keys, counts]))
        return _entities_in(responses)

    async def read_meters(self, wanted: p4r.TableEntry) -> Iterable[p4r.Entity]:
        """Returns the direct meter of one entry, or those of all."""
        self._schema.check_extras(p4r.TableEntry(meter_config=p4r.MeterConfig()))
        wanted = messages.key_alone(wanted)
        responses = []
        async with self._network.writer.settled(self._real.name, table=self._woven.key):
            async for rules in self._select_by_key(wanted):
                keys = self._keys(rules, wanted, p4r.DirectMeterEntry.TABLE_ENTRY_FIELD_NUMBER)
                settings = await self._settings(rules, p4r.DirectMeterEntry.CONFIG_FIELD_NUMBER)
                responses.append(_response(_TO_A_METER, [keys, settings]))
        return _entities_in(responses)

    def entry_of(self, rule: Rule) -> p4r.TableEntry:
        """Returns a rule as its application wrote it."""
        return p4r.TableEntry.FromString(self._key(rule) + self._action_and_notes(rule))

    def action_of(self, rule: Rule) -> p4r.TableAction:
        """Returns a rule's action, as its application wrote it."""
        return p4r.TableEntry.FromString(self._action_field(rule.action)).action

    def idle_entries(self, rules: Iterable[Rule]) -> p4r.IdleTimeoutNotification:
        """Returns the message that tells an application that these rules have timed out."""
        entries = [*map(self.entry_of, rules)]
        for entry in entries:
            entry.ClearField("action")
        return p4r.IdleTimeoutNotification(table_entry=entries, timestamp=time.time_ns())

    def fill_action(self, entry: p4r.TableEntry, action: Action) -> None:
        """Gives an entry a rule's action, as its application wrote it."""
        if self._choices:
            entry.action.CopyFrom(self._choices.actions[action.arguments[0]])
        else:
            self._schema.fill_action(entry, action)

    async def _select(self, wanted: p4r.TableEntry) -> AsyncIterator[list[Rule]]:
        """Yields slices of rules, none of them empty. A field that a request sets is a filter."""
        view = self._network.core.view
        if wanted.match:
            rule = view.find(*self._place, *self._woven.parse_request(wanted))
            candidates = [rule] if rule else []
        else:
            candidates = view.rules(*self._place)
        async for rules in in_slices(candidates, _SLICE):
            if priority := wanted.priority:
                rules = [r for r in rules if r.priority * self._schema.needs_priority == priority]
            if action_id := wanted.action.action.action_id:
                rules = [r for r in rules if r.action.id == action_id]
            if metadata := wanted.metadata:
                rules = [r for r in rules if self._notes(r).metadata == metadata]
            if number := wanted.controller_metadata:
                rules = [r for r in rules if self._notes(r).controller_metadata == number]
            if rules:
                yield rules

    async def _select_by_key(self, wanted: p4r.TableEntry) -> AsyncIterator[list[Rule]]:
        """Does the same for a direct resource, whose entry must exist if the request names one."""
        is_missing = bool(wanted.match)
        async for rules in self._select(messages.key_alone(wanted)):
            is_missing = False
            yield rules
        if is_missing:
            raise invalid("there is no such entry")

    def _key(self, rule: Rule) -> bytes:
        """Returns the table's id, the match and the priority, as BMv2 would read them back."""
        if self._schema.padding.has_ranges:
            entry = p4r.TableEntry()
            self._woven.fill_key(entry, rule.match, rule.priority)
            self._schema.padding.spell_out(entry)
            return entry.SerializeToString()
        key = self._encoder.visible_key(rule.match)
        if self._schema.needs_priority:
            return key + wire.PRIORITY + wire.varint(rule.priority)
        return key

    def _keys(self, rules: Sequence[Rule], wanted: p4r.TableEntry, number: int) -> Iterator[bytes]:
        """Returns the rules' keys as fields. A request for one gets its own words back."""
        keys = [wanted.SerializeToString()] if wanted.match else map(self._key, rules)
        return _as_fields((number,), keys)

    def _action_and_notes(self, rule: Rule) -> bytes:
        action = self._action_field(rule.action)
        if notes := self._network.notes.get(rule.id):
            return action + p4r.TableEntry(**notes._asdict()).SerializeToString()
        return action

    def _encode_action(self, action: Action) -> bytes:
        entry = p4r.TableEntry()
        self.fill_action(entry, action)
        return entry.SerializeToString()

    def _notes(self, rule: Rule) -> Notes:
        return self._network.notes.get(rule.id, _NO_NOTES)

    def _age(self, rule: Rule) -> bytes:
        age = p4r.TableEntry.IdleTimeout(elapsed_ns=int(self._cells.idle_s(rule) * 1e9))
        return p4r.TableEntry(time_since_last_hit=age).SerializeToString()

    async def _counts(self, rules: Sequence[Rule], number: int) -> Iterator[bytes]:
        """Returns each rule's counts, as the field that has this number."""
        by_cell = await self._cells.read(self._real, self._woven, rules)
        counts = (by_cell.get(rule.cell, _NO_COUNTS).SerializeToString() for rule in rules)
        return _as_fields((number,), counts)

    async def _settings(self, rules: Sequence[Rule], number: int) -> Iterator[bytes]:
        """Does the same for the meters' settings. A meter that has none gets no field."""
        by_cell = await self._meters.read(rules) if self._meters else {}
        settings = (config.SerializeToString() for config in by_cell.values())
        fields = dict(zip(by_cell, _as_fields((number,), settings), strict=True))
        return (fields.get(rule.cell, b"") for rule in rules)

    @property
    def _cells(self) -> CellWatch:
        return self._network.cells.of(*self._place)


def _response(path: _Path, columns: Sequence[Iterable[bytes]]) -> bytes:
    """Returns a `ReadResponse`. Each column has a part of each of its entities."""
    return b"".join(_as_fields(path, map(b"".join, zip(*columns, strict=True))))


def _entities_in(responses: Iterable[bytes]) -> Iterator[p4r.Entity]:
    return chain.from_iterable(p4r.ReadResponse.FromString(each).entities for each in responses)


def _as_fields(path: _Path, serialised: Iterable[bytes]) -> Iterator[bytes]:
    """Yields each message as it stands at the end of a path."""
    return (_opening(path, len(message)) + message for message in serialised)


@functools.lru_cache(_CACHE_SIZE)
def _opening(path: _Path, size: int) -> bytes:
    """Returns the tags and lengths that come before a message of this size."""
    opening = b""
    for number in reversed(path):
        tag = wire.varint(number << 3 | _LENGTH_DELIMITED)
        opening = tag + wire.varint(len(opening) + size) + opening
    return opening
