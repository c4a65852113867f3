"""Makes calls to several switches side by side, so that they work while the controller does."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

Result = TypeVar("Result")


async def together(
    calls: Sequence[Awaitable[Result]], meanwhile: Callable[[], None] | None = None
) -> list[Result]:
    """Returns the calls' results. Every call may finish, even if one fails.

    Each request is sent before the next is prepared, and `meanwhile` runs once all are out.
    """
    if len(calls) <= 1 and meanwhile is None:
        return [await call for call in calls]
    tasks: list[asyncio.Future[Result]] = []
    try:
        for call in calls:
            tasks.append(asyncio.ensure_future(call))
            await asyncio.sleep(0)  # the task runs, and starts one of gRPC's
        if meanwhile:
            await asyncio.sleep(0)  # the last of those runs
            meanwhile()
        for task in tasks:
            if not task.done():
                await asyncio.wait([task])
    except BaseException:
        for task in tasks:
            task.cancel()
        for call in calls[len(tasks) :]:
            asyncio.ensure_future(call).cancel()
        raise
    failures = [failure for task in tasks if (failure := task.exception())]
    if failures:
        raise failures[0]
    return [task.result() for task in tasks]
