"""Keeps a P4Runtime service on loopback from the machine's other accounts."""

# ruff: noqa: N802 - gRPC names the methods

from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

import grpc
from finsy.proto import p4r_grpc

from p4delegate import peers

_Context = grpc.aio.ServicerContext[Any, Any]


class OwnerOnly(p4r_grpc.P4RuntimeServicer):
    """Passes on the calls of one account and of root. All others get `PERMISSION_DENIED`."""

    def __init__(self, service: p4r_grpc.P4RuntimeServicer, owner_uid: int, address: str) -> None:
        """`address` is where the service listens, as `127.0.0.1:PORT`."""
        self._service: Any = service  # its hints are for blocking calls
        self._owner_uid = owner_uid
        self._port = int(address.rpartition(":")[2])

    async def Capabilities(self, request: Any, context: _Context) -> Any:
        if not self._is_allowed(context):
            await self._refuse(context)
        return await self._service.Capabilities(request, context)

    async def Write(self, request: Any, context: _Context) -> Any:
        if not self._is_allowed(context):
            await self._refuse(context)
        return await self._service.Write(request, context)

    async def Read(self, request: Any, context: _Context) -> AsyncIterator[Any]:
        if not self._is_allowed(context):
            await self._refuse(context)
        async with aclosing(self._service.Read(request, context)) as responses:
            async for response in responses:
                yield response

    async def SetForwardingPipelineConfig(self, request: Any, context: _Context) -> Any:
        if not self._is_allowed(context):
            await self._refuse(context)
        return await self._service.SetForwardingPipelineConfig(request, context)

    async def GetForwardingPipelineConfig(self, request: Any, context: _Context) -> Any:
        if not self._is_allowed(context):
            await self._refuse(context)
        return await self._service.GetForwardingPipelineConfig(request, context)

    async def StreamChannel(self, request_iterator: Any, context: _Context) -> AsyncIterator[Any]:
        if not self._is_allowed(context):
            # A client that is refused while it sends its first message would not see the reason.
            await anext(request_iterator, None)
            await self._refuse(context)
        async with aclosing(self._service.StreamChannel(request_iterator, context)) as messages:
            async for message in messages:
                yield message

    def _is_allowed(self, context: _Context) -> bool:
        _, host, port = context.peer().split(":")  # as in ipv4:127.0.0.1:40000
        return peers.is_owner_or_root(self._owner_uid, (host, int(port)), self._port)

    async def _refuse(self, context: _Context) -> None:
        """Ends the call, by raising gRPC's exception."""
        message = peers.refusal(self._owner_uid, self._port)
        await context.abort(grpc.StatusCode.PERMISSION_DENIED, message)
