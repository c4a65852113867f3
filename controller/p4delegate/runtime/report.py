"""The controller's state as JSON, served on a private socket."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

from p4delegate.core.placement import Placement
from p4delegate.errors import InputError, RunError
from p4delegate.model.match import KeyLayout

Json = dict[str, Any]
Handler = Callable[[Json], AbstractAsyncContextManager[Json]]
"""Gives the answer. Its context lasts until the client hangs up."""

_LONGEST_CALL_S = 30


def describe_placement(placement: Placement, layout: KeyLayout, period_s: float) -> Json:
    obstacles = placement.reach.obstacles
    switches = {
        name: {
            "state": "down"
            if name in obstacles.down
            else "drained"
            if name in obstacles.drained
            else "up",
            "capacity": switch.capacity,
            "used": switch.used,
            "rules": len(switch.rules),
            "own": len(switch.at_home),
            "aggregation": sum(map(len, switch.layers.values())) * (name not in obstacles.down),
            "degraded": sum(len(lost.members) for lost in switch.lost),
            "hosted": sum(len(guest.members) for guest in switch.guests),
        }
        for name, switch in placement.real_switches().items()
    }
    delegations = [
        {
            "id": delegation.id,
            "owner": delegation.owner.name,
            "remote": delegation.remote.name,
            "route": delegation.route.switches,
            "region": layout.describe(delegation.region),
            "rules": len(delegation.members),
            "bits_per_s": round(sum(rule.bits or 0 for rule in delegation.members) / period_s),
        }
        for delegation in placement.delegations.values()
        if delegation.route.hops
    ]
    cut_links = sorted(link for link in obstacles.cut_links if link[0] < link[1])
    return {"switches": switches, "delegations": delegations, "cut_links": cut_links}


async def serve_requests(path: Path, handlers: Mapping[str, Handler]) -> asyncio.Server:
    """A request is one line of JSON with a `command`; so is the answer, or it has an `error`."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(writer.close)
            stack.enter_context(contextlib.suppress(ConnectionError, asyncio.TimeoutError))
            try:
                request = json.loads(await reader.readline())
                reply = await stack.enter_async_context(handlers[request["command"]](request))
            except (ValueError, KeyError, TypeError):
                reply = {"error": "not a request that this controller knows"}
            except (InputError, RunError) as error:
                reply = {"error": str(error), "is_bad_input": isinstance(error, InputError)}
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
    return await asyncio.start_unix_server(answer, sock=listener)
