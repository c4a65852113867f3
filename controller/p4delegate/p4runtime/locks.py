"""Locks on sets of things, so that work on different things goes on side by side."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Hashable, Iterable
from collections.abc import Set as AbstractSet
from typing import Generic, TypeVar

Name = TypeVar("Name", bound=Hashable)


class SetLocks(Generic[Name]):
    """A set is taken all at once, so there is no deadlock, and in the order of asking."""

    def __init__(self) -> None:
        self._held: set[Name] = set()
        self._waiting: dict[asyncio.Future[None], AbstractSet[Name]] = {}

    def try_take(self, names: AbstractSet[Name]) -> bool:
        if not self._is_free(names, self._waiting.values()):
            return False
        self._held |= names
        return True

    def busy(self) -> set[Name]:
        return self._held.union(*self._waiting.values())

    def ask(self, names: AbstractSet[Name]) -> asyncio.Future[None]:
        """Joins the queue now. The set is the caller's once the future is done."""
        turn = asyncio.get_running_loop().create_future()
        if self.try_take(names):
            turn.set_result(None)
        else:
            self._waiting[turn] = names
        return turn

    async def take(self, names: AbstractSet[Name]) -> None:
        if self.try_take(names):
            return
        try:
            await (turn := self.ask(names))
        except asyncio.CancelledError:
            was_waiting = self._waiting.pop(turn, None) is not None
            self.release(frozenset() if was_waiting else names)
            raise

    @contextlib.asynccontextmanager
    async def holding(self, names: AbstractSet[Name]) -> AsyncIterator[None]:
        await self.take(names)
        try:
            yield
        finally:
            self.release(names)

    def release(self, names: AbstractSet[Name]) -> None:
        self._held -= names
        ahead: set[Name] = set()
        for turn, wanted in list(self._waiting.items()):
            if not turn.cancelled() and self._is_free(wanted, [ahead]):
                self._held |= self._waiting.pop(turn)
                turn.set_result(None)
            else:
                ahead |= wanted

    def _is_free(self, names: AbstractSet[Name], queued: Iterable[AbstractSet[Name]]) -> bool:
        return self._held.isdisjoint(names) and all(names.isdisjoint(other) for other in queued)
