"""Locks on sets of switches, so that work on different switches goes on side by side."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable
from collections.abc import Set as AbstractSet


class SwitchLocks:
    """A set is taken all at once, so there is no deadlock, and in the order of asking."""

    def __init__(self) -> None:
        self._held: set[str] = set()
        self._waiting: dict[asyncio.Future[None], AbstractSet[str]] = {}

    def try_take(self, names: AbstractSet[str]) -> bool:
        if not self._is_free(names, self._waiting.values()):
            return False
        self._held |= names
        return True

    def busy(self) -> set[str]:
        return self._held.union(*self._waiting.values())

    async def take(self, names: AbstractSet[str]) -> None:
        if self.try_take(names):
            return
        self._waiting[turn := asyncio.get_running_loop().create_future()] = names
        try:
            await turn
        except asyncio.CancelledError:
            was_waiting = self._waiting.pop(turn, None) is not None
            self.release(frozenset() if was_waiting else names)
            raise

    @contextlib.asynccontextmanager
    async def holding(self, names: AbstractSet[str]) -> AsyncIterator[None]:
        await self.take(names)
        try:
            yield
        finally:
            self.release(names)

    def release(self, names: AbstractSet[str]) -> None:
        self._held -= names
        ahead: list[AbstractSet[str]] = []
        for turn, wanted in list(self._waiting.items()):
            if not turn.cancelled() and self._is_free(wanted, ahead):
                self._held |= self._waiting.pop(turn)
                turn.set_result(None)
            else:
                ahead.append(wanted)

    def _is_free(self, names: AbstractSet[str], queued: Iterable[AbstractSet[str]]) -> bool:
        return self._held.isdisjoint(names) and all(names.isdisjoint(other) for other in queued)
