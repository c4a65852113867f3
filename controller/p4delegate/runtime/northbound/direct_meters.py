"""Keeps a delegated table's direct meters at home, in a helper table that answers lead to."""

from collections.abc import Awaitable, Callable, Iterable

from finsy.proto import p4r

from p4delegate.core.events import Update
from p4delegate.model.rule import Rule
from p4delegate.model.writes import Op
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.pipeline.answers import meter_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.network import LiveNetwork


class DirectMeters:
    """A meter gets its entry before its rule is in force, and loses it after the rule has gone."""

    def __init__(
        self, network: LiveNetwork, journal: Journal, switch: str, table: WovenTable
    ) -> None:
        assert table.meters
        self._network, self._journal, self._real = network, journal, network.switches[switch]
        self._table, self._helper, self._place = table, table.meters, (table.key, switch)
        settings = (each.direct_meter_entry for each in entities.stored(journal, switch))
        self._settings = {
            meter_of(*table.parse_key(each.table_entry)): each.config
            for each in settings
            if each.table_entry.table_id == table.visible.id and each.HasField("config")
        }

    def are_changed_by(self, update: Update, entry: p4r.TableEntry) -> bool:
        if update.op is Op.DELETE:
            return meter_of(update.match, update.priority) in self._settings
        return entry.HasField("meter_config")

    async def around(
        self, update: Update, entry: p4r.TableEntry, write: Callable[[], Awaitable[P4Error | None]]
    ) -> P4Error | None:
        """Carries out such an update. `write` writes its rule, and calls `record`."""
        meter = meter_of(update.match, update.priority)
        async with self._network.writer.settled(self._real.name, table=self._table.key):
            exists = self._network.core.view.find(*self._place, update.match, update.priority)
        if bool(exists) == (update.op is Op.INSERT):
            return await write()  # which refuses it
        before, prepared = self._settings.get(meter), self._real.times_prepared
        wanted = None if update.op is Op.DELETE else _copy(entry.meter_config)
        if wanted is not None:
            await self._set(meter, wanted)
        if error := await write():
            await self._restore(meter, before)
        elif wanted is None or prepared != self._real.times_prepared:  # a refill has removed it
            await self._restore(meter, wanted)
        return error

    def record(self, op: Op, entry: p4r.TableEntry, rule: Rule) -> None:
        """Within the rule's transaction. The setting gets a row of its own, as in other tables."""
        if op is Op.DELETE:
            self._record(rule, None)
        elif entry.HasField("meter_config"):
            self._record(rule, entry.meter_config)
            entry.ClearField("meter_config")

    async def write(self, kind: int, request: p4r.DirectMeterEntry) -> None:
        if kind != MODIFY:
            raise invalid("a meter can only be modified")
        key = self._table.parse_request(request.table_entry)
        async with self._network.writer.settled(self._real.name, table=self._table.key):
            if (rule := self._network.core.view.find(*self._place, *key)) is None:
                raise invalid("there is no such entry")
        meter, config = (
            meter_of(*key),
            _copy(request.config) if request.HasField("config") else None,
        )
        before = self._settings.get(meter)
        await self._set(meter, config)
        try:
            with self._journal.promising():
                self._record(rule, config)
        except P4Error:
            await self._restore(meter, before)
            raise

    async def clear(self) -> None:
        """Once the table has no rules."""
        for meter in list(self._settings):
            await self._set(meter, None)

    async def read(self, rules: Iterable[Rule]) -> dict[int, p4r.MeterConfig]:
        """By rule id, and as the switch words them. Those without a setting are left out."""
        ids = {meter_of(rule.match, rule.priority): rule.id for rule in rules}
        keys = (self._table.meter_entry(m) for m in ids if m in self._settings)
        queries = [*map(messages.direct_meter, keys)]
        found = (each.direct_meter_entry for each in await self._real.read(queries))
        return {
            ids[self._table.meter_in(each.table_entry)]: each.config
            for each in found
            if each.HasField("config")
        }

    def _record(self, rule: Rule, config: p4r.MeterConfig | None) -> None:
        self._table.fill_key(key := p4r.TableEntry(), rule.match, rule.priority)
        entities.put_meter(self._journal, self._real.name, key, config)

    async def _restore(self, meter: int, config: p4r.MeterConfig | None) -> None:
        """To what the journal has."""
        try:
            await self._set(meter, config)
        except P4Error as error:
            self._note(meter, config)
            self._real.fail(f"a meter cannot be set: {error.message}")  # the refill will set it

    async def _set(self, meter: int, config: p4r.MeterConfig | None) -> None:
        network, is_there = self._network, meter in self._settings
        entry = self._table.meter_entry(meter)
        if config is not None:
            if not is_there and len(self._settings) >= self._helper.size:
                cause = (
                    f"{self._table.visible.alias} has room for {self._helper.size} meter settings"
                )
                raise P4Error(Code.RESOURCE_EXHAUSTED, cause)
            entry.meter_config.CopyFrom(config)
        elif is_there:  # packets that have hit the rule are still to be metered
            await network.writer.apply(*self._place, lambda: network.core.flush(*self._place))
        else:
            return
        kind = DELETE if config is None else MODIFY if is_there else INSERT
        async with network.writer.settled(self._real.name, table=self._table.key):
            (error,) = await self._real.write(
                [messages.update(kind, p4r.Entity(table_entry=entry))]
            )
        if error and not (kind == DELETE and error.code is Code.NOT_FOUND):
            raise error
        self._note(meter, config)

    def _note(self, meter: int, config: p4r.MeterConfig | None) -> None:
        if config is None:
            self._settings.pop(meter, None)
        else:
            self._settings[meter] = config


def _copy(config: p4r.MeterConfig) -> p4r.MeterConfig:
    return p4r.MeterConfig.FromString(config.SerializeToString())
