"""The large table that an application sees on one switch."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from itertools import groupby

from finsy.proto import p4r

from p4delegate.core.events import Outcome, Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import Op, RuleEntry
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import has_extras, has_notes
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.northbound.choices import Choices
from p4delegate.runtime.northbound.direct_meters import DirectMeters
from p4delegate.runtime.northbound.packet_ins import RecentPacketIns
from p4delegate.runtime.persistence.entities import stored_rules
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.slices import for_a_turn, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.refusals import RejectionError

_OPS: dict[int, Op] = {
    messages.INSERT: Op.INSERT,
    messages.MODIFY: Op.MODIFY,
    messages.DELETE: Op.DELETE,
}
_REFUSALS = {
    Refusal.EXISTS: (Code.ALREADY_EXISTS, "the entry exists; use MODIFY"),
    Refusal.MISSING: (Code.NOT_FOUND, "there is no such entry"),
    Refusal.NO_ROOM: (Code.RESOURCE_EXHAUSTED, "no table within reach has room that it can use"),
    Refusal.NO_AGGREGATION_RULE: (
        Code.RESOURCE_EXHAUSTED,
        "other switches have room, but the table or its directory is full of aggregation rules",
    ),
    Refusal.NO_DETOUR: (
        Code.RESOURCE_EXHAUSTED,
        "other switches have room, but the detour limit, max_detours, allows no further detour",
    ),
}
_Accepted = list[tuple[Op, p4r.TableEntry, Rule]]
Request = tuple[int, p4r.TableEntry]
"""An update's type, and its entry."""
OnRefusal = Callable[[str, str, Match, int, str], None]
"""Is told the table, the switch and the key of a rule that fitted nowhere."""


