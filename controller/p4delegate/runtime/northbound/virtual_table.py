"""The large table that an application sees on one switch."""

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
from p4delegate.p4runtime.schema import has_extras, has_notes
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.northbound.choices import Choices
from p4delegate.runtime.northbound.direct_meters import DirectMeters
from p4delegate.runtime.northbound.packet_ins import RecentPacketIns
from p4delegate.runtime.northbound.table_reads import TableReads
from p4delegate.runtime.persistence.entities import stored_rules
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.slices import for_a_turn, give_way, in_slices
from p4delegate.runtime.southbound.cells import CellWatch
from p4delegate.runtime.southbound.network import LiveNetwork, Notes
from p4delegate.runtime.southbound.real_switch import OVERRULED, SwitchError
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
    Refusal.NO_PAGE: (
        Code.RESOURCE_EXHAUSTED,
        "other switches have room, but the table has rules on as many as it can",
    ),
    Refusal.NO_CELL: (
        Code.RESOURCE_EXHAUSTED,
        "the switch has no counter left for a rule; it gets more with its next new pipeline",
    ),
    Refusal.NO_DETOUR: (
        Code.RESOURCE_EXHAUSTED,
        "other switches have room, but the detour limit, max_detours, allows no further detour",
    ),
}
_PAUSE_S = 0.01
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
        self.core = network.core
        self.writer = network.writer
        self._network = network
        self._real = network.switches[switch]
        self.journal, self.on_refusal = journal, on_refusal
        self.packet_ins: RecentPacketIns | None = None
        """Set if rules are to be grouped by the packet-ins that they answer."""
        self._place = woven.key, switch
        self._choices = Choices(network, switch, woven) if woven.visible.profile_id else None
        self.meters = DirectMeters(network, journal, switch, woven) if woven.meter_id else None
        self.reads = TableReads(network, switch, woven, self._choices, self.meters)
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
        if self.meters:
            await self._check_meter_settings(self.meters, requests, parsed)
        errors = [each if isinstance(each, P4Error) else None for each in parsed]
        waiting = [(n, each) for n, each in enumerate(parsed) if isinstance(each, Update)]
        has_waited = False
        while waiting:
            try:
                results = await self._take_a_turn([(u, requests[n][1]) for n, u in waiting])
            except P4Error as failure:
                for n, _ in waiting:
                    errors[n] = failure
                break
            if not results and (error := await self._make_way(is_again=has_waited)):
                errors[waiting.pop(0)[0]] = error
            has_waited = not results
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

    async def _check_meter_settings(
        self, meters: DirectMeters, requests: Sequence[Request], parsed: list[Update | P4Error]
    ) -> None:
        """Puts the switch's errors in the place of the updates whose settings it will not take."""
        setting = {
            number: entry.meter_config
            for number, (kind, entry) in enumerate(requests)
            if isinstance(parsed[number], Update)
            if kind != messages.DELETE and entry.HasField("meter_config")
        }
        try:
            errors = await meters.check(setting.values()) if setting else []
        except P4Error as failure:
            errors = [failure] * len(setting)
        for number, error in zip(setting, errors, strict=True):
            if error:
                parsed[number] = self._first_error(parsed[number], error)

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
        self, waiting: Sequence[tuple[Update, p4r.TableEntry]]
    ) -> Sequence[Rule | Refusal | P4Error | None]:
        """Carries out the first few, if they call for many moves; others get the switches next.

        If a switch rejects some, they get its verdicts. The others get None, and another turn.
        """
        attempts: list[Outcome] = []

        def event() -> Outcome:
            attempts.append(self.core.write(*self._place, for_a_turn(u for u, _ in waiting)))
            return attempts[-1]

        def accepted(outcome: Outcome) -> _Accepted:
            pairs = zip(waiting, outcome.results, strict=False)
            return [(u.op, entry, rule) for (u, entry), rule in pairs if isinstance(rule, Rule)]

        def commit(outcome: Outcome) -> None:
            self._commit(accepted(outcome))

        async def prepare(outcome: Outcome) -> None:
            await self._set_cells(accepted(outcome))

        sets_cells = self.woven.counts_rules and any(_sets_its_cell(e) for _, e in waiting)
        try:
            outcome = await self.writer.apply(
                *self._place, event, commit, prepare if sets_cells else None
            )
        except RejectionError as rejection:
            verdicts = [
                rejection.by_rule.get(rule.id) if isinstance(rule, Rule) else None
                for rule in attempts[-1].results
            ]
            if not any(verdicts):
                raise
            return verdicts
        return outcome.results

    async def _set_cells(self, accepted: _Accepted) -> None:
        """Writes the counts and meter settings that come with entries, ahead of the entries."""
        entries = {rule: entry for op, entry, rule in accepted if op is not Op.DELETE}
        if counts := {r: e.counter_data for r, e in entries.items() if e.HasField("counter_data")}:
            await self._set_counts(counts)
        configs = {r.cell: e.meter_config for r, e in entries.items() if e.HasField("meter_config")}
        if self.meters and configs:
            await self.meters.set(configs)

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
            await self._set_counts({rule: counter.data})

    @property
    def _cells(self) -> CellWatch:
        return self._network.cells.of(*self._place)

    def _settled(self) -> AbstractAsyncContextManager[None]:
        return self.writer.settled(self.switch, table=self.woven.key)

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
        gone = [rule for op, _, rule in accepted if op is Op.DELETE]
        present = [each for each in accepted if each[0] is not Op.DELETE]
        for op, entry, rule in present:
            if op is Op.MODIFY and not entry.HasField("action"):
                self.reads.fill_action(entry, rule.action)
        if accepted:
            with self.journal.promising():
                if self.meters:
                    for each in accepted:
                        self.meters.record(*each)
                self.journal.put_rules(
                    (r.id, self.switch, e.SerializeToString(), r.cell) for _, e, r in present
                )
                self.journal.delete_rules(rule.id for rule in gone)
        self._cells.open([rule for op, _, rule in present if op is Op.INSERT])
        if gone:
            self._cells.close(rule.cell for rule in gone)
        self._keep_notes(accepted)
        if self._choices:
            for op, entry, rule in accepted:
                self._choices.use(rule.id, None if op is Op.DELETE else entry.action)

    def _keep_notes(self, accepted: _Accepted) -> None:
        notes = self._network.notes
        for op, entry, rule in accepted:
            if op is not Op.DELETE and has_notes(entry):
                notes[rule.id] = Notes.of(entry)
                self._cells.set_timeout(rule, entry.idle_timeout_ns)
            elif rule.id in notes:
                del notes[rule.id]
                self._cells.set_timeout(rule, 0)

    async def _set_counts(self, counts: dict[Rule, p4r.CounterData]) -> None:
        if self.schema.has_idle_timeout:  # or the hits since the last reading would go unseen
            await self._cells.read(self._real, self.woven, counts)
        await self._cells.write(self._real, self.woven, {r.cell: its for r, its in counts.items()})


def _sets_its_cell(entry: p4r.TableEntry) -> bool:
    return entry.HasField("counter_data") or entry.HasField("meter_config")
