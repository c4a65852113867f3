"""Long jobs take turns with the event loop's other work."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

SLICE = 1000


async def in_slices(items: Sequence[Item]) -> AsyncIterator[Sequence[Item]]:
    for start in range(0, len(items), SLICE):
        if start:
            await asyncio.sleep(0.001)  # with 0, each step of a gRPC call would wait for a slice
        yield items[start : start + SLICE]