class VirtualTable:
    def __init__(
        self,
        network: LiveNetwork,
        journal: Journal,
        switch: str,
        woven: WovenTable,
        on_refusal: OnRefusal,
    ) -> None:
        self.switch, self.woven, self.schema = switch, woven, woven.visible
        self.core, self.writer, self.counters = network.core, network.writer, network.counters
        self.journal, self.on_refusal = journal, on_refusal
        self.packet_ins: RecentPacketIns | None = None
        """Set if rules are to be grouped by the packet-ins that they answer."""
        self._place = woven.key, switch
        self._choices = Choices(network, switch, woven) if woven.visible.profile_id else None
        self.meters = DirectMeters(network, journal, switch, woven) if woven.meters else None
        if self._choices:
            for rule_id, _, entry in stored_rules(journal, switch):
                if entry.table_id == woven.visible.id:
                    self._choices.use(rule_id, entry.action)

    async def write(self, requests: Sequence[Request]) -> list[P4Error | None]:
        """A very long batch goes in parts, so that it holds up no other switch's writes."""
        return [each async for some in in_slices(requests) for each in await self._offer(some)]

    async def _offer(self, requests: Sequence[Request]) -> list[P4Error | None]:
        parsed = [self._parse(*request) for request in requests]
        if self._choices is None:
            return await self._write(requests, parsed)
        choosing = {n: u.action for n, u in enumerate(parsed) if isinstance(u, Update) and u.action}
        try:
            errors = await self._choices.offer(requests[n][1].action for n in choosing)
            unusable = {n: errors.get(action.arguments[0]) for n, action in choosing.items()}
            results: list[P4Error | None] = []
            for error, group in groupby(range(len(requests)), unusable.get):
                run = list(group)
                if error:
                    results += [self._first_error(parsed[n], error) for n in run]
                else:
                    results += await self._write(
                        [requests[n] for n in run], [parsed[n] for n in run]
                    )
            return results
        except P4Error as error:
            return [error] * len(requests)
        finally:
            await self._choices.settle()

    def _first_error(self, update: Update | P4Error, of_its_action: P4Error) -> P4Error:
        """A switch checks a valid action's use only after the key."""
        if isinstance(update, Update) and of_its_action.code is not Code.INVALID_ARGUMENT:
            exists = self.core.view.find(*self._place, update.match, update.priority) is not None
            if exists == (update.op is Op.INSERT):
                return P4Error(*_REFUSALS[Refusal.EXISTS if exists else Refusal.MISSING])
        return of_its_action

    async def _write(
        self, requests: Sequence[Request], parsed: list[Update | P4Error]
    ) -> list[P4Error | None]:
        """An update that changes a meter goes by itself."""
        results: list[P4Error | None] = []

        async def write_up_to(end: int) -> list[P4Error | None]:
            return await self._write_rules(requests[len(results) : end], parsed[len(results) : end])

        async def write_one() -> P4Error | None:
            return (await write_up_to(len(results) + 1))[0]

        for n, update in enumerate(parsed if self.meters else ()):
            entry = requests[n][1]
            if (
                self.meters
                and isinstance(update, Update)
                and self.meters.are_changed_by(update, entry)
            ):
                results += await write_up_to(n)
                try:
                    results.append(await self.meters.around(update, entry, write_one))
                except P4Error as error:
                    results.append(error)
        return results + await write_up_to(len(parsed))

    async def _write_rules(
        self, requests: Sequence[Request], parsed: list[Update | P4Error]
    ) -> list[P4Error | None]:
        errors = [each if isinstance(each, P4Error) else None for each in parsed]
        waiting = [(n, each) for n, each in enumerate(parsed) if isinstance(each, Update)]
        while waiting:
            try:
                results = await self._take_a_turn([(u, requests[n][1]) for n, u in waiting])
            except P4Error as failure:
                for n, _ in waiting:
                    errors[n] = failure
                break
            if not results and self.core.view.is_recovering(self.woven.key):
                await self.writer.suspects.until_some_are_cleared()  # it needs room made
            unsettled = []
            for (n, update), result in zip(waiting, results, strict=False):
                if result is None:
                    unsettled.append((n, update))
                elif isinstance(result, P4Error):
                    errors[n] = result
                elif isinstance(result, Refusal):
                    code, cause = _REFUSALS[result]
                    errors[n] = P4Error(code, cause)
                    if result.is_for_lack_of_room:
                        self.on_refusal(*self._place, update.match, update.priority, cause)
            waiting[: len(results)] = unsettled
        return errors

    async def _take_a_turn(
        self, waiting: Sequence[tuple[Update, p4r.TableEntry]]
    ) -> Sequence[Rule | Refusal | P4Error | None]:
        """Carries out the first few, if they call for many moves; others get the switches next.

        If a switch rejects some, they get its verdicts. The others get None, and another turn.
        """
        accepted: _Accepted = []
        attempts: list[Outcome] = []

        def event() -> Outcome:
            attempts.append(self.core.write(*self._place, for_a_turn(u for u, _ in waiting)))
            return attempts[-1]

        def commit(outcome: Outcome) -> None:
            accepted[:] = [
                (update.op, entry, rule)
                for (update, entry), rule in zip(waiting, outcome.results, strict=False)
                if isinstance(rule, Rule)
            ]
            self._commit(accepted)

        try:
            outcome = await self.writer.apply(*self._place, event, commit)
        except RejectionError as rejection:
            verdicts = [
                rejection.by_rule.get(rule.id) if isinstance(rule, Rule) else None
                for rule in attempts[-1].results
            ]
            if not any(verdicts):
                raise
            return verdicts
        for op, entry, rule in accepted:
            if op is Op.MODIFY and entry.HasField("counter_data"):
                await self._set_counts(rule, entry.counter_data)
        return outcome.results

    async def clear(self) -> None:
        def event() -> Outcome:
            rules = self.core.view.rules(*self._place)
            return self.core.write(
                *self._place, [Update(Op.DELETE, r.match, r.priority) for r in rules]
            )

        def commit(outcome: Outcome) -> None:
            rules = (rule for rule in outcome.results if isinstance(rule, Rule))
            self._commit([(Op.DELETE, p4r.TableEntry(), rule) for rule in rules])

        await self.writer.apply(*self._place, event, commit)
        if self._choices:
            await self._choices.settle()
        if self.meters:
            await self.meters.clear()

    async def before_default_changes(self) -> None:
        """The default action is the lowest rule of all, so earlier writes must not be overtaken."""
        await self.writer.apply(*self._place, partial(self.core.flush, *self._place))

    async def read(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        with_counts = wanted.HasField("counter_data") and self.schema.has_counter
        with_age = wanted.HasField("time_since_last_hit")
        if with_age and not self.schema.has_idle_timeout:
            raise invalid(f"{self.schema.alias} has no idle timeout")
        meters = self.meters if wanted.HasField("meter_config") else None
        async with self._settled():
            entities: list[p4r.Entity] = []
            async for rules in in_slices(self._select(wanted)):
                if with_counts or with_age:
                    await self.writer.read_counters(self.woven.key, self._real_entries(rules))
                settings = await meters.read(rules) if meters else {}
                found = p4r.ReadResponse().entities  # they share its memory
                for rule in rules:
                    entry = found.add().table_entry
                    self._describe(entry, rule, with_counts=with_counts, with_age=with_age)
                    if rule.id in settings:
                        entry.meter_config.CopyFrom(settings[rule.id])
                entities += found
        return entities

    async def serialised(self) -> list[bytes]:
        """Its rules, oldest first, in `ReadResponse`s. The caller holds the switch."""
        parts = []
        async for rules in in_slices(self.core.view.rules(*self._place)):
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
        self.schema.check_extras(query)
        query.MergeFrom(messages.key_alone(wanted))
        entries = [entity.table_entry for entity in await self.read(query)]
        if wanted.match and not entries:
            raise invalid("there is no such entry")
        return [(wanted if wanted.match else messages.key_alone(each), each) for each in entries]

    async def write_counter(self, kind: int, counter: p4r.DirectCounterEntry) -> None:
        if kind != messages.MODIFY:
            raise invalid("a counter can only be modified")
        self.schema.check_extras(p4r.TableEntry(counter_data=counter.data))
        async with self._settled():
            rule = self.core.view.find(*self._place, *self.woven.parse_request(counter.table_entry))
        if rule is None:
            raise invalid("there is no such entry")
        await self._set_counts(rule, counter.data)

    def action_of(self, rule: Rule) -> p4r.TableAction:
        self._fill_action(entry := p4r.TableEntry(), rule.action)
        return entry.action

    def idle_entries(self, rules: Iterable[Rule]) -> p4r.IdleTimeoutNotification:
        notification = p4r.IdleTimeoutNotification(timestamp=time.time_ns())
        for rule in rules:
            entry = notification.table_entry.add()
            self._describe(entry, rule)
            entry.ClearField("action")
        return notification

    def _settled(self) -> AbstractAsyncContextManager[None]:
        return self.writer.settled(self.switch, table=self.woven.key)

    def _fill_action(self, entry: p4r.TableEntry, action: Action) -> None:
        if self._choices:
            entry.action.CopyFrom(self._choices.actions[action.arguments[0]])
        else:
            self.woven.fill_action(entry, action)

    def _real_entries(self, rules: Iterable[Rule]) -> Iterator[RuleEntry]:
        view, key = self.core.view, self.woven.key
        for rule in rules:
            yield from view.copies(key, rule.id) + view.shortcuts(key, rule.id)

    def _parse(self, kind: int, entry: p4r.TableEntry) -> Update | P4Error:
        try:
            if (op := _OPS.get(kind)) is None:
                raise invalid("the update has no type")
            match, priority = self.woven.parse_request(entry)
            if op is Op.DELETE:
                return Update(op, match, priority)
            if has_extras(entry):
                self.schema.check_extras(entry)
            keeps_action = op is Op.MODIFY and not entry.HasField("action")
            action = None if keeps_action else self.woven.parse_action(entry)
        except P4Error as error:
            return error
        group = self.packet_ins.port_for(match) if self.packet_ins else None
        return Update(op, match, priority, action, group)

    def _commit(self, accepted: _Accepted) -> None:
        """Journals the batch, and keeps what the switches never get to see of its entries."""
        gone = [rule.id for op, _, rule in accepted if op is Op.DELETE]
        present = [each for each in accepted if each[0] is not Op.DELETE]
        for op, entry, rule in present:
            if op is Op.MODIFY and not entry.HasField("action"):
                self._fill_action(entry, rule.action)
        if accepted:
            with self.journal.promising():
                if self.meters:
                    for each in accepted:
                        self.meters.record(*each)
                self.journal.put_rules(
                    (r.id, self.switch, e.SerializeToString()) for _, e, r in present
                )
                self.journal.delete_rules(gone)
        new_ids = [rule.id for op, _, rule in present if op is Op.INSERT]
        self.counters.open(new_ids, are_timed=self.schema.has_idle_timeout)
        for op, entry, rule in present:
            if op is Op.MODIFY or has_notes(entry) or entry.HasField("counter_data"):
                (account := self.counters.account(rule.id)).take_extras(entry)
                if op is Op.INSERT:
                    account.packets += entry.counter_data.packet_count
                    account.bytes += entry.counter_data.byte_count
        if self._choices:
            for op, entry, rule in accepted:
                self._choices.use(rule.id, None if op is Op.DELETE else entry.action)
        for rule_id in gone:
            self.counters.close(rule_id)

    async def _set_counts(self, rule: Rule, counts: p4r.CounterData) -> None:
        async with self._settled():
            if entries := list(self._real_entries([rule])):
                await self.writer.read_counters(self.woven.key, entries)
                account = self.counters.account(rule.id)
                account.packets, account.bytes = counts.packet_count, counts.byte_count

    def _select(self, wanted: p4r.TableEntry) -> list[Rule]:
        """A field that is set in a read request is a filter."""
        if wanted.match:
            rule = self.core.view.find(*self._place, *self.woven.parse_request(wanted))
            rules = [rule] if rule else []
        else:
            rules = self.core.view.rules(*self._place)
        action_id = wanted.action.action.action_id
        return [
            rule
            for rule in rules
            for account in [self.counters.statement(rule.id)]
            if wanted.priority in (0, rule.priority * self.schema.needs_priority)
            and action_id in (0, rule.action.id)
            and wanted.metadata in (b"", account.metadata)
            and wanted.controller_metadata in (0, account.controller_metadata)
        ]

    def _describe(
        self,
        entry: p4r.TableEntry,
        rule: Rule,
        *,
        with_counts: bool = False,
        with_age: bool = False,
    ) -> None:
        account = self.counters.statement(rule.id)
        self.woven.fill_key(entry, rule.match, rule.priority)
        self.schema.padding.spell_out(entry)
        self._fill_action(entry, rule.action)
        entry.metadata, entry.controller_metadata = account.metadata, account.controller_metadata
        entry.idle_timeout_ns = account.idle_timeout_ns
        if with_counts:
            entry.counter_data.packet_count = account.packets
            entry.counter_data.byte_count = account.bytes
        if with_age:
            entry.time_since_last_hit.elapsed_ns = int((time.monotonic() - account.last_hit) * 1e9)
