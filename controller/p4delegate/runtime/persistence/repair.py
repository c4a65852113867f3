"""One attempt to make the suspect tables agree with the journal.

Small tables go first, and together. Each large one follows in steps, between which everything else
is served.
"""

import contextlib
import gc
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from p4delegate.model.writes import Step
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import adoption, entities
from p4delegate.runtime.persistence.adoption import Readings, adopt_rules, read_for_adoption
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.stocktaking import Stock, journalled
from p4delegate.runtime.slices import Pacer
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError
from p4delegate.runtime.southbound.suspects import ALL_TABLES
from p4delegate.runtime.southbound.writer import Reach, reach_of, together

_LARGE = 5000  # rules; fewer are rebuilt in a tenth of a second

log = logging.getLogger(__name__)


class Repair:
    def __init__(
        self,
        network: LiveNetwork,
        journal: Journal,
        suspects: Mapping[str, set[str]],
        on_read: Callable[[WovenTable, str, int], None],
    ) -> None:
        """`suspects` are by table, and taken up. `on_read` is told the slots in use on a switch."""
        self._network, self._core, self._writer = network, network.core, network.writer
        self._journal, self._by_table, self._on_read = journal, suspects, on_read
        self._suspects, self._down = network.writer.suspects, network.core.view.obstacles.down
        self._names = sorted(set[str]().union(*suspects.values()))
        self._programs = {name: network.switches[name].program for name in self._names}
        self._up = [network.switches[name] for name in self._names if name not in self._down]
        self._left: list[Stock] = []
        self._steps = 0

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
        await self._mend([each for each in self._left if each not in large])
        on_small_tables_done()
        for stock in large:
            with _without_collections():
                await self._mend([stock], Pacer())
        if self._steps:
            log.info("reconciled the switches with the journal, in %d steps", self._steps)

    async def _read_guards(self, real: RealSwitch) -> None:
        async with self._writer.locks.holding({real.name}):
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
        rows = {n: await journalled(self._journal, network.switches[n]) for n in self._names}
        tables = {
            k: t for real in network.switches.values() for k, t in real.program.by_key.items()
        }
        for name, program in self._programs.items():
            if network.switches[name].program is not program:
                raise SwitchError(name, "it has got another program meanwhile")
        for key in self._by_table.keys() & tables.keys():
            its = {name: rows[name][key] for name in self._by_table[key] if key in rows[name]}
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
            use = view.use(key, name)
            stock.progress.uses[name] = use._replace(rules=stock.rules.get(name, use.rules))
        self._network.recovering[key] = stock.progress

    async def _mend(self, stocks: Sequence[Stock], pacer: Pacer | None = None) -> None:
        reads = [self._read(real, stocks) for real in self._up]
        await together([*reads, *(stock.parse_rules() for stock in stocks)])
        for stock in stocks:
            key = stock.table.key
            steps, reach = await self._rebuild(stock, pacer)
            stock.progress.begin("writing what differs", len(steps))
            await self._writer.carry_out(key, steps, reach, stock.progress.advance)
            held = {name for table, name in self._suspects.taken_up if table == key}
            await self._revoke(key, held, stock.suspects - held)
            self._steps += len(steps)
            self._left.remove(stock)
        await together([self._finish(real, stocks) for real in self._up])
        self._suspects.clear(ALL_TABLES, (n for n in self._names if not self._must_stay_shut(n)))
        for stock in stocks:
            self._suspects.clear(stock.table.key, self._network.switches)
            self._network.recovering.pop(stock.table.key, None)

    async def _revoke(self, table: str, held: set[str], served: set[str]) -> None:
        """Those that are served again may have writes under way, which need their permits."""
        async with self._writer.locks.holding(served):
            unsure = self._suspects.switches(table) - held
            await self._writer.permits.revoke_unused(table, held | served - unsure, unsure)

    async def _read(self, real: RealSwitch, stocks: Iterable[Stock]) -> None:
        stocks = [each for each in stocks if real.name in each.suspects]
        if not (ids := [number for each in stocks for number in each.table.real_ids]):
            return
        with _or_down(real):
            found = await real.read_tables(ids, sum(real.sizes[s.table.real.id] for s in stocks))
        for stock in stocks:
            stock.found[real.name] = [e for number in stock.table.real_ids for e in found[number]]
            stock.used[real.name] = len(found[stock.table.real.id])
            self._on_read(stock.table, real.name, stock.used[real.name])

    async def _rebuild(self, stock: Stock, pacer: Pacer | None) -> tuple[list[Step], Reach]:
        """Each switch that it has a write for is taken up at once."""
        key, findings = stock.table.key, await stock.findings()
        steps, reach, sound = list[Step](), Reach(set(), []), set[str]()

        def busy() -> set[str]:
            return {n for n in self._writer.locks.busy() if (key, n) not in self._suspects.taken_up}

        owners = set[str]()
        while not owners >= (wanted := self._owners(stock) | {*findings.entries}):
            await self._writer.take_up(key, owners := wanted)  # a link may be cut meanwhile
        if pacer:
            self._show(stock)
        self._network.recoveries += 1
        for part in self._core.recover(key, findings, busy):
            steps += part.steps
            touched, aggregations = reach_of(part.steps)
            self._suspects.taken_up.update((key, name) for name in touched)
            reach.switches.update(touched)
            reach.aggregations.extend(aggregations)
            if pacer:
                if part.sound and part.sound not in reach.switches | sound:
                    sound.add(part.sound)
                    await self._serve_early(stock, part.sound)
                await pacer.pause()
        self._network.recoveries += 1
        stock.progress.uses.clear()
        await self._writer.take_up(key, reach.switches)
        return steps, reach

    async def _serve_early(self, stock: Stock, name: str) -> None:
        """A failure here will be met again at the end, when the core is whole."""
        if name in stock.suspects and stock.rules[name] <= _LARGE:
            with contextlib.suppress(P4Error):
                await self._restore_defaults(self._network.switches[name], [stock.table])
                self._suspects.clear(stock.table.key, [name])
                stock.progress.uses.pop(name, None)

    def _must_stay_shut(self, name: str) -> bool:
        """Whether it has yet to get rules before it may forward anything."""
        is_shut = name not in self._down and not self._network.switches[name].is_open
        return is_shut and any(name in each.suspects for each in self._left)

    async def _finish(self, real: RealSwitch, stocks: Iterable[Stock]) -> None:
        if (
            real.is_up and (ALL_TABLES, real.name) not in self._suspects.reported
        ):  # or it may be empty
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


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """They would walk through the rules again and again, to find next to nothing."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
