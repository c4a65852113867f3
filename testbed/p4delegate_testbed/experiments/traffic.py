"""Sends and receives an experiment's flows, through the hosts' own network stacks.

    python -m p4delegate_testbed.experiments.traffic KEEPER_SOCKET

It is a process of its own, so that a busy application does not hold its packets up. It reads a
line of JSON with the flows, and prints `ready`. Then it prints each flow's number when that needs
its rules no more, and its result when no more of it is expected.
"""

import asyncio
import contextlib
import json
import os
import resource
import socket
import struct
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import NamedTuple

from p4delegate_testbed.experiments.choices import Protocol
from p4delegate_testbed.network import linux
from p4delegate_testbed.network.keeper_client import ask_keeper

SERVER_PORT = 1023
STAMP = struct.Struct("!dI")
"""Each message begins with the time at which it was sent, and its number from 1."""
_PATIENCE_S = {Protocol.UDP: 3, Protocol.TCP: 8}  # after a flow's end; 8 s lets TCP try four SYNs
_BUFFER_BYTES = 4 << 20


class Flow(NamedTuple):
    """Messages of one size, evenly spread from its start to its end."""

    source: str
    destination: str
    port: int
    """At the source."""
    start_s: float
    end_s: float
    messages: int
    size: int
    phase: float
    """From 0 to 1: where in its interval each message but the first is sent."""

    def sending_times(self) -> list[float]:
        interval = (self.end_s - self.start_s) / self.messages
        later = (self.start_s + (n + self.phase) * interval for n in range(1, self.messages))
        return [self.start_s, *later]


@dataclass(slots=True)
class Result:
    flow: int
    latencies_s: list[float] = field(default_factory=list)
    """Of each message that arrived, in the order of arrival."""
    completion_s: float | None = None
    """From the flow's start to the arrival of its last message, if all arrived."""
    lag_s: float = 0
    """How far the sender fell behind its schedule."""


class _Running(NamedTuple):
    flow: Flow
    result: Result
    is_over: asyncio.Event
    """Its last message has arrived."""
    is_whole: asyncio.Event


class _Hosts:
    def __init__(
        self, namespaces: Mapping[str, int], addresses: Mapping[str, str], protocol: Protocol
    ) -> None:
        self._namespaces, self._addresses, self._protocol = namespaces, addresses, protocol
        self._running: dict[tuple[str, int], _Running] = {}
        """By the source's address and port."""

    async def run(self, flows: Sequence[Flow]) -> None:
        loop, servers = asyncio.get_running_loop(), []
        for host in {flow.destination for flow in flows}:
            server = self._socket(host, SERVER_PORT)
            server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            if self._protocol is Protocol.UDP:
                loop.add_reader(server, self._receive_datagrams, server)
            else:
                servers.append(await asyncio.start_server(self._receive_stream, sock=server))
        print("ready", flush=True)
        self._began, tasks = time.monotonic(), []
        for number, flow in sorted(enumerate(flows), key=lambda each: each[1].start_s):
            await asyncio.sleep(flow.start_s - self._now())
            tasks.append(asyncio.create_task(self._play(flow, Result(number))))
        await asyncio.gather(*tasks)

    async def _play(self, flow: Flow, result: Result) -> None:
        key = self._addresses[flow.source], flow.port
        running = self._running[key] = _Running(flow, result, asyncio.Event(), asyncio.Event())
        deadline_s = flow.end_s + _PATIENCE_S[self._protocol]
        with self._socket(flow.source, flow.port) as client:
            # Closing then sends one reset, and no more packets that would need the flow's rules.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sending = asyncio.create_task(self._send(client, flow, result))
            await self._until(running.is_over, deadline_s)
            sending.cancel()
            await asyncio.wait([sending])
        await asyncio.sleep(flow.end_s - self._now())
        print(result.flow, flush=True)
        await self._until(running.is_whole, deadline_s)
        del self._running[key]
        print(json.dumps(astuple(result)), flush=True)

    async def _until(self, event: asyncio.Event, deadline_s: float) -> None:
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(event.wait(), deadline_s - self._now())

    async def _send(self, client: socket.socket, flow: Flow, result: Result) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError):  # the rest of the flow is lost
            await loop.sock_connect(client, (self._addresses[flow.destination], SERVER_PORT))
            async for stamp in self._stamps(flow, result):
                await loop.sock_sendall(client, stamp.ljust(flow.size, b"\0"))

    async def _stamps(self, flow: Flow, result: Result) -> AsyncIterator[bytes]:
        """A stream's message counts from when it was due, since TCP may have held the sender up."""
        for number, due in enumerate(flow.sending_times(), 1):
            is_held_up = self._protocol is Protocol.TCP and due <= self._now()
            await asyncio.sleep(due - self._now())
            if not is_held_up:
                result.lag_s = max(result.lag_s, self._now() - due)
            yield STAMP.pack(due if is_held_up else self._now(), number)

    def _receive_datagrams(self, server: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                self._note(*server.recvfrom(STAMP.size))

    async def _receive_stream(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        peer = writer.get_extra_info("peername")
        with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while running := self._running.get(peer):
                self._note(await reader.readexactly(running.flow.size), peer)
        writer.transport.abort()

    def _note(self, message: bytes, peer: tuple[str, int]) -> None:
        if running := self._running.get(peer):
            (flow, result, is_over, is_whole), (sent_s, number) = (
                running,
                STAMP.unpack_from(message),
            )
            result.latencies_s.append(self._now() - sent_s)
            if number == flow.messages:
                is_over.set()
            if len(result.latencies_s) == flow.messages:
                result.completion_s = self._now() - flow.start_s
                is_whole.set()

    def _socket(self, host: str, port: int) -> socket.socket:
        linux.enter(self._namespaces[host])
        is_tcp = self._protocol is Protocol.TCP
        made = socket.socket(type=socket.SOCK_STREAM if is_tcp else socket.SOCK_DGRAM)
        if is_tcp:
            made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        made.setblocking(False)
        made.bind((self._addresses[host], port))
        return made

    def _now(self) -> float:
        return time.monotonic() - self._began


def main() -> None:
    linux.die_with_parent()
    order = json.loads(sys.stdin.readline())
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # a socket for each flow
    users, namespaces = list[int](), {}
    for host in order["addresses"]:
        *users, namespaces[host] = ask_keeper(Path(sys.argv[1]), "namespaces", host=host)[1]
    for user in users:
        linux.enter(user)
        os.close(user)
    hosts = _Hosts(namespaces, order["addresses"], Protocol(order["protocol"]))
    asyncio.run(hosts.run([Flow(*each) for each in order["flows"]]))


if __name__ == "__main__":
    main()
