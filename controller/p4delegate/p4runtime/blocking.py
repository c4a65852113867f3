"""Lets blocking code use the asyncio client."""

import asyncio
import functools
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

import grpc

Result = TypeVar("Result")

# `functools.cache` alone would let two threads that come at once each start a loop.
_starting = threading.Lock()


def wait_for(call: Coroutine[Any, Any, Result]) -> Result:
    """Runs a coroutine on the process's one loop, and returns its result. Any thread may call."""
    with _starting:
        loop = _event_loop()
    return asyncio.run_coroutine_threadsafe(call, loop).result()


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """Starts the loop in a thread of its own. gRPC's asyncio layer wants only one in a process."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="P4Runtime clients", daemon=True).start()
    # This holds that layer for good. Otherwise the last channel to be collected shuts it down.
    loop.call_soon_threadsafe(grpc.aio.init_grpc_aio)
    return loop
