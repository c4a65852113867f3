"""The private socket on which a controller answers operators."""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime.status import P4Error

Json = dict[str, Any]
Handler = Callable[[Json], AbstractAsyncContextManager[Json]]
"""Gives the answer. Its context lasts until the client hangs up."""

_LONGEST_CALL_S, _LONGEST_REQUEST = 120, 64 << 20
_INTERRUPTED = "the controller has stopped, or is restoring a backup; ask again once it is back"


@contextlib.asynccontextmanager
async def serving_requests(path: Path, handlers: Mapping[str, Handler]) -> AsyncIterator[None]:
    """A request is one line of JSON with a `command`; so is the answer, or it has an `error`.

    Requests that are still under way at the end get an error, since nothing would finish them.
    """
    calls: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        calls.add(call := asyncio.create_task(answer(reader, writer)))
        call.add_done_callback(calls.discard)

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(writer.close)
            stack.enter_context(contextlib.suppress(ConnectionError, asyncio.TimeoutError))
            try:
                request = json.loads(await reader.readline())
                reply = await stack.enter_async_context(handlers[request["command"]](request))
            except (ValueError, KeyError, TypeError):
                reply = {"error": "not a request that this controller knows"}
            except (InputError, RunError, P4Error) as error:
                reply = {"error": str(error), "is_bad_input": isinstance(error, InputError)}
            except asyncio.CancelledError:
                writer.write(json.dumps({"error": _INTERRUPTED}).encode() + b"\n")
                raise
            writer.write(json.dumps(reply).encode() + b"\n")
            await asyncio.wait_for(reader.read(1), _LONGEST_CALL_S)

    listener = socket.socket(socket.AF_UNIX)
    try:
        os.fchmod(listener.fileno(), 0o600)  # bind gives the file this mode
        if path.is_socket():
            path.unlink()
        listener.bind(str(path))
    except OSError as error:
        listener.close()
        raise RunError(f"cannot listen on {path}: {error.strerror or error}") from None
    server = await asyncio.start_unix_server(accept, sock=listener, limit=_LONGEST_REQUEST)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        server.close()
        for call in calls:
            call.cancel()
