"""The demonstration: overfill one switch, and show that no packet notices."""

import math
import random
import shlex
import signal
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from finsy.proto import p4r

from p4delegate.cli.options import DEFAULT_DIRECTORY
from p4delegate.cli.tables import plain_table, say, table_use
from p4delegate.config import BUILT_IN_CAPACITY
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import check_sharing
from p4delegate.pipeline.marker import looks_marked
from p4delegate.pipeline.program import Program
from p4delegate_testbed.client import Client
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import Topology

_BATCH = 10
_PRIORITY = 10
_WAVE_S, _STEP_S, _PACKETS_A_STEP = 40, 0.1, 30
_SOURCE_PORTS = range(10_000, 60_000)


@dataclass(frozen=True, slots=True)
class Flow:
    """UDP from one host of a switch to another."""

    topology: Topology
    switch: str
    number: int

    @property
    def hosts(self) -> tuple[str, str]:
        hosts = list(self.topology.hosts_on(self.switch))
        turn, source = divmod(self.number, len(hosts))
        return hosts[source], hosts[(source + 1 + turn % max(1, len(hosts) - 1)) % len(hosts)]

    @property
    def udp_ports(self) -> tuple[int, int]:
        lap, index = divmod(self.number, len(_SOURCE_PORTS))
        return _SOURCE_PORTS[index], 5000 + lap

    def rule(self, client: Client) -> p4r.TableEntry:
        ports = self.topology.hosts_on(self.switch)
        source, destination = self.hosts
        match: dict[str, int | str] = {
            "in_port": ports[source],
            "ipv4_src": self.topology.hosts[source].address,
            "ipv4_dst": self.topology.hosts[destination].address,
            "l4_src": self.udp_ports[0],
            "l4_dst": self.udp_ports[1],
        }
        return client.entry(match, "forward", ports[destination], priority=_PRIORITY)

    def packet(self) -> bytes:
        from scapy.layers.inet import IP, UDP
        from scapy.layers.l2 import Ether

        source, destination = (self.topology.hosts[name] for name in self.hosts)
        sport, dport = self.udp_ports
        headers = Ether(src=source.mac, dst=destination.mac)
        headers /= IP(src=source.address, dst=destination.address) / UDP(sport=sport, dport=dport)
        return bytes(headers / f"a packet of flow {self.number:08}")


def run_demo(
    topology: Topology, directory: Path, target: Target, *, stay: bool, wave: bool = False
) -> None:
    check_sharing(topology.share, [Program.built_in()])
    switch = _busiest_switch(topology)
    flows = [Flow(topology, switch, number) for number in range(_flow_count(topology, switch))]
    say(f"Starting {len(topology.switches)} switches on {target.description}.")
    with Testbed.up(topology, directory, target=target) as testbed:
        for warning in testbed.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        say(f"The live page is at {testbed.description['controller']['page']}")
        with testbed.client(switch) as client:
            accepted = _install(client, flows)
        say(f"\nAn ordinary P4Runtime client wrote {len(flows)} rules to {switch}.")
        say(f"  A plain switch takes      {_plain_switch_takes(flows, target):5}")
        say(f"  With delegation, it takes {accepted:5}")
        print(f"\n{table_use(testbed.status())}\n")

        journeys = testbed.send_all((flow.hosts[0], flow.packet()) for flow in flows)
        longest = max(journeys, key=lambda journey: len(journey.hops))
        say(f"One packet's journey, captured on the links: {' → '.join(longest.switches)}")
        hops = [(str(a), str(b), len(f), "marked" * looks_marked(f)) for a, b, f in longest.hops]
        print(plain_table(("from", "to", "bytes", ""), hops), end="\n\n")
        unchanged = sum(
            journey.arrivals == [(flow.hosts[1], journey.sent)]
            for flow, journey in zip(flows, journeys, strict=True)
        )
        detours = sum(len(journey.switches) > 1 for journey in journeys)
        say(f"{unchanged} of {len(flows)} packets delivered unchanged; {detours} took a detour.")
        if unchanged < len(flows):
            raise RunError(f"{len(flows) - unchanged} packets did not arrive as they should")
        if stay or wave:
            try:
                _rise_and_fall(testbed, flows) if wave else _stay(testbed, switch)
            except KeyboardInterrupt:
                say("Taking the testbed down.")


