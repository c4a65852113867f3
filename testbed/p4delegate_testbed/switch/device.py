"""The embedded switch as a whole: its ports, its program and its P4Runtime server."""

import asyncio
import contextlib
import socket
from collections.abc import Mapping, Sequence
from itertools import islice

import grpc
from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.server import serve
from p4delegate.p4runtime.status import P4Error, unimplemented
from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.switch.program_api import ProgramApi

_FRAMES_PER_TURN = 64  # so that a busy port starves neither the others nor the server
_IDLE_SWEEP_S = 1.0


class EmbeddedSwitch:
    def __init__(self, device_id: int, ports: Mapping[int, socket.socket], cpu_port: int) -> None:
        self.pipeline: p4r.ForwardingPipelineConfig | None = None
        self.arbitration = Arbitration(device_id)
        self._ports = ports
        self._cpu_port = cpu_port
        self._program: ProgramApi | None = None

    async def run(self, address: str, tls: grpc.ServerCredentials | None) -> None:
        for number, wire in self._ports.items():
            asyncio.get_running_loop().add_reader(wire, self._take_frames, number)
        server = await serve(self, self.arbitration, address, tls)
        try:
            while True:
                await asyncio.sleep(_IDLE_SWEEP_S)
                self._report_idle_entries()
        finally:
            await server.stop(None)

    def verify_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        ProgramApi(config)

    async def commit_pipeline(
        self, config: p4r.ForwardingPipelineConfig, *, keep_entries: bool
    ) -> None:
        program = ProgramApi(config)
        if keep_entries and self._program:
            for query in messages.all_entries(0), messages.all_multicast_groups():
                for entity in self._program.read(query):
                    program.write(p4r.Update(type=p4r.Update.INSERT, entity=entity))
        self.pipeline, self._program = config, program

    async def write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        return [self._write(update) for update in updates]

    async def read(self, entity: p4r.Entity) -> list[p4r.Entity]:
        assert self._program  # the server has checked
        return self._program.read(entity)

    async def stream(self, message: p4r.StreamMessageRequest) -> None:
        assert self._program
        if not message.HasField("packet"):
            raise unimplemented("this kind of stream message")
        self._process(self._cpu_port, self._program.packet_out.attach(message.packet))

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
        if self._program is None:
            return
        for port, result in self._program.pipeline.process(ingress_port, frame):
            if port == self._cpu_port:
                packet = self._program.packet_in.detach(result)
                self.arbitration.tell_primary(p4r.StreamMessageResponse(packet=packet))
            elif port in self._ports:
                with contextlib.suppress(OSError):  # too long, too short, or the link is down
                    self._ports[port].send(result, socket.MSG_DONTWAIT)

    def _report_idle_entries(self) -> None:
        for table in self._program.tables.values() if self._program else ():
            if entries := table.idle_entries():
                notification = p4r.IdleTimeoutNotification(table_entry=entries)
                message = p4r.StreamMessageResponse(idle_timeout_notification=notification)
                self.arbitration.tell_primary(message)
