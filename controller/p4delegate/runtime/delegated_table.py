"""The large table that an application sees on one switch."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.core.change import Change
from p4delegate.core.core import Core
from p4delegate.core.placement import PlacedRule
from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.runtime.journal import Journal
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.packet_ins import RecentPacketIns
from p4delegate.runtime.writer import Writer

_Update = p4r.Update


class _Request(NamedTuple):
    kind: int
    match: Match
    priority: int
    action: Action | None
    entry: p4r.TableEntry


class DelegatedTable:
    def __init__(
        self,
        switch: str,
        schema: TableSchema,
        core: Core,
        writer: Writer,
        ledger: Ledger,
        journal: Journal,
    ) -> None:
        self.packet_ins: RecentPacketIns | None = None
        """Set if rules are to be grouped by the packet-ins that they answer."""
        self._name = switch
        self._switch = core.placement.switches[switch]
        self._schema = schema
        self._core = core
        self._writer = writer
        self._ledger = ledger
        self._journal = journal

    async def write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        requests = [self._parse(update) for update in updates]

        def edit(change: Change) -> list[PlacedRule | P4Error]:
            return [r if isinstance(r, P4Error) else self._edit(change, r) for r in requests]

        def accepted(outcomes: list[PlacedRule | P4Error]) -> list[tuple[_Request, PlacedRule]]:
            pairs = zip(requests, outcomes, strict=True)
            return [
                (r, o) for r, o in pairs if isinstance(r, _Request) and isinstance(o, PlacedRule)
            ]

        def commit(outcomes: list[PlacedRule | P4Error]) -> None:
            self._commit(accepted(outcomes))

        try:
            outcomes = await self._writer.apply(self._name, edit, commit)
            for request, rule in accepted(outcomes):
                if request.kind == _Update.MODIFY and request.entry.HasField("counter_data"):
                    await self._set_counts(rule, request.entry.counter_data)
        except P4Error as error:
            return [request if isinstance(request, P4Error) else error for request in requests]
        results = [outcome if isinstance(outcome, P4Error) else None for outcome in outcomes]
        for asked, result in zip(requests, results, strict=True):
            if result and result.code is Code.RESOURCE_EXHAUSTED and isinstance(asked, _Request):
                self._writer.history.note_refusal(self._name, asked.match, asked.priority)
        return results

    async def clear(self) -> None:
        def edit(change: Change) -> list[PlacedRule]:
            rules = list(self._switch.rules.values())
            for rule in rules:
                change.remove(rule)
            return rules

        def commit(rules: list[PlacedRule]) -> None:
            with self._journal.transaction():
                self._journal.delete_rules(rule.rule.id for rule in rules)
            for rule in rules:
                self._ledger.accounts.pop(rule.rule.id, None)

        await self._writer.apply(self._name, edit, commit)

    async def before_default_changes(self) -> None:
        """The default action is the lowest rule of all, so earlier writes must not be overtaken."""
        await self._writer.apply(self._name, lambda change: change.drain(self._switch))

    async def read(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        with_counts = wanted.HasField("counter_data") and self._schema.has_counter
        with_age = wanted.HasField("time_since_last_hit")
        async with self._writer.settled(self._name):
            rules = self._select(wanted)
            if with_counts or with_age:
                await self._writer.read_counters(rule.entry for rule in rules)
            entities = [p4r.Entity() for _ in rules]
            for rule, entity in zip(rules, entities, strict=True):
                self._describe(entity.table_entry, rule, with_counts=with_counts, with_age=with_age)
        return entities

    def entries(self) -> list[p4r.TableEntry]:
        """Oldest first. The caller holds the switch."""
        rules = self._select(p4r.TableEntry())
        entries = [p4r.TableEntry() for _ in rules]
        for rule, entry in zip(rules, entries, strict=True):
            self._describe(entry, rule)
        return entries

    async def read_counters(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        query = p4r.TableEntry(match=wanted.match, priority=wanted.priority)
        query.counter_data.SetInParent()
        entities = await self.read(query)
        if wanted.match and not entities:
            raise invalid("there is no such entry")
        counters = []
        for entry in (entity.table_entry for entity in entities):
            key = p4r.TableEntry(
                table_id=entry.table_id, match=entry.match, priority=entry.priority
            )
            counters.append(p4r.DirectCounterEntry(table_entry=key, data=entry.counter_data))
        return [p4r.Entity(direct_counter_entry=counter) for counter in counters]

    async def write_counter(self, kind: int, counter: p4r.DirectCounterEntry) -> None:
        if kind != _Update.MODIFY:
            raise invalid("a counter can only be modified")
        self._schema.check_extras(p4r.TableEntry(counter_data=counter.data))
        rule = self._switch.rules.get(self._schema.parse_key(counter.table_entry))
        if rule is None:
            raise invalid("there is no such entry")
        await self._set_counts(rule, counter.data)

    def idle_entries(self, rules: Iterable[PlacedRule]) -> p4r.IdleTimeoutNotification:
        notification = p4r.IdleTimeoutNotification(timestamp=time.time_ns())
        for rule in rules:
            entry = notification.table_entry.add()
            self._describe(entry, rule)
            entry.ClearField("action")
        return notification

    def _parse(self, update: p4r.Update) -> _Request | P4Error:
        entry = update.entity.table_entry
        try:
            if update.type not in (_Update.INSERT, _Update.MODIFY, _Update.DELETE):
                raise invalid("the update has no type")
            match, priority = self._schema.parse_key(entry)
            if update.type == _Update.DELETE:
                return _Request(update.type, match, priority, None, entry)
            self._schema.check_extras(entry)
            keeps_action = update.type == _Update.MODIFY and not entry.HasField("action")
            action = None if keeps_action else self._schema.parse_action(entry)
            return _Request(update.type, match, priority, action, entry)
        except P4Error as error:
            return error

    def _edit(self, change: Change, request: _Request) -> PlacedRule | P4Error:
        kind, match, priority, action, _ = request
        rule = self._core.find(self._name, match, priority)
        if kind == _Update.INSERT and action:
            if rule:
                return P4Error(Code.ALREADY_EXISTS, "the entry exists; use MODIFY")
            group = self.packet_ins.port_for(match) if self.packet_ins else None
            rule = self._core.insert(change, self._name, match, priority, action, group)
            return rule or P4Error(Code.RESOURCE_EXHAUSTED, "no table within reach has room")
        if rule is None:
            return P4Error(Code.NOT_FOUND, "there is no such entry")
        if kind == _Update.DELETE:
            change.remove(rule)
        elif action:
            change.modify(rule, action)
        return rule

    def _commit(self, accepted: list[tuple[_Request, PlacedRule]]) -> None:
        """Journals the batch, and keeps what the switches never get to see of its entries."""
        present, gone = [], []
        for request, rule in accepted:
            if not rule.is_installed:
                gone.append(rule.rule.id)
            elif request.action:
                present.append((rule.rule.id, self._name, request.entry.SerializeToString()))
            else:
                entry = p4r.TableEntry.FromString(request.entry.SerializeToString())
                self._schema.fill_action(entry, rule.rule.action)
                present.append((rule.rule.id, self._name, entry.SerializeToString()))
        if accepted:
            with self._journal.transaction():
                self._journal.put_rules(present)
                self._journal.delete_rules(gone)
        for request, rule in accepted:
            account, entry = self._ledger.account(rule.rule.id), request.entry
            account.take_extras(entry)
            if request.kind == _Update.INSERT and entry.HasField("counter_data"):
                account.packets += entry.counter_data.packet_count
                account.bytes += entry.counter_data.byte_count
        for rule_id in gone:
            self._ledger.accounts.pop(rule_id, None)

    async def _set_counts(self, placed: PlacedRule, counts: p4r.CounterData) -> None:
        async with self._writer.settled(self._name):
            if rule := self._core.placement.rules.get(placed.rule.id):
                await self._writer.read_counters([rule.entry])
                account = self._ledger.account(rule.rule.id)
                account.packets, account.bytes = counts.packet_count, counts.byte_count

    def _select(self, wanted: p4r.TableEntry) -> list[PlacedRule]:
        """A field that is set in a read request is a filter."""
        if wanted.match:
            rule = self._switch.rules.get(self._schema.parse_key(wanted))
            rules = [rule] if rule else []
        else:
            rules = sorted(self._switch.rules.values(), key=lambda rule: rule.rule.id)
        action_id = wanted.action.action.action_id
        return [
            rule
            for rule in rules
            for account in [self._ledger.account(rule.rule.id)]
            if wanted.priority in (0, rule.rule.priority)
            and action_id in (0, rule.rule.action.id)
            and wanted.metadata in (b"", account.metadata)
            and wanted.controller_metadata in (0, account.controller_metadata)
        ]

    def _describe(
        self,
        entry: p4r.TableEntry,
        rule: PlacedRule,
        *,
        with_counts: bool = False,
        with_age: bool = False,
    ) -> None:
        account = self._ledger.account(rule.rule.id)
        self._schema.fill_key(entry, rule.match, rule.rule.priority)
        self._schema.fill_action(entry, rule.rule.action)
        entry.metadata, entry.controller_metadata = account.metadata, account.controller_metadata
        entry.idle_timeout_ns = account.idle_timeout_ns
        if with_counts:
            entry.counter_data.packet_count = account.packets
            entry.counter_data.byte_count = account.bytes
        if with_age:
            entry.time_since_last_hit.elapsed_ns = int((time.monotonic() - account.last_hit) * 1e9)
