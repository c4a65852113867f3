"""Keeps Python's garbage collector from walking through all the rules, which takes seconds.

Whenever many objects have survived a collection, they are frozen: later collections pass them by.
They are still freed once nothing refers to them, unless they are part of a cycle. So what grows
with a table must not be left in one.

Python's own schedule goes by the growth in objects. It would let any number of young ones pile up
while they replace old ones, and so it is not used.
"""

import asyncio
import gc

_LOOK_EVERY_S = 0.1
_MOST_YOUNG = 20_000  # objects; a batch of rules comes and goes without a collection
_MOST_SURVIVORS = 20_000  # a collection walks through these in a few milliseconds


async def collect_garbage() -> None:
    """Takes the place of Python's own schedule, until it is cancelled."""
    gc.disable()
    gc.freeze()  # the libraries
    try:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if len(gc.get_objects(generation=0)) > _MOST_YOUNG:
                gc.collect()
                if len(gc.get_objects()) > _MOST_SURVIVORS:
                    gc.freeze()
    finally:
        gc.enable()
