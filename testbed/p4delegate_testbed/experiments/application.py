"""The reactive application: a flow's first packet comes to it, and it writes the flow's rules."""

import asyncio
import ipaddress
from collections import Counter
from collections.abc import Mapping
from functools import partial

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import SwitchClient
from p4delegate.p4runtime.schema import to_bytes
from p4delegate.pipeline.built_in_frames import key_of
from p4delegate.pipeline.program import Program
from p4delegate_testbed.experiments.choices import Method, Protocol
from p4delegate_testbed.experiments.load import Hop, Load
from p4delegate_testbed.experiments.tables import EvictingTable, Table, tag_for
from p4delegate_testbed.experiments.traffic import SERVER_PORT
from p4delegate_testbed.topology.model import ROUTER_MAC

_PROTOCOLS = {Protocol.TCP: 6, Protocol.UDP: 17}
_EGRESS_PORT = 1  # the id of a packet-out's metadata


class Application:
    """It writes a whole path at once, and holds the flow's packets until that is done."""

    def __init__(self, load: Load, method: Method) -> None:
        self.tables: dict[str, Table] = {}
        self.sent = Counter[str]()
        """Its `packet_ins`, `packet_outs` and `updates`."""
        self._load, self._method = load, method
        (self._schema,) = Program.built_in().schemas.values()
        hosts = load.topology.hosts
        self._addresses = {n: int(ipaddress.IPv4Address(h.address)) for n, h in hosts.items()}
        self._macs = {name: int(host.mac.replace(":", ""), 16) for name, host in hosts.items()}
        self._flows = {(self._addresses[f.source], f.port): n for n, f in enumerate(load.flows)}
        self._ended: set[int] = set()
        self._writing: dict[int, asyncio.Future[list[bool]]] = {}
        self._packets: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()

    async def connect(
        self, clients: Mapping[str, SwitchClient], capacities: Mapping[str, int]
    ) -> None:
        """With `capacities`, the switches are bare, and get the built-in program as p4c made it."""
        kind = EvictingTable if self._method is Method.EVICT else Table
        punt = p4r.TableEntry(table_id=self._schema.id, is_default_action=True)
        self._schema.fill_action(punt, Action(self._schema.action("punt").id))
        for name, client in clients.items():
            await client.open()
            self.tables[name] = kind(client, capacities.get(name), self.sent)
            await client.claim(1, partial(self._receive, name))
            if capacities:
                await client.set_pipeline(Program.built_in().unwoven(capacities[name]))
            await client.write_all([messages.update(messages.MODIFY, p4r.Entity(table_entry=punt))])

    async def run(self) -> None:
        await asyncio.gather(self._serve(), *(table.run() for table in self.tables.values()))

    def end(self, flow: int) -> None:
        """It stands for the idle timeout, so that every method frees a slot at the same moment."""
        self._ended.add(flow)
        self._remove(flow)

    def _receive(self, switch: str, message: p4r.StreamMessageResponse) -> None:
        if message.HasField("packet"):
            self.sent["packet_ins"] += 1
            self._packets.put_nowait((switch, message.packet.payload))

    async def _serve(self) -> None:
        answers: set[asyncio.Task[None]] = set()
        try:
            while True:
                answers.add(asyncio.create_task(self._answer(*await self._packets.get())))
                for done in [each for each in answers if each.done()]:
                    answers.remove(done)
                    done.result()
        finally:
            for answer in answers:
                answer.cancel()

    async def _answer(self, switch: str, frame: bytes) -> None:
        key = key_of(frame)
        end = "dst" if (is_reverse := key["l4_src"] == SERVER_PORT) else "src"
        flow = self._flows.get((key[f"ipv4_{end}"], key[f"l4_{end}"]))
        if flow is None or not (flow in self._ended or await self._install(flow)):
            return
        hop = next(each for each in self._load.hops[flow] if each.switch == switch)
        if mac := self._last_hops_mac(flow, hop, is_reverse):
            frame = mac.to_bytes(6, "big") + frame[6:]
        packet = p4r.PacketOut(payload=frame)
        packet.metadata.add(
            metadata_id=_EGRESS_PORT, value=to_bytes(hop.in_port if is_reverse else hop.out_port)
        )
        self.sent["packet_outs"] += 1
        await self.tables[switch].client.send(p4r.StreamMessageRequest(packet=packet))

    async def _install(self, flow: int) -> bool:
        """All of its path or none: a part would only take slots from flows that can be served."""
        if flow in self._writing:
            return all(await self._writing[flow])
        directions = [False, True] if self._load.protocol is Protocol.TCP else [False]
        lacking = [
            hop for hop in self._load.hops[flow] if flow not in self.tables[hop.switch].rules
        ]
        if not all(self.tables[hop.switch].can_take(len(directions)) for hop in lacking):
            return False
        writes = []
        for hop in lacking:
            entries = [self._entry(flow, hop, is_reverse) for is_reverse in directions]
            writes += self.tables[hop.switch].insert(flow, entries)
        self._writing[flow] = asyncio.gather(*writes)
        is_whole = all(await self._writing[flow])
        del self._writing[flow]
        if not is_whole:
            self._remove(flow)
        return is_whole

    def _remove(self, flow: int) -> None:
        for hop in self._load.hops[flow]:
            self.tables[hop.switch].delete(flow)

    def _entry(self, number: int, hop: Hop, is_reverse: bool) -> p4r.TableEntry:
        flow, schema = self._load.flows[number], self._schema
        near, far = ("dst", "src") if is_reverse else ("src", "dst")
        in_port, out_port = (hop.out_port, hop.in_port) if is_reverse else hop[1:]
        fields = {f"ipv4_{near}": self._addresses[flow.source], f"l4_{near}": flow.port}
        fields |= {f"ipv4_{far}": self._addresses[flow.destination], f"l4_{far}": SERVER_PORT}
        fields |= {"in_port": in_port, "ip_proto": _PROTOCOLS[self._load.protocol]}
        entry = p4r.TableEntry(
            metadata=tag_for(number, is_reverse) * (self._method is Method.EVICT)
        )
        schema.fill_key(entry, schema.layout.match(**fields), 1)
        action = Action(schema.action("forward").id, (out_port,))
        if mac := self._last_hops_mac(number, hop, is_reverse):
            own = int(ROUTER_MAC.replace(":", ""), 16)
            action = Action(schema.action("route").id, (out_port, own, mac))
        schema.fill_action(entry, action)
        return entry

    def _last_hops_mac(self, number: int, hop: Hop, is_reverse: bool) -> int | None:
        """The receiver's, since the sender may have addressed its frame to a gateway."""
        flow, hops = self._load.flows[number], self._load.hops[number]
        last, host = (hops[0], flow.source) if is_reverse else (hops[-1], flow.destination)
        return self._macs[host] if hop == last else None
