"""The controller's connection to one real switch."""

import asyncio
import contextlib
import itertools
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.config import SwitchConfig
from p4delegate.model.fabric import Port
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.client import StreamHandler, SwitchClient
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.guards import Permit
from p4delegate.pipeline.marker import probe_packet, read_greeting
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.seals import PLACEHOLDERS
from p4delegate.runtime.slices import in_slices
from p4delegate.runtime.states.switches import SwitchEvent, SwitchState

Result = TypeVar("Result")

OVERRULED = "another client is its primary"
_SAMPLE_LISTS = 64
_ENTRIES_SPLIT_AT_ONCE = 4000  # 2 ms, and many switches may be read at once
_PATIENCE_S = 2.0
_PATIENCE_PER_ENTRY_S = 0.001


class SwitchError(P4Error):
    """A switch has not done what it was asked."""

    def __init__(self, switch: str, message: str) -> None:
        super().__init__(Code.UNAVAILABLE, f"{switch}: {message.removeprefix(f'{switch}: ')}")
        self.switch = switch


class Probe(NamedTuple):
    token: bytes
    returned: asyncio.Future[None]


class RealSwitch:
    """Calls are bounded in time: a switch that keeps one waiting is hung up on."""

    def __init__(
        self,
        name: str,
        config: SwitchConfig,
        program: Program,
        to_application: StreamHandler,
        on_greeting: Callable[[Port, bytes], None],
        on_new_state: Callable[[], None],
    ) -> None:
        self.name = name
        self.config = config
        self.program = program
        self.sizes = program.capacities(config.capacity)
        """Of its delegated tables, by id. Smaller, if the pipeline that it runs has them so."""
        self.cells: dict[int, int] = {}
        """For each delegated table, the last cell of its arrays. Rules may have those below it."""
        self.class_slots: dict[int, int] = {}
        """The same for the classes of each shared table."""
        self.member_number = 0
        """Its number in shared tables."""
        self.seals = PLACEHOLDERS
        """The network's, once the switch has been claimed."""
        self.may_be_overwritten = False
        """Whether it joined under --overwrite-switches, so that unknown entries on it may go."""
        self.times_prepared = 0
        self._state = SwitchState.DOWN
        self._problem = "not connected yet"
        self._on_new_state = on_new_state
        self.last_overruled = float("-inf")
        """When another client last became its primary, or ceased to be."""
        self.election_id = 0
        self.has_cpu_port = True
        """Until a check has found otherwise."""
        self.permits: set[Permit] = set()
        self.is_open = False
        """Its gate. Both are as last read or written."""
        self.trusting = asyncio.Lock()
        """Held while its trusted ports are compared and written."""
        self.doubts: dict[str, str] = {}
        """What is amiss while it is up, in words, by subject."""
        self.full_tables: dict[str, str] = {}
        """Why each table that has refused an entry, and has lost none since, was not enlarged."""
        self.samples: deque[p4r.DigestList] = deque(maxlen=_SAMPLE_LISTS)
        """Of keys that took a detour. The oldest go if nobody takes them."""
        self._guarding = asyncio.Lock()
        self._client: SwitchClient | None = None
        self._broken, self._news = asyncio.Event(), asyncio.Event()
        self._to_application, self._on_greeting = to_application, on_greeting
        self._secret = secrets.token_bytes(16)  # so that no host's packet can pass for a probe
        self._jobs: list[int] = []
        """The entries of each call that is under way."""
        self._serials = itertools.count()
        self._probes: dict[bytes, asyncio.Future[None]] = {}

    @property
    def state(self) -> SwitchState:
        """Only `take` changes it."""
        return self._state

    @property
    def is_up(self) -> bool:
        """Whether its tables are known, so that packets may rely on them."""
        return self._state.is_up

    @property
    def problem(self) -> str:
        """Why it is not up, in words."""
        return self._problem

    def take(self, event: SwitchEvent, problem: str | None = None) -> None:
        """Moves it to its next state."""
        before, self._state = self._state, self._state.after(event)
        if problem:
            self._problem = problem
        if self._state is not before:
            self._on_new_state()

    @property
    def client(self) -> SwitchClient:
        if self._client is None or self._broken.is_set():
            raise SwitchError(self.name, self.problem)
        return self._client

    @property
    def is_primary(self) -> bool:
        return self._client is not None and self._client.is_primary

    async def connect(self, election_id: int) -> None:
        """Waits for as long as it takes for the switch to answer."""
        self._client = SwitchClient(
            self.config.switch_address, self.config.device_id, self.config.credentials()
        )
        self._broken, self.election_id = asyncio.Event(), election_id
        await self._client.open()
        await self._client.claim(
            election_id, self._receive, lambda: self.fail("the connection was lost")
        )
        self._note_primary()

    def _note_primary(self) -> None:
        if self._broken.is_set():
            return
        if self.is_primary:
            self.take(SwitchEvent.WON)
        else:
            self.take(SwitchEvent.OUTBID, OVERRULED)

    async def until_news(self, timeout_s: float | None = None) -> None:
        """Until its primary has changed, or the connection is broken."""
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._news.wait(), timeout_s)
        self._news.clear()

    def fail(self, problem: str) -> None:
        """Gives up the connection. The first problem of each connection is the one that is told."""
        if not self._broken.is_set():
            self.take(SwitchEvent.FAILED, problem)
            self._broken.set()
            self._news.set()

    async def close(self) -> None:
        """Ends the calls that are still waiting."""
        self.fail("the controller has hung up")
        client, self._client = self._client, None
        if client:
            await client.close(politely=False)

    async def write(self, updates: Sequence[p4r.Update | bytes]) -> list[P4Error | None]:
        return await self.bounded(self.client.write(updates), len(updates))

    async def write_all(self, updates: Sequence[p4r.Update]) -> None:
        await self.bounded(self.client.write_all(updates), len(updates))

    async def read(self, entities: Sequence[p4r.Entity], expected: int = 0) -> list[p4r.Entity]:
        return await self.bounded(self.client.read(entities), max(expected, len(entities)))

    async def read_entries(self, queries: Sequence[bytes], expected: int = 0) -> list[bytes]:
        """Table entries, still serialised: parsed, they would take five times the memory."""
        reading, found = self.client.read_serialised(queries), list[bytes]()
        try:
            for response in await self.bounded(reading, max(expected, len(queries))):
                async for some in in_slices(wire.entries_in(response), _ENTRIES_SPLIT_AT_ONCE):
                    found += some
        except DecodeError as error:
            raise P4Error(Code.INTERNAL, str(error)) from None
        return found

    async def read_tables(self, ids: Iterable[int], expected: int) -> dict[int, list[bytes]]:
        """Does the same for whole tables, by id."""
        by_table = {number: list[bytes]() for number in ids}
        wanted = map(messages.all_entries, by_table)
        queries = [wire.query(each.table_entry.SerializeToString()) for each in wanted]
        found = await self.read_entries(queries, expected) if queries else []
        async for some in in_slices(found, _ENTRIES_SPLIT_AT_ONCE):
            for entry in some:
                by_table.setdefault(wire.table_id(entry), []).append(entry)
        return by_table

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        await self.bounded(self.client.send(message))

    async def bounded(self, call: Awaitable[Result], entries: int = 0) -> Result:
        patience_s, broken = _PATIENCE_S + entries * _PATIENCE_PER_ENTRY_S, self._broken
        loop = asyncio.get_running_loop()

        def give_up(*, is_sure: bool) -> None:
            # It may have been this process that was not running, or the switch is at a larger job.
            if max(self._jobs) > entries:
                timers.append(loop.call_later(_PATIENCE_S, partial(give_up, is_sure=False)))
            elif is_sure:
                self.fail(f"no answer for {patience_s:.0f} s")
            else:
                timers.append(loop.call_later(0.2, partial(give_up, is_sure=True)))

        timers = [loop.call_later(patience_s, partial(give_up, is_sure=False))]
        self._jobs.append(entries)
        try:
            return await call
        except asyncio.CancelledError:
            if broken.is_set() and self._client is None:  # by `close`
                raise SwitchError(self.name, self.problem) from None
            raise
        except P4Error as error:
            if error.code in (Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED):
                self.fail(error.message)
            if error.code is Code.PERMISSION_DENIED and not self.is_primary:
                raise SwitchError(self.name, OVERRULED) from None  # no fault of the application's
            if error.code is Code.FAILED_PRECONDITION and entries and self.is_up:
                self.fail("it has lost its program")
            if error.code is Code.FAILED_PRECONDITION and entries and broken.is_set():
                raise SwitchError(self.name, self.problem) from None
            raise
        finally:
            timers[-1].cancel()
            self._jobs.remove(entries)

    @contextlib.contextmanager
    def probe(self) -> Iterator[Probe]:
        """One that is looked out for while this lasts."""
        token = next(self._serials).to_bytes(8, "big") + self._secret
        self._probes[token] = asyncio.get_running_loop().create_future()
        try:
            yield Probe(token, self._probes[token])
        finally:
            del self._probes[token]

    async def send_probe(self, probe: Probe, ports: Sequence[int]) -> None:
        packet = p4r.PacketOut(payload=probe_packet(self.seals, ports, probe.token))
        await self.send(p4r.StreamMessageRequest(packet=packet))

    async def link_counts(self) -> dict[int, p4r.CounterData]:
        """What has come in at each port that faces another switch."""
        ports = self.program.link_ports
        found = await self.read([messages.all_entries(ports.links.id, with_counters=True)])
        return {port: entry.counter_data for port, entry in ports.trusted(found).items()}

    async def read_guards(self) -> None:
        """Reads its gate and its permits."""
        guards = self.program.guards
        async with self._guarding:
            found = await self.read(guards.queries, len(self.permits))
            self.permits = guards.permits_in(found)
            self.is_open = guards.is_open(found)

    async def set_gate(self, *, is_open: bool) -> None:
        """Lets the switch forward its own packets, or stops that."""
        async with self._guarding:
            if is_open != self.is_open:
                await self._write_guards([self.program.guards.gate(is_open=is_open)])
                self.is_open = is_open

    async def grant(self, permits: set[Permit]) -> None:
        """Writes the permits that it lacks."""
        async with self._guarding:
            await self._write_permits(messages.INSERT, permits - self.permits)
            self.permits |= permits

    async def revoke(self, permits: set[Permit]) -> None:
        """Deletes those of the permits that it has."""
        async with self._guarding:
            await self._write_permits(messages.DELETE, permits & self.permits)
            self.permits -= permits

    async def _write_permits(self, kind: p4r.Update.Type.ValueType, permits: set[Permit]) -> None:
        if updates := [messages.update(kind, self.program.guards.permit(p)) for p in permits]:
            await self._write_guards(updates)

    async def _write_guards(self, updates: Sequence[p4r.Update]) -> None:
        try:
            await self.write_all(updates)
        except P4Error as error:
            raise SwitchError(self.name, error.message) from None

    def _receive(self, message: p4r.StreamMessageResponse) -> None:
        token = message.packet.payload[-len(self._secret) - 8 :]
        if token.endswith(self._secret):
            returned = self._probes.get(token)
            if returned and not returned.done():
                returned.set_result(None)
        elif greeting := read_greeting(self.seals, message.packet.payload):
            self._on_greeting(Port(self.name, greeting[0]), greeting[1])
        elif message.digest.digest_id == self.program.sample_digest:
            self.samples.append(message.digest)
        elif message.HasField("arbitration"):
            self.last_overruled = time.monotonic()
            self._news.set()
            self._note_primary()
        else:
            self._to_application(message)
