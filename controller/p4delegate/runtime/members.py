"""The switches that a controller has at present, each with its connection and its server."""

import asyncio
import logging
from functools import partial

import grpc
from finsy.proto import p4r

from p4delegate.config import SwitchConfig
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.server import serve
from p4delegate.pipeline.program import Program
from p4delegate.runtime.admin.history import History
from p4delegate.runtime.northbound.virtual_switch import VirtualSwitch
from p4delegate.runtime.persistence.charge import Charge
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.persistence.reconnection import Supervisor
from p4delegate.runtime.southbound.greetings import Greeter
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch

_IDS_FROM_0 = "; for ids from 0, use `p4delegate up --tutorials`, or device_id in the config"
_SHUTDOWN_S = 1

log = logging.getLogger(__name__)


class Members:
    def __init__(
        self, network: LiveNetwork, journal: Journal, charge: Charge, history: History
    ) -> None:
        self.supervisors: dict[str, Supervisor] = {}
        self.virtual: dict[str, VirtualSwitch] = {}
        self.programs, self.greeter = Programs(network.config), Greeter(network.switches)
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        """Gets the error with which a switch's supervision ends."""
        self._network, self._journal, self._charge, self._history = (
            network,
            journal,
            charge,
            history,
        )
        self._arbitrations: dict[str, Arbitration] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._servers: dict[str, grpc.aio.Server] = {}

    def add(self, name: str, config: SwitchConfig, program: Program, *, overwrites: bool) -> None:
        """Connects to a switch, but does not serve it yet. `overwrites` allows wiping it."""
        tell, update = partial(self.tell, name), self._network.availability.update
        real = RealSwitch(name, config, program, tell, self.greeter.hear, update)
        real.may_be_overwritten = overwrites
        if self._network.config.share:
            real.member_number = self._journal.member_number(name)
        self._network.switches[name] = real
        self._arbitrations[name] = Arbitration(config.device_id, _IDS_FROM_0)
        supervisor = Supervisor(real, self._network, self._journal, self._charge, self.programs)
        self.supervisors[name], self._tasks[name] = (
            supervisor,
            asyncio.create_task(supervisor.run()),
        )
        self._tasks[name].add_done_callback(self._note_failure)

    async def serve(self, name: str) -> None:
        config, switch = self._network.config, self._network.switches[name].config
        device = self.virtual[name] = VirtualSwitch(
            self._network,
            self._journal,
            self.programs,
            self.supervisors[name],
            self._history.note_refusal,
        )
        tls = config.tls.for_server() if config.tls else None
        arbitration = self._arbitrations[name]
        self._servers[name] = await serve(
            device, arbitration, switch.address, tls, device.held_up, config.owner_uid
        )
        log.info("%s is served at %s, as device %d", name, switch.address, switch.device_id)

    async def stop_serving(self, name: str) -> None:
        self.virtual.pop(name, None)
        if server := self._servers.pop(name, None):
            await server.stop(None)

    def remove(self, name: str) -> None:
        """It goes on forwarding. Its rules stay in the journal."""
        self._tasks.pop(name).cancel()
        self._charge.forget(name)
        del self._network.switches[name], self.supervisors[name], self._arbitrations[name]
        for key in [key for key in self._network.defaults if key[0] == name]:
            del self._network.defaults[key]

    async def close(self) -> None:
        for name in list(self._servers):
            await self.stop_serving(name)
        for task in self._tasks.values():
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks.values(), timeout=_SHUTDOWN_S)

    def tell(self, name: str, message: p4r.StreamMessageResponse) -> None:
        """Passes a switch's message on to its applications."""
        if self._network.config.group_by_packet_in and message.HasField("packet"):
            tables = self.virtual[name].tables.values() if name in self.virtual else ()
            for recent in filter(None, (table.packet_ins for table in tables)):
                recent.add(message.packet)
        if arbitration := self._arbitrations.get(name):
            arbitration.tell_primary(message)

    def _note_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self.failure.done():
            self.failure.set_exception(error)
