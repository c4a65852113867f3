"""A delegated table's direct meters. Each rule has a cell in an array at home."""

from collections.abc import Iterable, Mapping

from finsy.proto import p4r

from p4delegate.model.rule import Rule
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import MODIFY
from p4delegate.p4runtime.status import P4Error, invalid
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.network import LiveNetwork

_UNUSED_CELL = 0


class DirectMeters:
    """A meter gets its setting before its rule is in force. The journal files it by the key."""

    def __init__(
        self, network: LiveNetwork, journal: Journal, switch: str, table: WovenTable
    ) -> None:
        self._network = network
        self._journal = journal
        self._real = network.switches[switch]
        self._table = table

    async def check(self, configs: Iterable[p4r.MeterConfig]) -> list[P4Error | None]:
        """Has the switch judge some settings, on a meter that no packet meets."""
        trials = [self._table.meter_cell(_UNUSED_CELL, each) for each in (*configs, None)]
        return (await self._real.write([messages.update(MODIFY, each) for each in trials]))[:-1]

    async def set(self, configs: Mapping[int, p4r.MeterConfig | None]) -> None:
        """Gives the meters of some cells their settings."""
        cells = (self._table.meter_cell(cell, config) for cell, config in configs.items())
        await self._real.write_all([messages.update(MODIFY, each) for each in cells])

    def record(self, rule: Rule, config: p4r.MeterConfig | None) -> None:
        """Journals a rule's setting, or deletes it, within a transaction."""
        self._table.fill_key(key := p4r.TableEntry(), rule.match, rule.priority)
        entities.put_meter(self._journal, self._real.name, key, config)

    async def write(self, kind: int, request: p4r.DirectMeterEntry) -> None:
        """Carries out an application's write of a meter alone."""
        if kind != MODIFY:
            raise invalid("a meter can only be modified")
        key = self._table.parse_request(request.table_entry)
        config = request.config if request.HasField("config") else None
        name = self._real.name
        async with self._network.writer.settled(name, table=self._table.key):
            if (rule := self._network.core.view.find(self._table.key, name, *key)) is None:
                raise invalid("there is no such entry")
            await self.set({rule.cell: config})
            try:
                with self._journal.promising():
                    self.record(rule, config)
            except P4Error:  # the recovery gives it the journal's setting again
                self._network.writer.suspects.report([name], table=self._table.key)
                raise

    async def read(self, rules: Iterable[Rule]) -> dict[int, p4r.MeterConfig]:
        """Returns the settings by cell, as the switch words them."""
        queries = [self._table.meter_cell(rule.cell) for rule in rules]
        found = (each.meter_entry for each in await self._real.read(queries))
        return {each.index.index: each.config for each in found if each.HasField("config")}
