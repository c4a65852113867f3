"""A P4Runtime server for one device."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from collections.abc import Set as AbstractSet
from functools import partial
from typing import Any, NoReturn, Protocol

import grpc
from finsy.proto import p4r, p4r_grpc

from p4delegate.errors import RunError
from p4delegate.p4runtime.arbitration import Arbitration, Client
from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.messages import entry_in
from p4delegate.p4runtime.owner_only import OwnerOnly
from p4delegate.p4runtime.status import (
    DETAILS_KEY,
    Code,
    P4Error,
    batch_status,
    invalid,
    unimplemented,
)
from p4delegate.p4runtime.turns import Turns

API_VERSION = "1.4.1"
MAX_MESSAGE_BYTES = 16 << 20
MAX_BATCH = 50_000
_ENTITIES_PER_RESPONSE = 1000  # well under the 4 MB that clients accept
_PING_EVERY_MS = 5000  # a client whose machine has gone closes nothing, and would keep its id
_PING_PATIENCE_MS = 10_000  # outlasts a busy machine's pause; the id is free after 15 s at most

_Context = grpc.aio.ServicerContext[Any, Any]
_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest


class Device(Protocol):
    """What stands behind the server. It gets its calls in `Turns`; its methods raise `P4Error`."""

    @property
    def pipeline(self) -> p4r.ForwardingPipelineConfig | None: ...

    def verify_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None: ...

    async def commit_pipeline(
        self, config: p4r.ForwardingPipelineConfig, *, keep_entries: bool
    ) -> None: ...

    async def save_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        """Reads and writes refer to this one from now on. Packets do not, until it is committed."""

    async def commit_saved_pipeline(self) -> bool:
        """False if there is none."""

    async def write(self, batch: Batch) -> list[P4Error | None]: ...

    async def read(self, entity: p4r.Entity) -> Iterable[p4r.Entity]: ...

    async def stream(self, message: p4r.StreamMessageRequest) -> None:
        """Takes a packet-out or the like from the primary."""


async def serve(
    device: Device,
    arbitration: Arbitration,
    address: str,
    tls: grpc.ServerCredentials | None = None,
    held_up: Callable[[], AbstractSet[int]] = frozenset,
    owner_uid: int | None = None,
) -> grpc.aio.Server:
    """`held_up` gives the ids of the tables that the device cannot serve for a while."""
    server = grpc.aio.server(
        options=[
            ("grpc.so_reuseport", 0),  # or two servers would quietly share a port
            ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
            ("grpc.http2.max_ping_strikes", 0),  # a client may send keepalives as often as it likes
            ("grpc.keepalive_time_ms", _PING_EVERY_MS),
            ("grpc.keepalive_timeout_ms", _PING_PATIENCE_MS),
            ("grpc.http2.ping_timeout_ms", _PING_PATIENCE_MS),
            ("grpc.http2.max_pings_without_data", 0),  # a stream may be silent for days
            ("grpc.server.max_pending_requests", 1 << 20),  # calls are refused here, with a reason
            ("grpc.server.max_pending_requests_hard_limit", 1 << 20),
            ("grpc.server_max_unrequested_time_in_server", 3600),
        ],
    )
    service: p4r_grpc.P4RuntimeServicer = _Service(device, arbitration, held_up)
    if owner_uid is not None:
        service = OwnerOnly(service, owner_uid, address)
    p4r_grpc.add_P4RuntimeServicer_to_server(service, server)
    try:
        server.add_secure_port(address, tls) if tls else server.add_insecure_port(address)
    except RuntimeError:
        raise RunError(
            f"cannot listen on {address}: it is in use or not ours, or a key is bad"
        ) from None
    await server.start()
    return server


class _Service(p4r_grpc.P4RuntimeServicer):
    def __init__(
        self, device: Device, arbitration: Arbitration, held_up: Callable[[], AbstractSet[int]]
    ) -> None:
        self._device = device
        self._arbitration = arbitration
        self._turns = Turns(self._check_write, device.write, held_up)

    async def Capabilities(
        self, request: p4r.CapabilitiesRequest, context: _Context
    ) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version=API_VERSION)

    async def Write(self, request: p4r.WriteRequest, context: _Context) -> p4r.WriteResponse:
        try:
            results = await self._turns.write(request)
        except P4Error as error:
            await _abort(context, error)
        if any(results):
            status = batch_status(results)
            details = ((DETAILS_KEY, status.SerializeToString()),)
            await context.abort(Code.UNKNOWN, status.message, details)
        return p4r.WriteResponse()

    async def Read(
        self, request: p4r.ReadRequest, context: _Context
    ) -> AsyncIterator[p4r.ReadResponse]:
        found: list[p4r.Entity] = []
        try:
            self._pipeline(request.device_id)
            _check_size(len(request.entities))
            for entity in request.entities:
                reading = partial(self._device.read, entity)
                for each in await self._turns.run(_tables_of(entity), reading):
                    if len(found) == _ENTITIES_PER_RESPONSE:  # at the client's pace
                        yield p4r.ReadResponse(entities=found)
                        found = []
                    found.append(each)
        except P4Error as error:
            await _abort(context, error)
        yield p4r.ReadResponse(entities=found)

    async def SetForwardingPipelineConfig(
        self, request: _Set, context: _Context
    ) -> p4r.SetForwardingPipelineConfigResponse:
        try:
            await self._turns.run((), partial(self._set_pipeline, request))
        except P4Error as error:
            await _abort(context, error)
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(
        self, request: _Get, context: _Context
    ) -> p4r.GetForwardingPipelineConfigResponse:
        try:
            response = p4r.GetForwardingPipelineConfigResponse(
                config=self._pipeline(request.device_id)
            )
        except P4Error as error:
            await _abort(context, error)
        if request.response_type in (_Get.COOKIE_ONLY, _Get.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        if request.response_type in (_Get.COOKIE_ONLY, _Get.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        return response

    async def StreamChannel(
        self, request_iterator: AsyncIterator[p4r.StreamMessageRequest], context: _Context
    ) -> AsyncIterator[p4r.StreamMessageResponse]:
        client = Client()
        listening = asyncio.create_task(self._listen(client, request_iterator))
        try:
            while (message := await client.outbox.get()) is not None:
                if isinstance(message, P4Error):
                    await _abort(context, message)
                yield message
        finally:
            listening.cancel()

    async def _listen(
        self, client: Client, requests: AsyncIterator[p4r.StreamMessageRequest]
    ) -> None:
        try:
            async for request in requests:
                if request.HasField("arbitration"):
                    bid = request.arbitration
                    await self._arbitration.let_predecessor_leave(client, bid)
                    self._arbitration.bid(client, bid)
                else:
                    await self._pass_on(client, request)
        except P4Error as error:
            client.outbox.put_nowait(error)
        finally:
            self._arbitration.leave(client)
            client.outbox.put_nowait(None)

    async def _pass_on(self, client: Client, request: p4r.StreamMessageRequest) -> None:
        try:
            if not self._arbitration.is_primary(client):
                raise P4Error(Code.PERMISSION_DENIED, "not the primary client")
            self._pipeline(self._arbitration.device_id)
            await self._device.stream(request)
        except P4Error as error:
            report = p4r.StreamError(canonical_code=error.code.value[0], message=error.message)
            if request.HasField("packet"):
                report.packet_out.SetInParent()
            elif request.HasField("digest_ack"):
                report.digest_list_ack.SetInParent()
            else:
                report.other.SetInParent()
            client.offer(p4r.StreamMessageResponse(error=report))

    def _check_write(self, request: p4r.WriteRequest) -> None:
        self._check_writer(request)
        self._pipeline(request.device_id)
        _check_size(len(request.updates))
        if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
            raise unimplemented("an atomic batch")

    async def _set_pipeline(self, request: _Set) -> None:
        self._check_writer(request)
        match request.action:
            case _Set.VERIFY:
                self._device.verify_pipeline(request.config)
            case _Set.VERIFY_AND_SAVE:
                await self._device.save_pipeline(request.config)
            case _Set.VERIFY_AND_COMMIT:
                await self._device.commit_pipeline(request.config, keep_entries=False)
            case _Set.RECONCILE_AND_COMMIT:
                await self._device.commit_pipeline(request.config, keep_entries=True)
            case _Set.COMMIT if request.HasField("config"):
                raise invalid("COMMIT takes no config")
            case _Set.COMMIT:
                if not await self._device.commit_saved_pipeline():
                    raise P4Error(Code.NOT_FOUND, "no config is saved; VERIFY_AND_SAVE comes first")
            case _:
                raise invalid("the request names no action")

    def _check_device(self, device_id: int) -> None:
        if device_id != self._arbitration.device_id:
            raise P4Error(Code.NOT_FOUND, self._arbitration.denial(device_id))

    def _check_writer(self, request: p4r.WriteRequest | _Set) -> None:
        self._check_device(request.device_id)
        election_id = request.election_id if request.HasField("election_id") else None
        self._arbitration.check_primary(election_id, request.role or request.role_id)

    def _pipeline(self, device_id: int) -> p4r.ForwardingPipelineConfig:
        self._check_device(device_id)
        if self._device.pipeline is None:  # finsy looks for these words
            raise P4Error(Code.FAILED_PRECONDITION, "No forwarding pipeline config is set")
        return self._device.pipeline


async def _abort(context: _Context, error: P4Error) -> NoReturn:
    await context.abort(error.code, error.message)
    raise error


def _tables_of(query: p4r.Entity) -> list[int]:
    """None for a read of all tables."""
    number = entry_in(query).table_id
    is_of_tables = query.WhichOneof("entity") in ("table_entry", "direct_counter_entry")
    return [number] if number or not is_of_tables else []


def _check_size(count: int) -> None:
    if count > MAX_BATCH:
        raise invalid(f"a batch has {MAX_BATCH} items at most, and this one has {count}")
