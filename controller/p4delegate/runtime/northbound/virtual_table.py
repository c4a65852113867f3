"""The large table that an application sees on one switch."""

import contextlib
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from itertools import groupby

from finsy.proto import p4r

from p4delegate.core.events import Outcome, Refusal, Update
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.model.writes import Op
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.pipeline.answers import choice_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.northbound.choices import Choices
from p4delegate.runtime.northbound.direct_meters import DirectMeters
from p4delegate.runtime.northbound.entry_parser import EntryParser, Request
from p4delegate.runtime.northbound.keeping import BatchPromise, RuleKeeper
from p4delegate.runtime.northbound.packet_ins import RecentPacketIns
from p4delegate.runtime.northbound.table_reads import TableReads
from p4delegate.runtime.persistence.entities import stored_rules
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.slices import SLICE, for_a_turn, give_way, in_slices
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import OVERRULED, SwitchError
from p4delegate.runtime.southbound.refusals import RejectionError

_REFUSALS = {
    Refusal.EXISTS: (Code.ALREADY_EXISTS, "the entry exists; use MODIFY"),
    Refusal.MISSING: (Code.NOT_FOUND, "there is no such entry"),
    Refusal.NO_ROOM: (Code.RESOURCE_EXHAUSTED, "no table within reach has room that it can use"),
    Refusal.NO_PAGE: (
        Code.RESOURCE_EXHAUSTED,
        "other switches have room, but the table has rules on as many as it can",
    ),
    Refusal.NO_CELL: (
        Code.RESOURCE_EXHAUSTED,
        "the switch has no counter left for a rule; it gets more with its next new pipeline",
    ),
    Refusal.NO_CLASS: (
        Code.RESOURCE_EXHAUSTED,
        'the shared table\'s class table is full; raise the setting "classes"',
    ),
    Refusal.NO_DETOUR: (
        Code.RESOURCE_EXHAUSTED,
        "other switches have room, but the detour limit, max_detours, allows no further detour",
    ),
}
_PAUSE_S = 0.01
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
        self.core = network.core
        self.writer = network.writer
        self._network = network
        self._real = network.switches[switch]
        self.journal, self.on_refusal = journal, on_refusal
        self.packet_ins: RecentPacketIns | None = None
        """Set if rules are to be grouped by the packet-ins that they answer."""
        self._place = woven.key, switch
        self._parser = EntryParser(woven)
        self._choices = Choices(network, switch, woven) if woven.visible.profile_id else None
        self.meters = DirectMeters(network, journal, switch, woven) if woven.meter_id else None
        self.reads = TableReads(network, switch, woven, self._choices, self.meters)
        self._keeper = RuleKeeper(
            network, journal, switch, woven, self.reads, self.meters, self._choices
        )
        if self._choices:
            for _, _, entry in stored_rules(journal, switch):
                if entry.table_id == woven.visible.id:
                    self._choices.use(woven.parse_key(entry), entry.action)

    async def write(self, batch: Batch) -> list[P4Error | None]:
        """A very long batch goes in parts, so that it holds up no other switch's writes."""
        errors: list[P4Error | None] = []
        for start in range(0, len(batch), SLICE):
            if start:
                await give_way()
            part = slice(start, start + SLICE)
            requests = list(map(self._parser.parse, batch.kinds[part], batch.entries[part]))
            if self._choices:
                errors += await self._write_with_choices(self._choices, requests)
            else:
                errors += await self._write(requests)
        return errors

    async def _write_with_choices(
        self, choices: Choices, requests: list[Request | P4Error]
    ) -> list[P4Error | None]:
        """The switch gets the members and groups that the rules name, before it gets the rules."""
        actions = {n: e.action for n, e in _entries_of(requests) if e.HasField("action")}
        try:
            by_choice = await choices.offer(actions.values())
            unusable = {n: by_choice.get(choice_of(its)) for n, its in actions.items() if by_choice}
            errors: list[P4Error | None] = []
            for error, numbers in groupby(range(len(requests)), unusable.get):
                run = [requests[number] for number in numbers]
                if error:
                    errors += [self._first_error(each, error) for each in run]
                else:
                    errors += await self._write(run)
            return errors
        except P4Error as error:
            return [error] * len(requests)
        finally:
            await choices.settle()

    def _first_error(self, request: Request | P4Error, of_its_action: P4Error) -> P4Error:
        """A switch checks a valid action's use only after the key."""
        if isinstance(request, Request) and of_its_action.code is not Code.INVALID_ARGUMENT:
            update = request.update
            exists = self.core.view.find(*self._place, update.match, update.priority) is not None
            if exists == (update.op is Op.INSERT):
                return P4Error(*_REFUSALS[Refusal.EXISTS if exists else Refusal.MISSING])
        return of_its_action

    async def _write(self, requests: list[Request | P4Error]) -> list[P4Error | None]:
        if self.meters:
            await self._check_meter_settings(self.meters, requests)
        valid = [each for each in requests if isinstance(each, Request)]
        if self.packet_ins:
            valid = [_grouped(each, self.packet_ins) for each in valid]
        errors = await self._take_turns(valid)
        if len(valid) == len(requests):
            return errors
        theirs = iter(errors)
        return [each if isinstance(each, P4Error) else next(theirs) for each in requests]

    async def _take_turns(self, requests: list[Request]) -> list[P4Error | None]:
        errors: list[P4Error | None] = [None] * len(requests)
        waiting = list(range(len(requests)))
        has_waited = False
        while waiting:
            try:
                results = await self._take_a_turn([requests[number] for number in waiting])
            except P4Error as failure:
                for number in waiting:
                    errors[number] = failure
                break
            if not results and (error := await self._make_way(is_again=has_waited)):
                errors[waiting.pop(0)] = error
            has_waited = not results
            unsettled = []
            for number, result in zip(waiting, results, strict=False):
                if isinstance(result, Rule):
                    continue
                if result is None:
                    unsettled.append(number)
                else:
                    errors[number] = self._error_for(requests[number].update, result)
            waiting[: len(results)] = unsettled
        return errors

    def _error_for(self, update: Update, result: Refusal | P4Error) -> P4Error:
        if isinstance(result, P4Error):
            return result
        code, cause = _REFUSALS[result]
        if result.is_for_lack_of_room:
            self.on_refusal(*self._place, update.match, update.priority, cause)
        return P4Error(code, cause)

    async def _check_meter_settings(
        self, meters: DirectMeters, requests: list[Request | P4Error]
    ) -> None:
        """Puts the switch's errors in the place of the updates whose settings it will not take."""
        setting = {
            n: e.meter_config for n, e in _entries_of(requests) if e.HasField("meter_config")
        }
        try:
            errors = await meters.check(setting.values()) if setting else []
        except P4Error as failure:
            errors = [failure] * len(setting)
        for number, error in zip(setting, errors, strict=True):
            if error:
                requests[number] = self._first_error(requests[number], error)

    async def _make_way(self, *, is_again: bool) -> P4Error | None:
        """Does what an insert waits for: a recovery, a restoration, or the clearing of cells.

        If that has not helped, an operator's client may be keeping the work off a switch.
        """
        if self.writer.suspects.switches(self.woven.key):
            await self.writer.suspects.until_some_are_cleared()
            return None
        for name in self.core.view.switches().get(self.woven.key, ()) if is_again else ():
            if (real := self._network.switches[name]).is_up and not real.is_primary:
                return SwitchError(name, OVERRULED)
        try:
            await self._network.converger.finish_what_is_urgent(self.woven.key)
        except P4Error as error:
            return error if self.writer.suspects.in_step.is_set() else None
        await give_way(_PAUSE_S)
        return None

    async def _take_a_turn(
        self, waiting: Sequence[Request]
    ) -> Sequence[Rule | Refusal | P4Error | None]:
        """Carries out the first few, if they call for many moves; others get the switches next.

        If a switch rejects some, they get its verdicts. The others get None, and another turn.
        """
        attempts: list[Outcome] = []

        def event() -> Outcome:
            attempts.append(
                self.core.write(*self._place, for_a_turn([each.update for each in waiting]))
            )
            return attempts[-1]

        try:
            with contextlib.closing(BatchPromise(self._keeper, waiting)) as promise:
                outcome = await self.writer.apply(*self._place, event, promise)
        except RejectionError as rejection:
            verdicts = [
                rejection.verdict_on(rule) if isinstance(rule, Rule) else None
                for rule in attempts[-1].results
            ]
            if not any(verdicts):
                raise
            return verdicts
        return outcome.results

    async def clear(self) -> None:
        """Deletes all rules."""
        async with self._settled():
            rules = self.core.view.rules(*self._place)
        async for some in in_slices(rules):
            deletions = [Update(Op.DELETE, rule.match, rule.priority) for rule in some]
            for error in await self._take_turns([Request(each, b"", None) for each in deletions]):
                if error:
                    raise error
        if self._choices:
            await self._choices.settle()

    async def before_default_changes(self) -> None:
        """The default action is the lowest rule of all, so earlier writes must not be overtaken."""
        await self.writer.apply(*self._place, partial(self.core.wait, *self._place))

    async def write_counter(self, kind: int, counter: p4r.DirectCounterEntry) -> None:
        if kind != messages.MODIFY:
            raise invalid("a counter can only be modified")
        self.schema.check_extras(p4r.TableEntry(counter_data=counter.data))
        async with self._settled():
            rule = self.core.view.find(*self._place, *self.woven.parse_request(counter.table_entry))
            if rule is None:
                raise invalid("there is no such entry")
            await self._keeper.set_counts({rule: counter.data})

    def _settled(self) -> AbstractAsyncContextManager[None]:
        return self.writer.settled(self.switch, table=self.woven.key)


def _entries_of(requests: Sequence[Request | P4Error]) -> list[tuple[int, p4r.TableEntry]]:
    """Returns the entries that say more than their updates, each with its place in the list."""
    return [
        (number, each.entry)
        for number, each in enumerate(requests)
        if isinstance(each, Request) and each.entry is not None
    ]


def _grouped(request: Request, packet_ins: RecentPacketIns) -> Request:
    group = packet_ins.port_for(request.update.match)
    return request._replace(update=request.update._replace(group=group))
