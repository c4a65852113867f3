"""The embedded switch as a whole: its ports, its program and its P4Runtime server."""

import asyncio
import contextlib
import fcntl
import socket
import struct
import time
from collections.abc import Mapping
from functools import partial
from itertools import cycle, islice

import grpc
from finsy.proto import p4r

from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.batch import Batch
from p4delegate.p4runtime.server import serve
from p4delegate.p4runtime.status import P4Error, unimplemented
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.switch.dataplane.resources import Resources
from p4delegate_testbed.switch.entities.digests import DigestApi
from p4delegate_testbed.switch.pipeline import Pipeline
from p4delegate_testbed.switch.program_api import ProgramApi
from p4delegate_testbed.switch.watching import LoggedPipeline

_FRAMES_PER_TURN = 8  # so that busy ports do not starve the server, whose calls take several turns
_TICK_S = 0.1  # the precision of digests' timeouts, as on BMv2
_TICKS_PER_IDLE_SWEEP = 10
_SIOCGIFFLAGS, _IFF_RUNNING = 0x8913, 0x40
_INTERFACE_REQUEST = struct.Struct("16sH22x")


class EmbeddedSwitch:
    def __init__(
        self,
        device_id: int,
        ports: Mapping[int, socket.socket],
        cpu_port: int | None,
        remembers_ids: bool = False,
        *,
        priority_queues: int = 1,
        logs_all: bool = False,
    ) -> None:
        self.pipeline: p4r.ForwardingPipelineConfig | None = None
        self.arbitration = Arbitration(device_id, remembers=remembers_ids)
        self._ports = ports
        self._cpu_port, self._priority_queues, self._logs_all = cpu_port, priority_queues, logs_all
        self._program: ProgramApi | None = None
        """What reads and writes refer to. A saved program differs from the running one."""
        self._running: ProgramApi | None = None

    async def run(self, address: str, tls: grpc.ServerCredentials | None) -> None:
        for number, wire in self._ports.items():
            asyncio.get_running_loop().add_reader(wire, self._take_frames, number)
        server = await serve(self, self.arbitration, address, tls)
        try:
            for tick in cycle(range(_TICKS_PER_IDLE_SWEEP)):
                await asyncio.sleep(_TICK_S)
                for digest in self._running.digests.values() if self._running else ():
                    self._send_due_list(digest)
                if tick == 0:
                    self._report_idle_entries()
        finally:
            await server.stop(None)

    def resources(self) -> Resources | None:
        return self._running.pipeline.resources if self._running else None

    def verify_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        ProgramApi(config)

    async def commit_pipeline(
        self, config: p4r.ForwardingPipelineConfig, *, keep_entries: bool
    ) -> None:
        program = self._load(config)
        if keep_entries and self._program:
            for entity in self._program.forwarding_state():
                program.write(p4r.Update(type=p4r.Update.INSERT, entity=entity))
        self.pipeline, self._program, self._running = config, program, program

    async def save_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        self.pipeline, self._program = config, self._load(config)

    async def commit_saved_pipeline(self) -> bool:
        before, self._running = self._running, self._program
        return before is not self._running

    async def write(self, batch: Batch) -> list[P4Error | None]:
        return [self._write(update) for update in batch.updates]

    async def read(self, entity: p4r.Entity) -> list[p4r.Entity]:
        assert self._program  # the server has checked
        return self._program.read(entity)

    async def stream(self, message: p4r.StreamMessageRequest) -> None:
        assert self._program
        if message.HasField("packet"):
            frame = self._program.packet_out.attach(message.packet)
            if self._cpu_port is not None:
                self._process(self._cpu_port, frame)
        elif not message.HasField("digest_ack"):
            raise unimplemented("this kind of stream message")
        elif digest := self._program.digests.get(message.digest_ack.digest_id):
            digest.acknowledge(message.digest_ack.list_id)

    def _load(self, config: p4r.ForwardingPipelineConfig) -> ProgramApi:
        kind = partial(
            LoggedPipeline, p4info=config.p4info, ports=self._ports.keys() | {self._cpu_port}
        )
        program = ProgramApi(config, self._port_is_up, kind if self._logs_all else Pipeline)
        program.pipeline.priority_queues = self._priority_queues
        return program

    def _write(self, update: p4r.Update) -> P4Error | None:
        assert self._program
        try:
            self._program.write(update)
        except P4Error as error:
            return error
        return None

    def _take_frames(self, port: int) -> None:
        for captured in islice(waiting_frames(self._ports[port]), _FRAMES_PER_TURN):
            self._process(port, captured.frame)

    def _process(self, ingress_port: int, frame: bytes) -> None:
        if self._running is None:
            return
        for port, result in self._running.pipeline.process(ingress_port, frame):
            if port == self._cpu_port:
                if (packet := self._running.packet_in.detach(result)) is not None:
                    self.arbitration.tell_primary(p4r.StreamMessageResponse(packet=packet))
            elif port in self._ports:
                with contextlib.suppress(OSError):  # too long, too short, or the link is down
                    self._ports[port].send(result, socket.MSG_DONTWAIT)
        samples = self._running.pipeline.digests
        for name, sample in samples:
            for digest in self._running.digests.values():
                if digest.name == name:
                    digest.offer(sample)
                    self._send_due_list(digest)
        samples.clear()

    def _send_due_list(self, digest: DigestApi) -> None:
        if (due := digest.due_list()) is not None:
            self.arbitration.tell_primary(p4r.StreamMessageResponse(digest=due))

    def _port_is_up(self, port: int) -> bool:
        if port not in self._ports:
            return False
        wire = self._ports[port]
        request = _INTERFACE_REQUEST.pack(wire.getsockname()[0].encode(), 0)
        try:
            _, flags = _INTERFACE_REQUEST.unpack(fcntl.ioctl(wire, _SIOCGIFFLAGS, request))
        except OSError:  # the interface is gone
            return False
        return bool(flags & _IFF_RUNNING)

    def _report_idle_entries(self) -> None:
        for table in self._running.tables.values() if self._running else ():
            if entries := table.idle_entries():
                notification = p4r.IdleTimeoutNotification(table_entry=entries)
                notification.timestamp = time.monotonic_ns()
                message = p4r.StreamMessageResponse(idle_timeout_notification=notification)
                self.arbitration.tell_primary(message)
