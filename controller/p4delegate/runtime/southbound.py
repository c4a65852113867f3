"""The controller's connection to one real switch."""

from __future__ import annotations

import asyncio
import itertools
import secrets
from collections.abc import Iterable

from finsy.proto import p4r

from p4delegate.errors import RunError
from p4delegate.model.fabric import Route
from p4delegate.p4runtime.client import StreamHandler, SwitchClient
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.runtime.config import SwitchConfig
from p4delegate.runtime.detour import probe_packet

_CONNECT_TIMEOUT_S = 30
_PROBE_TIMEOUTS_S = (0.25, 0.75, 2.0)  # a full queue may drop a probe


class RealSwitch(SwitchClient):
    def __init__(self, name: str, config: SwitchConfig, to_application: StreamHandler) -> None:
        super().__init__(config.switch_address, config.device_id)
        self.name = name
        self._to_application = to_application
        self._secret = secrets.token_bytes(16)  # so that no host's packet can pass for a probe
        self._serials = itertools.count()
        self._probes: dict[bytes, asyncio.Future[None]] = {}

    async def take_over(
        self, election_id: int, pipeline: p4r.ForwardingPipelineConfig, setup: Iterable[p4r.Update]
    ) -> None:
        await self.open()
        try:
            await asyncio.wait_for(self.claim(election_id, self._receive), _CONNECT_TIMEOUT_S)
            if not self.is_primary:
                raise P4Error(Code.PERMISSION_DENIED, "another client is its primary")
            await self.set_pipeline(pipeline)
            await self.write_all(list(setup))
        except asyncio.TimeoutError:
            raise RunError(f"{self.name}: no answer from {self.address}") from None
        except P4Error as error:
            raise RunError(f"{self.name} at {self.address}: {error.message}") from None

    async def probe(self, route: Route) -> None:
        """Returns when a packet has made the round trip, and so has every packet ahead of it."""
        token = next(self._serials).to_bytes(8, "big") + self._secret
        message = p4r.StreamMessageRequest(packet=p4r.PacketOut(payload=probe_packet(route, token)))
        returned = self._probes[token] = asyncio.get_running_loop().create_future()
        try:
            for timeout in _PROBE_TIMEOUTS_S:
                await self.send(message)
                done, _ = await asyncio.wait([returned], timeout=timeout)
                if done:
                    return
        finally:
            del self._probes[token]
        raise P4Error(
            Code.UNAVAILABLE, f"no packet gets from {self.name} to {route.remote} and back"
        )

    def _receive(self, message: p4r.StreamMessageResponse) -> None:
        token = message.packet.payload[-len(self._secret) - 8 :]
        if token.endswith(self._secret):
            returned = self._probes.get(token)
            if returned and not returned.done():
                returned.set_result(None)
        elif not message.HasField("arbitration"):
            self._to_application(message)
