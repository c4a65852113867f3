"""Keeps Python's garbage collector from walking through all the rules, which takes seconds.

Whenever much has survived a collection, it is frozen: later collections pass it by. A frozen object
is still freed once nothing refers to it, unless it is part of a cycle. So what grows with a table
must not be left in one.

Python's own schedule goes by the growth in objects. It would let any number of young ones pile up
while they replace old ones, and so it is not used.
"""

import asyncio
import gc
import sys

_LOOK_EVERY_S = 0.1
_MOST_YOUNG = 20_000  # objects; a batch of rules comes and goes without a collection
_MOST_BYTES = 4_000_000  # of survivors; not their number, since one dict may have all the rules


async def collect_garbage() -> None:
    """Takes the place of Python's own schedule, until it is cancelled."""
    gc.disable()
    gc.freeze()  # the libraries
    try:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if len(gc.get_objects(generation=0)) > _MOST_YOUNG:
                gc.collect()
                if sum(map(sys.getsizeof, gc.get_objects())) > _MOST_BYTES:
                    gc.freeze()
    finally:
        gc.enable()
