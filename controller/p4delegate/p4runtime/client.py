"""A P4Runtime client that deals in plain protobuf messages."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import grpc
from finsy.proto import U128, p4r, p4r_grpc, rpc_code

from p4delegate.p4runtime import wire
from p4delegate.p4runtime.status import Code, P4Error, batch_results

CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", -1),  # BMv2 answers a Read in one message
    ("grpc.max_metadata_size", 4 << 20),  # a failed batch has a detail for every update
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.use_local_subchannel_pool", 1),  # or a new client inherits an old one's back-off
)
_UPDATES_PER_WRITE = 2000
_GOODBYE_S, _TIMEOUT_S = 0.5, 300
_Set, _Get = p4r.SetForwardingPipelineConfigRequest, p4r.GetForwardingPipelineConfigRequest

StreamHandler = Callable[[p4r.StreamMessageResponse], None]


class SwitchClient:
    """One connection to one device. Failed calls raise `P4Error`."""

    def __init__(
        self,
        address: str,
        device_id: int,
        tls: grpc.ChannelCredentials | None = None,
        role: str = "",
    ) -> None:
        self.address = address
        self.device_id = device_id
        self.is_primary = False
        self.is_vacant, self.highest_id = False, 0
        """Whether the device has no primary, since it remembers this election id from one."""
        self._tls, self._role = tls, role
        self._election_id: p4r.Uint128 | None = None
        self._sending = asyncio.Lock()
        self._listening: asyncio.Task[None] | None = None
        self._write_header = p4r.WriteRequest(device_id=device_id).SerializeToString()

    async def open(self) -> None:
        """Enough for reading."""
        if self._tls:
            self._channel = grpc.aio.secure_channel(self.address, self._tls, CHANNEL_OPTIONS)
        else:
            self._channel = grpc.aio.insecure_channel(self.address, CHANNEL_OPTIONS)
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)  # its hints are for blocking calls
        self._write: Any = self._channel.unary_unary("/p4.v1.P4Runtime/Write")  # these use bytes
        self._read: Any = self._channel.unary_stream("/p4.v1.P4Runtime/Read")

    async def claim(
        self, election_id: int, on_message: StreamHandler, on_end: Callable[[], None] = lambda: None
    ) -> None:
        """Opens the stream, waiting for the device if need be, and bids to be the primary."""
        self._stream = self._stub.StreamChannel(wait_for_ready=True)
        await self.bid(election_id)
        await self._receive()
        self._listening = asyncio.create_task(self._listen(on_message))
        self._listening.add_done_callback(lambda task: None if task.cancelled() else on_end())

    async def bid(self, election_id: int) -> None:
        """On the stream that is open. The answer comes later."""
        self._election_id = U128.encode(election_id)
        header = p4r.WriteRequest(
            device_id=self.device_id, election_id=self._election_id, role=self._role
        )
        self._write_header = header.SerializeToString()
        bid = p4r.MasterArbitrationUpdate(device_id=self.device_id, election_id=self._election_id)
        if self._role:
            bid.role.name = self._role
        await self.send(p4r.StreamMessageRequest(arbitration=bid))

    async def close(self, *, politely: bool = True) -> None:
        """Lets the device end the stream, so that the election id is free again at once."""
        if self._listening:
            goodbye = asyncio.ensure_future(self._stream.done_writing())
            await asyncio.wait([self._listening], timeout=_GOODBYE_S * politely)
            goodbye.cancel()
            self._listening.cancel()
            await asyncio.wait([self._listening])
        await self._channel.close()

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        async with self._sending:  # gRPC allows one write at a time
            with _as_p4_error():
                await self._stream.write(message)

    async def get_pipeline(self, *, whole: bool = False) -> p4r.ForwardingPipelineConfig:
        """Its P4Info and its cookie; if `whole`, its device config too."""
        parts = _Get.ALL if whole else _Get.P4INFO_AND_COOKIE
        request = _Get(device_id=self.device_id, response_type=parts)
        with _as_p4_error():
            answer = await self._stub.GetForwardingPipelineConfig(request, timeout=_TIMEOUT_S)
        return cast(p4r.ForwardingPipelineConfig, answer.config)

    async def set_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        request = _Set(device_id=self.device_id, election_id=self._election_id, config=config)
        request.action, request.role = _Set.VERIFY_AND_COMMIT, self._role
        with _as_p4_error():
            await self._stub.SetForwardingPipelineConfig(request, timeout=_TIMEOUT_S)

    async def write(self, updates: Sequence[p4r.Update | bytes]) -> list[P4Error | None]:
        """A result for each update. Bytes are from `wire.update`.

        It has no deadline, whose timer would add a sixth to a small call.
        """
        encoded = [each if isinstance(each, bytes) else wire.any_update(each) for each in updates]
        results: list[P4Error | None] = []
        for start in range(0, len(encoded), _UPDATES_PER_WRITE):
            some = encoded[start : start + _UPDATES_PER_WRITE]
            with _as_p4_error():
                try:
                    await self._write(self._write_header + b"".join(some))
                    results += [None] * len(some)
                except grpc.aio.AioRpcError as error:
                    if len(details := batch_results(error)) != len(some):
                        raise
                    results += details
        return results

    async def write_all(self, updates: Sequence[p4r.Update]) -> None:
        """Raises the first update's error, if any fails."""
        for error in await self.write(updates):
            if error:
                raise error

    async def read(self, entities: Sequence[p4r.Entity]) -> list[p4r.Entity]:
        if not entities:
            return []
        request = p4r.ReadRequest(device_id=self.device_id, entities=entities)
        with _as_p4_error():
            parts = self._stub.Read(request, timeout=_TIMEOUT_S)
            return [entity async for part in parts for entity in part.entities]

    async def read_serialised(self, queries: Sequence[bytes]) -> list[bytes]:
        """The queries are from `wire.query`. Gives `ReadResponse`s."""
        request = p4r.ReadRequest(device_id=self.device_id).SerializeToString() + b"".join(queries)
        with _as_p4_error():
            return [part async for part in self._read(request, timeout=_TIMEOUT_S)]

    async def _receive(self) -> p4r.StreamMessageResponse:
        with _as_p4_error():
            message = await self._stream.read()
        if not isinstance(message, p4r.StreamMessageResponse):
            raise P4Error(Code.UNAVAILABLE, "the stream has closed")
        if message.HasField("arbitration"):
            self.is_primary = message.arbitration.status.code == rpc_code.OK
            self.is_vacant = message.arbitration.status.code == rpc_code.NOT_FOUND
            self.highest_id = U128.decode(message.arbitration.election_id)
        return message

    async def _listen(self, on_message: StreamHandler) -> None:
        with contextlib.suppress(P4Error):
            while True:
                on_message(await self._receive())
        self.is_primary = False


@contextlib.contextmanager
def _as_p4_error() -> Iterator[None]:
    try:
        yield
    except grpc.aio.AioRpcError as error:
        raise P4Error(error.code(), error.details() or "") from None
    except (asyncio.InvalidStateError, grpc.aio.BaseError):
        raise P4Error(Code.UNAVAILABLE, "the connection has closed") from None
