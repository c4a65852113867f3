"""Holds the journal's rules, still serialised, until a recovery gets to them."""

import marshal
from array import array
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from p4delegate.p4runtime import wire
from p4delegate.runtime.persistence.journal import Journal, damaged
from p4delegate.runtime.slices import SLICE, Pacer
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError


class PackedEntries:
    """Serialised entries, kept in blocks. As objects of their own they would take twice as much."""

    def __init__(self) -> None:
        self._blocks = deque[bytes]()
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[bytes]:
        for block in self._blocks:
            yield from marshal.loads(block)

    def extend(self, entries: list[bytes]) -> None:
        """Adds some entries, as one block."""
        self._blocks.append(marshal.dumps(entries))
        self._count += len(entries)

    def drain(self) -> Iterator[bytes]:
        """Yields the entries in order, and frees each block on the way."""
        while self._blocks:
            entries = marshal.loads(self._blocks.popleft())
            self._count -= len(entries)
            yield from entries


class Rows:
    """One switch's rules in one table, the oldest first."""

    def __init__(self) -> None:
        self.ids = array("q")
        self.cells = array("q")
        self.entries = PackedEntries()

    def __contains__(self, rule_id: int) -> bool:
        at = bisect_left(self.ids, rule_id)
        return at < len(self.ids) and self.ids[at] == rule_id

    def give_cells(self, size: int) -> list[int]:
        """Gives each rule a cell of its own below `size`, or else 0.

        Returns the positions of the rules that did not have one already.
        """
        cells = np.frombuffer(self.cells, np.int64)
        numbers, first_users = np.unique(cells, return_index=True)
        is_valid = (numbers > 0) & (numbers < size)
        lacks = np.ones(len(cells), bool) if size else cells != 0
        lacks[first_users[is_valid]] = False
        lacking = np.flatnonzero(lacks)
        enough = np.arange(1, min(size, len(cells) + 1))
        free = np.setdiff1d(enough, numbers, assume_unique=True)[: len(lacking)]
        cells[lacking] = 0
        cells[lacking[: len(free)]] = free
        positions: list[int] = lacking.tolist()
        return positions


class StoredRules:
    """One switch's rules. They are read as late as possible, since writes may be waiting."""

    def __init__(self, journal: Journal, real: RealSwitch) -> None:
        self._journal = journal
        self._real = real
        self._switch = real.name
        self._program = real.program
        self._tables = real.program.tables
        self._by_table: dict[str, Rows] | None = None

    async def counts(self) -> dict[str, int]:
        """Returns how many rules each delegated table has."""
        if len(self._tables) == 1:
            return {table.key: self._journal.count(self._switch) for table in self._tables.values()}
        return {key: len(rows.ids) for key, rows in (await self.by_table()).items()}

    async def by_table(self) -> dict[str, Rows]:
        """Returns the rules. Only the first call reads the journal."""
        if self._by_table is None:
            self._by_table = await self._read()
        return self._by_table

    def check_program(self) -> None:
        """Raises `SwitchError` if the journal has gone on to another program's rules."""
        if self._real.program is not self._program:
            raise SwitchError(self._switch, "it has got another program meanwhile")

    async def _read(self) -> dict[str, Rows]:
        by_id = {number: Rows() for number in self._tables}
        pacer = Pacer()
        self.check_program()
        for some in self._journal.rule_slices(self._switch, SLICE):
            entries = defaultdict[Rows, list[bytes]](list)
            for rule_id, encoded, cell in some:
                try:
                    rows = by_id[wire.table_id(encoded)]
                    rows.cells.append(int(cell))
                except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
                    raise damaged(self._journal.path, f"rule {rule_id} is for no table") from None
                rows.ids.append(rule_id)
                entries[rows].append(encoded)
            for rows, its in entries.items():
                rows.entries.extend(its)
            await pacer.pause()
            self.check_program()
        return {self._tables[number].key: rows for number, rows in by_id.items()}
