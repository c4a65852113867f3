"""A P4Runtime client that deals in plain protobuf messages, on top of finsy's."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, cast

import grpc
from finsy.p4client import P4Client, P4ClientError
from finsy.proto import U128, p4r, p4r_grpc, rpc_code

from p4delegate.p4runtime.status import Code, P4Error

CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", -1),  # BMv2 answers a Read in one message
    ("grpc.max_metadata_size", 4 << 20),  # a failed batch has a detail for every update
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.use_local_subchannel_pool", 1),  # or a new client inherits an old one's back-off
)
_UPDATES_PER_WRITE = 2000
_GOODBYE_S = 0.5

StreamHandler = Callable[[p4r.StreamMessageResponse], None]


class _FinsyClient(P4Client):
    """finsy offers no way to pass channel options."""

    tls: grpc.ChannelCredentials | None = None

    async def open(self, **_: Any) -> None:
        if self.tls:
            self._channel = grpc.aio.secure_channel(self._address, self.tls, CHANNEL_OPTIONS)
        else:
            self._channel = grpc.aio.insecure_channel(self._address, CHANNEL_OPTIONS)
        self._stub = p4r_grpc.P4RuntimeStub(self._channel)

    async def write(self, request: p4r.WriteRequest) -> None:
        """Without finsy's deadline, whose timer costs a sixth of a small call."""
        assert self._stub
        try:
            await cast(Awaitable[object], self._stub.Write(request))
        except grpc.RpcError as error:
            raise P4ClientError(error, "Write") from None

    async def hang_up(self) -> None:
        if self._stream:
            await self._stream.done_writing()


class SwitchClient:
    """One connection to one device. Failed calls raise `P4Error`."""

    def __init__(
        self, address: str, device_id: int, tls: grpc.ChannelCredentials | None = None
    ) -> None:
        self.address = address
        self.device_id = device_id
        self.is_primary = False
        self._client = _FinsyClient(address)
        self._client.tls = tls
        self._election_id: p4r.Uint128 | None = None
        self._sending = asyncio.Lock()
        self._listening: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """Enough for reading."""
        await self._client.open()

    async def claim(
        self, election_id: int, on_message: StreamHandler, on_end: Callable[[], None] = lambda: None
    ) -> None:
        """Opens the stream, waiting for the device if need be, and bids to be the primary."""
        self._election_id = U128.encode(election_id)
        bid = p4r.MasterArbitrationUpdate(device_id=self.device_id, election_id=self._election_id)
        await self.send(p4r.StreamMessageRequest(arbitration=bid))
        with _as_p4_error():
            answer = await self._client.receive()
        self.is_primary = answer.arbitration.status.code == rpc_code.OK
        self._listening = asyncio.create_task(self._listen(on_message))
        self._listening.add_done_callback(lambda task: None if task.cancelled() else on_end())

    async def close(self, *, politely: bool = True) -> None:
        """Lets the device end the stream, so that the election id is free again at once."""
        if self._listening:
            goodbye = asyncio.ensure_future(self._client.hang_up())
            await asyncio.wait([self._listening], timeout=_GOODBYE_S * politely)
            goodbye.cancel()
            self._listening.cancel()
            await asyncio.wait([self._listening])
        await self._client.close()

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        async with self._sending:  # gRPC allows one write at a time
            with _as_p4_error():
                await self._client.send(message)

    async def get_pipeline(self) -> p4r.ForwardingPipelineConfig:
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=self.device_id,
            response_type=p4r.GetForwardingPipelineConfigRequest.P4INFO_AND_COOKIE,
        )
        with _as_p4_error():
            return (await self._client.request(request)).config

    async def set_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        request = p4r.SetForwardingPipelineConfigRequest(
            device_id=self.device_id,
            election_id=self._election_id,
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config=config,
        )
        with _as_p4_error():
            await self._client.request(request)

    async def write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        """A result for each update."""
        results: list[P4Error | None] = [None] * len(updates)
        for start in range(0, len(updates), _UPDATES_PER_WRITE):
            request = p4r.WriteRequest(
                device_id=self.device_id,
                election_id=self._election_id,
                updates=updates[start : start + _UPDATES_PER_WRITE],
            )
            if self._client.channel is None:
                raise P4Error(Code.UNAVAILABLE, "the connection has closed")
            try:
                await self._client.write(request)
            except P4ClientError as error:
                if not error.details:
                    raise P4Error.from_number(error.code, error.message) from None
                for index, detail in error.details.items():
                    failure = P4Error.from_number(detail.canonical_code, detail.message)
                    results[start + index] = failure
        return results

    async def write_all(self, updates: Sequence[p4r.Update]) -> None:
        """Raises the first update's error, if any fails."""
        for error in await self.write(updates):
            if error:
                raise error

    async def read(self, entities: Sequence[p4r.Entity]) -> list[p4r.Entity]:
        request = p4r.ReadRequest(device_id=self.device_id, entities=entities)
        with _as_p4_error():
            return [e async for part in self._client.request_iter(request) for e in part.entities]

    async def _listen(self, on_message: StreamHandler) -> None:
        with contextlib.suppress(P4Error), _as_p4_error():
            while True:
                message = await self._client.receive()
                if message.HasField("arbitration"):
                    self.is_primary = message.arbitration.status.code == rpc_code.OK
                on_message(message)
        self.is_primary = False


@contextlib.contextmanager
def _as_p4_error() -> Iterator[None]:
    try:
        yield
    except P4ClientError as error:
        raise P4Error.from_number(error.code, error.message) from None
    except (
        RuntimeError,
        asyncio.InvalidStateError,
        grpc.aio.UsageError,
        AssertionError,
    ):  # all mean "closed"
        raise P4Error(Code.UNAVAILABLE, "the stream has closed") from None
