"""The real tables that may not be as the core has them. Only writes to these have to wait."""

import asyncio
import logging
from collections.abc import Container, Iterable

from p4delegate.p4runtime.status import P4Error

ALL_TABLES, NO_TABLE = "*", ""
"""In place of a table's key. The second is for work on what is not delegated."""
Place = tuple[str, str]
"""A table and a switch."""

log = logging.getLogger(__name__)


class Suspects:
    """Anyone may report a place. The reconciler takes it up, and clears it when it is done."""

    def __init__(self) -> None:
        self.in_step, self.out_of_step = asyncio.Event(), asyncio.Event()
        self.failures: list[P4Error] = []
        """What has gone wrong since the last reconciliation."""
        self.reported: set[Place] = set()
        self.taken_up: set[Place] = set()
        self._changed = asyncio.Event()

    def report(
        self, switches: Iterable[str], failure: P4Error | None = None, table: str = ALL_TABLES
    ) -> None:
        """Calls for a reconciliation."""
        if failure:
            log.warning("%s", failure.message)
            self.failures.append(failure)
        self.reported.update((table, switch) for switch in switches)
        self.in_step.clear()
        self.out_of_step.set()

    def clear(self, table: str, switches: Iterable[str]) -> None:
        self.taken_up.difference_update((table, switch) for switch in switches)
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    def clear_all(self) -> None:
        self.taken_up.clear()
        self.clear(ALL_TABLES, ())

    def switches(self, table: str, *, even_if_taken_up: bool = True) -> set[str]:
        """Returns those on which work on the table has to wait."""
        places = self.reported | self.taken_up if even_if_taken_up else self.reported
        return {name for key, name in places if table == ALL_TABLES or key in (ALL_TABLES, table)}

    def are_clear(self, table: str, switches: Container[str]) -> bool:
        if not (self.reported or self.taken_up):
            return True
        return not any(name in switches for name in self.switches(table))

    async def until_some_are_cleared(self) -> None:
        await self._changed.wait()
