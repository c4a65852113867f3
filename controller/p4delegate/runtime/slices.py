"""Long jobs take turns with the event loop's other work."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")

SLICE = 1000
BACKGROUND_SLICE = 128
TURN_S = 0.025
_BACKGROUND_TURN_S = 0.005  # a new client's first write may wait for thirty of these
_AMENDS = 1 / 2  # of a long step; or each round trip of a new connection would wait for another


async def in_slices(items: Iterable[Item], size: int = SLICE) -> AsyncIterator[list[Item]]:
    items = iter(items)
    some = [*islice(items, size)]
    while some:
        following = [*islice(items, size)] if len(some) == size else []
        yield some
        if some := following:
            await give_way()


async def give_way(seconds: float = 0) -> None:
    """Lets other work run."""
    await asyncio.sleep(seconds + 0.001)  # with 0, each step of a gRPC call would wait for a slice


async def give_way_after(step_s: float) -> None:
    """Lets other work run, and for longer if the caller's last step has taken more than a turn."""
    await give_way(_AMENDS * max(0, step_s - _BACKGROUND_TURN_S))


class Pacer:
    """For a job with many small steps. It gives way whenever it has had a turn."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    async def pause(self) -> None:
        """Lets other work run, if the job has had its turn."""
        if (turn_s := time.monotonic() - self._began) > _BACKGROUND_TURN_S:
            await give_way_after(turn_s)
            self._began = time.monotonic()


def for_a_turn(items: Iterable[Item]) -> Iterator[Item]:
    """For items whose cost is not known beforehand. Ends early if the caller takes long."""
    deadline = time.monotonic() + TURN_S
    for item in items:
        yield item
        if time.monotonic() > deadline:
            return
