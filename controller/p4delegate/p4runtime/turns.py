"""The order in which a server's calls reach its device.

Each table has a *lane*, and all else shares one. A call waits for the earlier ones in its lanes.
Writes that wait side by side go to the device together, and share its round trips and its commit.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from finsy.proto import p4r

from p4delegate.p4runtime.locks import SetLocks
from p4delegate.p4runtime.status import Code, P4Error

MAX_WAITING_CALLS = 4096
_MOST_MERGED = 1000  # updates; the first call waits for them all
_ALONE = -1

Result = TypeVar("Result")
Results = list[P4Error | None]
Lanes = frozenset[int]


@dataclass(slots=True)
class _Write:
    request: p4r.WriteRequest
    answer: asyncio.Future[Results]


@dataclass(slots=True)
class _Group:
    lanes: Lanes
    writes: list[_Write] = field(default_factory=list)
    updates: int = 0


class Turns:
    """Work that has begun is finished, even if its client gives up."""

    def __init__(
        self,
        check: Callable[[p4r.WriteRequest], None],
        write: Callable[[Sequence[p4r.Update]], Awaitable[Results]],
    ) -> None:
        """`check` raises `P4Error` for a request that is not to be written when its turn comes."""
        self._check, self._write = check, write
        self._locks, self._waiting = SetLocks[int](), 0
        self._last: _Group | None = None
        """The latest to join the queue, if that is writes which are still waiting."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._lone_calls = 0

    async def read(self, entity: p4r.Entity, work: Callable[[], Awaitable[Result]]) -> Result:
        return await self._run(self._lanes([entity.table_entry.table_id]), work)

    async def alone(self, work: Callable[[], Awaitable[Result]]) -> Result:
        """After all earlier calls, and before all later ones."""
        return await self._run(frozenset([*self._locks.busy(), _ALONE]), work, is_lone=True)

    def write(self, request: p4r.WriteRequest) -> Awaitable[Results]:
        self._admit()
        lanes = self._lanes([each.entity.table_entry.table_id for each in request.updates])
        group, loop = self._last, asyncio.get_running_loop()
        if not group or group.lanes != lanes or group.updates + len(request.updates) > _MOST_MERGED:
            group = self._last = _Group(lanes)
            self._tasks.add(task := loop.create_task(self._serve(group, self._locks.ask(lanes))))
            task.add_done_callback(self._tasks.remove)
        group.writes.append(write := _Write(request, loop.create_future()))
        group.updates += len(request.updates)
        return write.answer

    def _lanes(self, table_ids: list[int]) -> Lanes:
        return frozenset([*table_ids, _ALONE] if self._lone_calls else table_ids)

    async def _run(
        self, lanes: Lanes, work: Callable[[], Awaitable[Result]], *, is_lone: bool = False
    ) -> Result:
        def finish(_: object) -> None:
            self._lone_calls -= is_lone
            self._locks.release(lanes)

        self._admit()
        self._last, self._lone_calls = None, self._lone_calls + is_lone
        try:
            await self._locks.take(lanes)
        except asyncio.CancelledError:
            self._lone_calls -= is_lone
            raise
        finally:
            self._waiting -= 1
        task = asyncio.ensure_future(work())
        task.add_done_callback(finish)
        return await asyncio.shield(task)

    def _admit(self) -> None:
        if self._waiting >= MAX_WAITING_CALLS:
            raise P4Error(Code.UNAVAILABLE, f"{MAX_WAITING_CALLS} calls are waiting; try again")
        self._waiting += 1

    async def _serve(self, group: _Group, turn: Awaitable[None]) -> None:
        await turn
        self._last = None if self._last is group else self._last
        self._waiting -= len(group.writes)
        writes = [each for each in group.writes if not each.answer.cancelled()]
        try:
            writes = [*filter(self._is_allowed, writes)]
            results = await self._write([u for each in writes for u in each.request.updates])
            for each in writes:
                count = len(each.request.updates)
                if not each.answer.done():
                    each.answer.set_result(results[:count])
                del results[:count]
        except Exception as error:  # it is raised in each call
            for each in (each for each in writes if not each.answer.done()):
                each.answer.set_exception(error)
        finally:
            self._locks.release(group.lanes)
            for each in writes:
                each.answer.cancel()

    def _is_allowed(self, write: _Write) -> bool:
        try:
            self._check(write.request)
        except P4Error as error:
            write.answer.set_exception(error)
        return not write.answer.done()