def _busiest_switch(topology: Topology) -> str:
    graph = topology.graph()
    switch = max(topology.switches, key=lambda s: (len(topology.hosts_on(s)), graph.degree[s]))
    if not topology.hosts_on(switch):
        raise InputError("the demo needs a topology with a host")
    return switch


def _flow_count(topology: Topology, switch: str) -> int:
    """Three tables' worth, or as near as the neighbours allow."""
    capacities = {
        name: spec.capacity_of("flows") or BUILT_IN_CAPACITY
        for name, spec in topology.switches.items()
    }
    nearby = sum(capacities.get(node, 0) for node in (switch, *topology.graph()[switch]))
    return min(3 * capacities[switch], nearby * 3 // 4)


def _install(client: Client, flows: list[Flow]) -> int:
    rules = [flow.rule(client) for flow in flows]
    batches = [rules[start : start + _BATCH] for start in range(0, len(rules), _BATCH)]
    return sum(error is None for batch in batches for error in client.insert(batch))


def _plain_switch_takes(flows: list[Flow], target: Target) -> int:
    """Writes the same rules straight to a switch of the same size, with no controller."""
    name = flows[0].switch
    spec = flows[0].topology.switches[name]
    with (
        tempfile.TemporaryDirectory() as folder,
        Testbed.up(Topology({}, {name: spec}, ()), folder, target=target, controller=False) as lone,
        lone.client(name, direct=True) as client,
    ):
        client.set_pipeline(
            Program.built_in().unwoven(spec.capacity_of("flows") or BUILT_IN_CAPACITY)
        )
        return _install(client, flows)


def _rise_and_fall(testbed: Testbed, flows: list[Flow]) -> None:
    """Rules come and go, and each has traffic while it is there."""
    say(f"\nThe load now falls and rises every {_WAVE_S} s, until Ctrl-C. Watch the live page.")
    wires = {host: testbed.wire(host) for host in testbed.topology.hosts_on(flows[0].switch)}
    packets = [(wires[flow.hosts[0]], flow.packet()) for flow in flows]
    present, began = len(flows), time.monotonic()
    with testbed.client(flows[0].switch) as client:
        rules = [flow.rule(client) for flow in flows]
        while True:
            phase = math.cos(2 * math.pi * (time.monotonic() - began) / _WAVE_S)
            wanted = round(len(flows) * (0.55 + 0.45 * phase))
            if wanted != present:
                client.insert(rules[present:wanted]) if wanted > present else client.delete(
                    rules[wanted:present]
                )
            present = wanted
            for wire, packet in random.sample(packets[:present], min(present, _PACKETS_A_STEP)):
                wire.send(packet)
            time.sleep(_STEP_S)


def _stay(testbed: Testbed, switch: str) -> None:
    ports, hosts = testbed.topology.hosts_on(switch), testbed.topology.hosts
    with testbed.client(switch) as client:
        client.add_multicast_group(1, ports.values())
        rules = [client.entry({"eth_dst": hosts[h].mac}, "forward", p) for h, p in ports.items()]
        client.insert([*rules, client.entry({"eth_dst": "ff:ff:ff:ff:ff:ff"}, "multicast", 1)])

    first, last = min(ports), max(ports)
    script = Path(sys.executable).with_name("p4delegate")
    command = shlex.quote(str(script)) if script.exists() else "p4delegate"
    is_default = testbed.directory == DEFAULT_DIRECTORY.absolute()
    where = "" if is_default else f" --dir {shlex.quote(str(testbed.directory))}"
    spec = testbed.description["switches"][switch]
    say("\nThe testbed stays up until Ctrl-C. In another terminal, in this folder, try:\n")
    print(f"  {command} status{where}")
    print(f"  {command} exec{where} {first} -- ping -c 3 {hosts[last].address}")
    say(f"  make shell SWITCH={switch}    # in a checkout")
    say(f"\nThe live page is at {testbed.description['controller']['page']}")
    say(f"P4Runtime clients find {switch} at {spec['address']}, device id {spec['device_id']}.")
    signal.pause()
