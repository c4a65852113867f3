"""Long jobs take turns with the event loop's other work."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

SLICE = 1000
BACKGROUND_SLICE = 64
TURN_S = 0.025


async def in_slices(items: Sequence[Item], size: int = SLICE) -> AsyncIterator[Sequence[Item]]:
    for start in range(0, len(items), size):
        if start:
            await asyncio.sleep(0.001)  # with 0, each step of a gRPC call would wait for a slice
        yield items[start : start + size]


def for_a_turn(items: Iterable[Item]) -> Iterator[Item]:
    """For items whose cost is not known beforehand. Ends early if the caller takes long."""
    deadline = time.monotonic() + TURN_S
    for item in items:
        yield item
        if time.monotonic() > deadline:
            return
