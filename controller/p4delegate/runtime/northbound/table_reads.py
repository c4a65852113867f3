"""Answers reads of a delegated table, from the core and from the cells on its switch."""

import time
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager

from finsy.proto import p4r

from p4delegate.model.rule import Action, Rule
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import invalid
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.northbound.choices import Choices
from p4delegate.runtime.northbound.direct_meters import DirectMeters
from p4delegate.runtime.slices import in_slices
from p4delegate.runtime.southbound.cells import CellWatch
from p4delegate.runtime.southbound.network import LiveNetwork, Notes

_NO_NOTES = Notes()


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

    async def read(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        with_counts = wanted.HasField("counter_data") and self._schema.has_counter
        with_age = wanted.HasField("time_since_last_hit")
        if with_age and not self._schema.has_idle_timeout:
            raise invalid(f"{self._schema.alias} has no idle timeout")
        meters = self._meters if wanted.HasField("meter_config") else None
        async with self._settled():
            entities: list[p4r.Entity] = []
            async for rules in in_slices(self._select(wanted)):
                counted = rules if with_counts or with_age else []
                counts = await self._cells.read(self._real, self._woven, counted)
                settings = await meters.read(rules) if meters else {}
                found = p4r.ReadResponse().entities  # they share its memory
                for rule in rules:
                    self._describe(entry := found.add().table_entry, rule)
                    if with_counts:
                        entry.counter_data.CopyFrom(counts.get(rule.cell, p4r.CounterData()))
                    if with_age:
                        entry.time_since_last_hit.elapsed_ns = int(self._cells.idle_s(rule) * 1e9)
                    if rule.cell in settings:
                        entry.meter_config.CopyFrom(settings[rule.cell])
                entities += found
        return entities

    async def serialised(self) -> list[bytes]:
        """Its rules, oldest first, in `ReadResponse`s. The caller holds the switch."""
        parts = []
        async for rules in in_slices(self._network.core.view.rules(*self._place)):
            response = p4r.ReadResponse()
            for rule in rules:
                self._describe(response.entities.add().table_entry, rule)
            parts.append(response.SerializeToString())
        return parts

    async def read_counters(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        found = await self._read_resources(wanted, p4r.TableEntry(counter_data=p4r.CounterData()))
        cells = (p4r.DirectCounterEntry(table_entry=key, data=e.counter_data) for key, e in found)
        return [p4r.Entity(direct_counter_entry=each) for each in cells]

    async def read_meters(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        found = await self._read_resources(wanted, p4r.TableEntry(meter_config=p4r.MeterConfig()))
        return [
            messages.direct_meter(
                key, entry.meter_config if entry.HasField("meter_config") else None
            )
            for key, entry in found
        ]

    async def _read_resources(
        self, wanted: p4r.TableEntry, query: p4r.TableEntry
    ) -> list[tuple[p4r.TableEntry, p4r.TableEntry]]:
        """Keys, with their entries. `query` asks for a direct resource."""
        self._schema.check_extras(query)
        query.MergeFrom(messages.key_alone(wanted))
        entries = [entity.table_entry for entity in await self.read(query)]
        if wanted.match and not entries:
            raise invalid("there is no such entry")
        return [(wanted if wanted.match else messages.key_alone(each), each) for each in entries]

    def action_of(self, rule: Rule) -> p4r.TableAction:
        self.fill_action(entry := p4r.TableEntry(), rule.action)
        return entry.action

    def idle_entries(self, rules: Iterable[Rule]) -> p4r.IdleTimeoutNotification:
        notification = p4r.IdleTimeoutNotification(timestamp=time.time_ns())
        for rule in rules:
            entry = notification.table_entry.add()
            self._describe(entry, rule)
            entry.ClearField("action")
        return notification

    def _select(self, wanted: p4r.TableEntry) -> list[Rule]:
        """A field that is set in a read request is a filter."""
        if wanted.match:
            rule = self._network.core.view.find(*self._place, *self._woven.parse_request(wanted))
            rules = [rule] if rule else []
        else:
            rules = self._network.core.view.rules(*self._place)
        action_id = wanted.action.action.action_id
        return [
            rule
            for rule in rules
            for notes in [self._network.notes.get(rule.id, _NO_NOTES)]
            if wanted.priority in (0, rule.priority * self._schema.needs_priority)
            and action_id in (0, rule.action.id)
            and wanted.metadata in (b"", notes.metadata)
            and wanted.controller_metadata in (0, notes.controller_metadata)
        ]

    def _describe(self, entry: p4r.TableEntry, rule: Rule) -> None:
        self._woven.fill_key(entry, rule.match, rule.priority)
        self._schema.padding.spell_out(entry)
        self.fill_action(entry, rule.action)
        if notes := self._network.notes.get(rule.id):
            entry.metadata = notes.metadata
            entry.controller_metadata = notes.controller_metadata
            entry.idle_timeout_ns = notes.idle_timeout_ns

    def fill_action(self, entry: p4r.TableEntry, action: Action) -> None:
        """Gives an entry a rule's action, as its application wrote it."""
        if self._choices:
            entry.action.CopyFrom(self._choices.actions[action.arguments[0]])
        else:
            self._schema.fill_action(entry, action)

    @property
    def _cells(self) -> CellWatch:
        return self._network.cells.of(*self._place)

    def _settled(self) -> AbstractAsyncContextManager[None]:
        return self._network.writer.settled(self._real.name, table=self._woven.key)
