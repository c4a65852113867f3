"""Lets blocking code use the asyncio client."""

import asyncio
import functools
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

import grpc

Result = TypeVar("Result")


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """gRPC's asyncio layer wants a single loop in a process."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="P4Runtime clients", daemon=True).start()
    # For good: else the last channel to be collected shuts that layer down under the loop.
    loop.call_soon_threadsafe(grpc.aio.init_grpc_aio)
    return loop


def wait_for(call: Coroutine[Any, Any, Result]) -> Result:
    return asyncio.run_coroutine_threadsafe(call, _event_loop()).result()
