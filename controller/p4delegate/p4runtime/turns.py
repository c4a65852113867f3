"""The order in which a server's calls reach its device: one at a time, as they came.

Writes that wait side by side go together, and so share the device's round trips and its commit.
While a table is *held up*, calls that leave it alone pass those that wait for it.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from finsy.proto import p4r

from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.messages import entry_in
from p4delegate.p4runtime.status import Code, P4Error

MAX_WAITING_CALLS = 4096
_MOST_MERGED = 1000  # updates; the first call waits for them all
_LOOK_AGAIN_S = 0.1  # a table may come to be held up while calls are waiting

Result = TypeVar("Result")
Results = list[P4Error | None]


@dataclass(slots=True)
class _Call:
    answer: asyncio.Future[Any]
    write: tuple[p4r.WriteRequest, Batch] | None = None


@dataclass(slots=True, eq=False)
class _Turn:
    tables: frozenset[int]
    """By id, and 0 for other entities. If there are none, it may concern everything."""
    work: Callable[[], Awaitable[Any]] | None = None
    """None for writes."""
    calls: list[_Call] = field(default_factory=list)
    updates: int = 0
    task: asyncio.Task[None] | None = None


class Turns:
    """Work that has begun is finished, even if its client gives up."""

    def __init__(
        self,
        check: Callable[[p4r.WriteRequest], None],
        write: Callable[[Batch], Awaitable[Results]],
        held_up: Callable[[], AbstractSet[int]],
    ) -> None:
        """`check` raises `P4Error` for a request that is not to be written when its turn comes."""
        self._check, self._write, self._held_up = check, write, held_up
        self._queue: list[_Turn] = []
        self._waiting = 0
        self._timer: asyncio.TimerHandle | None = None

    def run(
        self, tables: Iterable[int], work: Callable[[], Awaitable[Result]]
    ) -> Awaitable[Result]:
        return self._join(_Turn(frozenset(tables), work), None)

    def write(self, request: p4r.WriteRequest) -> Awaitable[Results]:
        batch = Batch.of(request)
        tables = frozenset(batch.table_ids)
        if 0 in tables:  # counters and meters may be a table's too
            tables = frozenset([entry_in(each.entity).table_id for each in request.updates])
        last = self._queue[-1] if self._queue else None
        is_open = last and not (last.task or last.work) and last.tables == tables
        if not (last and is_open and last.updates + len(batch) <= _MOST_MERGED):
            last = _Turn(tables)
        last.updates += len(batch)
        return self._join(last, (request, batch))

    def _join(
        self, turn: _Turn, write: tuple[p4r.WriteRequest, Batch] | None
    ) -> asyncio.Future[Any]:
        if self._waiting >= MAX_WAITING_CALLS:
            raise P4Error(Code.UNAVAILABLE, f"{MAX_WAITING_CALLS} calls are waiting; try again")
        self._waiting += 1
        turn.calls.append(call := _Call(asyncio.get_running_loop().create_future(), write))
        if len(turn.calls) == 1:
            self._queue.append(turn)
            self._advance()
        return call.answer

    def _advance(self) -> None:
        loop, passed = asyncio.get_running_loop(), set[int]()
        held_up = self._held_up() if len(self._queue) > 1 else frozenset()
        for turn in self._queue:
            is_free = not passed or (turn.tables and turn.tables.isdisjoint(passed))
            if is_free and not turn.task:
                self._waiting -= len(turn.calls)
                turn.task = loop.create_task(self._serve(turn))
            if turn.tables.isdisjoint(held_up | passed):
                break
            passed |= turn.tables
        if self._waiting and self._timer is None:
            self._timer = loop.call_later(_LOOK_AGAIN_S, self._look_again)

    def _look_again(self) -> None:
        self._timer = None
        self._advance()

    async def _serve(self, turn: _Turn) -> None:
        calls = [each for each in turn.calls if not each.answer.done()]
        try:
            calls = [*filter(self._is_allowed, calls)]
            work = turn.work or partial(self._write_together, calls)
            results = await work() if calls else []
            for call, result in zip(calls, [results] if turn.work else results, strict=False):
                if not call.answer.done():
                    call.answer.set_result(result)
        except Exception as error:  # it is raised in each call
            for call in (each for each in calls if not each.answer.done()):
                call.answer.set_exception(error)
        finally:
            self._queue.remove(turn)
        self._advance()

    async def _write_together(self, calls: list[_Call]) -> list[Results]:
        batches = [call.write[1] for call in calls if call.write]
        results = iter(await self._write(Batch.joined(batches)))
        return [[*islice(results, len(batch))] for batch in batches]

    def _is_allowed(self, call: _Call) -> bool:
        try:
            if call.write:
                self._check(call.write[0])
        except P4Error as error:
            call.answer.set_exception(error)
        return not call.answer.done()
