"""One attempt to make the suspect tables agree with the journal.

Small tables go first, and together. Each large one follows in steps, between which everything else
is served.
"""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from finsy.proto import p4r

from p4delegate.core.events import Recovery
from p4delegate.model.rule import Rule
from p4delegate.model.writes import count_entries
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import adoption, entities
from p4delegate.runtime.persistence.adoption import Readings, adopt_rules, read_for_adoption
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.stocktaking import Stock
from p4delegate.runtime.persistence.stored_rules import StoredRules
from p4delegate.runtime.slices import SLICE, Pacer, in_slices
from p4delegate.runtime.southbound.calls import together
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError
from p4delegate.runtime.southbound.suspects import ALL_TABLES

_LARGE = 5000  # rules; fewer are rebuilt in a tenth of a second

log = logging.getLogger(__name__)


class Repair:
    def __init__(
        self,
        network: LiveNetwork,
        journal: Journal,
        suspects: Mapping[str, set[str]],
        on_read: Callable[[WovenTable, str, int], None],
        *,
        is_at_the_start: bool,
    ) -> None:
        """`suspects` are by table, and taken up. `on_read` is told the slots in use on a switch.

        At the start no write is waiting, so small tables get their degraded rules back at once.
        """
        self._is_at_the_start = is_at_the_start
        self._network, self._core, self._writer = network, network.core, network.writer
        self._journal, self._by_table, self._on_read = journal, suspects, on_read
        self._suspects, self._down = network.writer.suspects, network.core.view.obstacles.down
        self._names = sorted(set[str]().union(*suspects.values()))
        self._programs = {name: network.switches[name].program for name in self._names}
        self._stored = {name: StoredRules(journal, network.switches[name]) for name in self._names}
        self._up = [network.switches[name] for name in self._names if name not in self._down]
        self._left: list[Stock] = []
        self._writes = 0

    async def run(self, on_small_tables_done: Callable[[], None]) -> None:
        if self._up:
            log.info("reading the tables of %s", ", ".join(real.name for real in self._up))
        await together([self._read_guards(real) for real in self._up])
        await self._adopt()
        self._core.skip_rule_ids(self._journal.last_rule_id())
        self._left = await self._stocks()
        large = sorted((each for each in self._left if self._size(each) > _LARGE), key=self._size)
        self._network.recovering.clear()  # that of a failed attempt has been on show till now
        for stock in large:
            self._show(stock)
        await self._mend([each for each in self._left if each not in large], is_large=False)
        on_small_tables_done()
        for stock in large:
            await self._mend([stock], is_large=True)
        if self._writes:
            log.info("reconciled the switches with the journal, in %d writes", self._writes)

    async def _read_guards(self, real: RealSwitch) -> None:
        with _or_down(real):
            await real.read_guards()

    async def _adopt(self) -> None:
        known = self._journal.switches()
        if newcomers := [real.name for real in self._up if real.name not in known]:
            readings = Readings()
            for real in self._up:
                with _or_down(real):
                    readings |= await read_for_adoption(real)
            for real in (each for each in self._up if each.name in newcomers):
                adoption.check_guests_were_read(real, self._core.view.fabric, readings)
            if count := adopt_rules(self._journal, self._core.view.fabric, newcomers, readings):
                log.info("adopted %d rules that the switches already had", count)

    async def _stocks(self) -> list[Stock]:
        network, stocks = self._network, []
        counts = {name: await stored.counts() for name, stored in self._stored.items()}
        tables = {
            k: t for real in network.switches.values() for k, t in real.program.by_key.items()
        }
        for stored in self._stored.values():
            stored.check_program()
        for key in self._by_table.keys() & tables.keys():
            its = {name: counts[name][key] for name in self._by_table[key] if key in counts[name]}
            stocks.append(Stock(network, self._journal, tables[key], its))
        return sorted(stocks, key=lambda each: each.table.key)

    def _size(self, stock: Stock) -> int:
        view, key = self._core.view, stock.table.key
        others = view.switches()[key] - stock.suspects
        return sum(stock.rules.values()) + sum(view.count(key, name) for name in others)

    def _owners(self, stock: Stock) -> set[str]:
        """The switches whose rules the core is to rebuild."""
        return self._core.view.concerned(stock.table.key, stock.suspects)

    def _show(self, stock: Stock) -> None:
        view, key = self._core.view, stock.table.key
        for name in self._owners(stock):
            use = view.detailed_use(key, name)
            stock.progress.uses[name] = use._replace(rules=stock.rules.get(name, use.rules))
        self._network.recovering[key] = stock.progress

    async def _mend(self, stocks: Sequence[Stock], *, is_large: bool) -> None:
        await together([*(self._read(real, stocks) for real in self._up), self._load(stocks)])
        for stock in stocks:
            if stock.table.classes:
                await self._recover_shared(stock)
            else:
                await self._recover(stock, is_large=is_large)
            self._left.remove(stock)
        await together([self._finish(real, stocks) for real in self._up])
        self._suspects.clear(ALL_TABLES, (n for n in self._names if not self._must_stay_shut(n)))
        for stock in stocks:
            self._suspects.clear(stock.table.key, self._network.switches)
            self._network.recovering.pop(stock.table.key, None)

    async def _load(self, stocks: Iterable[Stock]) -> None:
        for stock in stocks:
            await stock.take_rules(self._stored)

    async def _read(self, real: RealSwitch, stocks: Iterable[Stock]) -> None:
        by_key = self._programs[real.name].by_key
        tables = {each: by_key[each.table.key] for each in stocks if real.name in each.suspects}
        if not (ids := [number for table in tables.values() for number in table.real_ids]):
            return
        with _or_down(real):
            found = await real.read_tables(ids, sum(real.sizes[t.real.id] for t in tables.values()))
            for table in tables.values():
                await self._network.cells.of(table.key, real.name).read_frontier(real, table)
        for stock, table in tables.items():
            self._on_read(table, real.name, len(found[table.real.id]))
            await stock.take_entries(real.name, table, found)

    async def _recover(self, stock: Stock, *, is_large: bool) -> None:
        """The owners with the fewest rules come first, so that they are served again soonest."""
        key = stock.table.key
        view = self._core.view
        findings = await stock.findings()
        self._network.recoveries += 1
        recoveries = self._core.recover(key, findings)
        sizes = {
            r.switch: stock.rules.get(r.switch) or view.count(key, r.switch) for r in recoveries
        }
        for recovery in sorted(recoveries, key=lambda each: sizes[each.switch]):
            await self._rebuild(stock, recovery)
            name = recovery.switch
            if is_large and sizes[name] <= _LARGE and self._is_forwarding(name):
                await self._restore_defaults(self._network.switches[name], [stock.table])
                self._suspects.clear(key, [name])
        for real in (each for each in self._up if each.name in stock.suspects):
            await self._writer.permits.revoke_unused(key, real)
            is_due = self._is_at_the_start and not is_large and view.use(key, real.name).degraded
            if is_due or not real.is_open:
                stock.progress.begin("writing its rules", 0)
                await self._network.converger.fill(key, real.name)

    async def _recover_shared(self, stock: Stock) -> None:
        key = stock.table.key
        self._network.recoveries += 1
        recovery = self._core.recover_shared(key, stock.shared_findings())
        pacer = Pacer()
        for _ in recovery.build():
            await pacer.pause()
        self._renumber(recovery.renumbered)
        outcome = self._core.finish_shared_recovery(recovery)
        self._network.recoveries += 1
        stock.progress.uses.clear()
        members = [real for real in self._up if real.name in stock.suspects]
        # A member that is down may still be forwarding, and must not see what changes now.
        await together([self._writer.permits.revoke_unused(key, real) for real in members])
        self._writes += count_entries(outcome.steps)
        if members:
            await self._writer.carry_out(members[0].name, outcome)
        for real in members:
            rules = recovery.rules_of(real.name)
            before = recovery.renumbered.items()
            new = {
                rule.cell for n, rule in before if stock.has_had_another_cell(real.name, n, rule)
            }
            await self._restore_cells(real, key, rules, {rule.cell for rule in rules}, new)
        if shut := [real for real in members if not real.is_open]:
            stock.progress.begin("writing its rules", 0)
            await self._network.converger.fill(key, shut[0].name)

    def _renumber(self, rules: Mapping[int, Rule]) -> None:
        """Gives the rules of a shared table the ids and cells that the core has chosen."""
        if not rules:
            return
        with self._journal.transaction():
            self._journal.renumber({before: (rule.id, rule.cell) for before, rule in rules.items()})
        notes = self._network.notes
        notes |= {rules[before].id: notes.pop(before) for before in rules.keys() & notes.keys()}

    async def _rebuild(self, stock: Stock, recovery: Recovery) -> None:
        name = recovery.switch
        pacer = Pacer()
        for _ in recovery.build():
            await pacer.pause()
        stock.forget(name)
        stock.progress.uses.pop(name, None)
        outcome = self._core.finish_recovery(recovery)
        self._network.recoveries += 1
        self._writes += count_entries(outcome.steps)
        await self._writer.carry_out(name, outcome)
        if name in stock.suspects and name not in self._down:
            real = self._network.switches[name]
            in_use = recovery.cells_in_use
            new = stock.new_cells[name]
            await self._restore_cells(real, stock.table.key, recovery.rules(), in_use, new)

    async def _restore_cells(
        self, real: RealSwitch, key: str, rules: Iterable[Rule], in_use: set[int], new: set[int]
    ) -> None:
        """Clears the counters that no rule has counted on, and sets the meters as journalled.

        `new` are those of the cells in use that rules have only just been given.
        """
        table = self._programs[real.name].by_key[key]
        watch = self._network.cells.of(key, real.name)
        notes = self._network.notes
        watch.close_all_but(in_use)
        async for some in in_slices(rules if table.counts_rules else (), 8 * SLICE):
            watch.open(some)
            for rule in (each for each in some if each.id in notes):
                watch.set_timeout(rule, notes[rule.id].idle_timeout_ns)
        try:
            await watch.reserve(real, table, self._core.view.cell_limit(key, real.name))
            await watch.start_afresh(real, table, in_use, new)
            if table.meter_id:
                await self._restore_meters(real, table)
        except P4Error as error:
            raise SwitchError(real.name, error.message) from None

    async def _restore_meters(self, real: RealSwitch, table: WovenTable) -> None:
        wanted: dict[int, p4r.MeterConfig] = {}
        for meter in (
            each.direct_meter_entry for each in entities.stored(self._journal, real.name)
        ):
            if meter.table_entry.table_id == table.visible.id and meter.HasField("config"):
                key = table.parse_key(meter.table_entry)
                if rule := self._core.view.find(table.key, real.name, *key):
                    wanted[rule.cell] = meter.config
        await self._network.cells.of(table.key, real.name).set_meters(real, table, wanted)

    def _is_forwarding(self, name: str) -> bool:
        return name not in self._down and self._network.switches[name].is_open

    def _must_stay_shut(self, name: str) -> bool:
        """Whether it has yet to get rules before it may forward anything."""
        is_shut = name not in self._down and not self._network.switches[name].is_open
        return is_shut and any(name in each.suspects for each in self._left)

    async def _finish(self, real: RealSwitch, stocks: Iterable[Stock]) -> None:
        # A switch that has been reported anew may have lost its entries again.
        if real.is_up and (ALL_TABLES, real.name) not in self._suspects.reported:
            await self._restore_defaults(real, [s.table for s in stocks if real.name in s.suspects])
            is_whole = (ALL_TABLES, real.name) in self._suspects.taken_up
            if is_whole and not self._must_stay_shut(real.name):
                await real.set_gate(is_open=True)

    async def _restore_defaults(self, real: RealSwitch, tables: list[WovenTable]) -> None:
        """After the rules, or a default action would serve their packets meanwhile."""
        if not (tables := [table for table in tables if not table.visible.profile_id]):
            return
        queries, updates = [messages.default_entry(table.fallback.id) for table in tables], []
        try:
            async with self._writer.locks.holding({real.name}):
                for table, present in zip(tables, await real.read(queries), strict=True):
                    stored = entities.stored_default(self._journal, real.name, table.visible.id)
                    wanted = table.in_fallback(real.program.in_full(stored))
                    is_right = messages.canonical(wanted) == messages.canonical(present)
                    if not (is_right or table.visible.has_const_default):
                        updates.append(messages.update(messages.MODIFY, table.in_fallback(stored)))
                await real.write_all(updates)
                for table, entity in zip(tables, await real.read(queries), strict=True):
                    self._network.defaults[real.name, table.key] = entity.table_entry
        except P4Error as error:
            raise SwitchError(real.name, error.message) from None


@contextlib.contextmanager
def _or_down(real: RealSwitch) -> Iterator[None]:
    """Nothing is known of a switch that cannot be read."""
    try:
        yield
    except Exception as error:
        real.fail(f"its tables cannot be read: {error}")
        raise SwitchError(real.name, real.problem) from None
