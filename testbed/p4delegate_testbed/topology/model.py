"""A network of hosts and switches, whichever file it came from."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from p4delegate.errors import InputError

if TYPE_CHECKING:
    import networkx as nx

DEFAULT_CPU_PORT = 510
DEFAULT_MBPS = 1000
DEFAULT_MTU = 1500
HOST_INTERFACE = "eth0"
ROUTER_MAC = "02:00:00:00:00:01"


def natural(name: str) -> list[str | int]:
    """Sorts s2 before s10, as Mininet does."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]{1,40})", name))]


class End(NamedTuple):
    """One end of a link. A host's end has no port."""

    node: str
    port: int | None = None

    def __str__(self) -> str:
        return self.node if self.port is None else f"{self.node}-p{self.port}"


class Labels(NamedTuple):
    """What p4-utils tells its controllers about a link. None of it changes the link."""

    weight: object
    macs: Mapping[str, str | None]
    """Of the switches' ends, by switch."""
    ips: Mapping[str, str | None]


@dataclass(frozen=True, slots=True)
class Link:
    a: End
    """The host, if the link has one."""
    b: End
    delay_ms: float = 0
    mbps: float | None = None
    loss_pct: float = 0
    labels: Labels | None = field(default=None, compare=False)

    @property
    def joins_switches(self) -> bool:
        return self.a.port is not None

    def to_json(self) -> list[Any]:
        ends = [str(self.a), str(self.b)]
        if self.loss_pct:
            return [*ends, self.delay_ms, self.mbps, self.loss_pct]
        if self.mbps is not None:
            return [*ends, self.delay_ms, self.mbps]
        return [*ends, self.delay_ms] if self.delay_ms else ends


@dataclass(frozen=True, slots=True)
class Host:
    ip: str
    """With the prefix length."""
    mac: str
    routes: Mapping[str, str | None] = field(default_factory=dict)
    """Each network's gateway, if it has one."""
    neighbours: Mapping[str, str] = field(default_factory=dict)
    """Static ARP entries."""
    interface: str = HOST_INTERFACE
    """It answers to `eth0` too."""

    def to_json(self) -> dict[str, Any]:
        commands = [
            f"route add -net {network}{f' gw {gateway}' if gateway else ''} dev eth0"
            for network, gateway in self.routes.items()
        ]
        commands += [f"arp -i eth0 -s {ip} {mac}" for ip, mac in self.neighbours.items()]
        named = {} if self.interface == HOST_INTERFACE else {"interface": self.interface}
        return {"ip": self.ip, "mac": self.mac, **named} | (
            {"commands": commands} if commands else {}
        )

    @property
    def address(self) -> str:
        return self.ip.partition("/")[0]


@dataclass(frozen=True, slots=True)
class Switch:
    device_id: int
    capacity: int | None = None
    policy: Mapping[str, Any] = field(default_factory=dict)
    """`may_host`, `software` and `pinned`, as in the controller's config."""
    rule_file: Path | None = None
    cpu_port: int = DEFAULT_CPU_PORT
    command_file: Path | None = None
    program: Path | None = None
    """A source, p4c's JSON, or a folder with one of those."""
    has_cpu_interface: bool = False
    """If so, as under p4-utils, `cpu_port` is a plain port that leads to `NAME-cpu-eth1`."""
    priority_queues: int = 1

    @property
    def packet_port(self) -> int:
        """The one for P4Runtime's packet-ins and packet-outs."""
        return DEFAULT_CPU_PORT if self.has_cpu_interface else self.cpu_port

    @property
    def is_software(self) -> bool:
        return bool(self.policy.get("software"))


@dataclass(frozen=True, slots=True)
class Topology:
    hosts: Mapping[str, Host]
    switches: Mapping[str, Switch]
    links: tuple[Link, ...]
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """About settings in the file that have no effect."""
    folder: Path | None = field(default=None, compare=False)
    """The lab's, if it came from one."""
    delegate: tuple[str, ...] | None = None
    """The tables to enlarge, if not all that can be."""
    mtu: int = DEFAULT_MTU
    """The hosts'."""
    p4c_args: tuple[str, ...] = ()
    p4utils_folder: Path | None = field(default=None, compare=False)
    """Where p4-utils' controllers look for their `topology.json`, if the lab is of that kind."""
    p4utils_graph: Path | None = field(default=None, compare=False)
    """The graph that p4-utils saved, if the lab was read from that."""
    share: tuple[str, ...] = ()
    """The tables whose rules all switches store together."""

    @property
    def resizable(self) -> list[str]:
        """The switches that a capacity for all applies to: a software switch keeps its own."""
        return [name for name, s in self.switches.items() if not (s.is_software and s.capacity)]

    def with_capacity(self, capacity: int | Mapping[str, int] | None) -> Topology:
        """For every switch, or for some. The others keep their own, if they have one."""
        given = (
            capacity if isinstance(capacity, Mapping) else dict.fromkeys(self.resizable, capacity)
        )
        for name in given.keys() - self.switches.keys():
            raise InputError(f"capacity: {name} is none of the switches {', '.join(self.switches)}")
        switches = {
            name: replace(switch, capacity=given.get(name) or switch.capacity)
            for name, switch in self.switches.items()
        }
        return replace(self, switches=switches)

    def with_default_capacity(self, capacity: int | None) -> Topology:
        """For the switches that have none."""
        lacking = [name for name, switch in self.switches.items() if not switch.capacity]
        return self.with_capacity(dict.fromkeys(lacking, capacity) if capacity else None)

    def with_links(self, **qualities: float | None) -> Topology:
        """Gives all links these, of `Link`'s. None leaves a quality as it is."""
        given: Any = {name: value for name, value in qualities.items() if value is not None}
        return replace(self, links=tuple(replace(link, **given) for link in self.links))

    def bare(self) -> Topology:
        """Without its programs and rule files."""
        switches = {
            name: Switch(each.device_id, each.capacity, each.policy)
            for name, each in self.switches.items()
        }
        return Topology(self.hosts, switches, self.links)

    def numbered_from_0(self) -> Topology:
        """With the tutorials' device ids."""
        names = enumerate(
            sorted(self.switches, key=lambda name: (self.switches[name].is_software, natural(name)))
        )
        return replace(self, switches={n: replace(self.switches[n], device_id=i) for i, n in names})

    @property
    def homes(self) -> dict[str, str]:
        """Each host's switch, in the hosts' order."""
        homes = {link.a.node: link.b.node for link in self.links if not link.joins_switches}
        return {host: homes[host] for host in self.hosts}

    def hosts_on(self, switch: str) -> dict[str, int]:
        """Each host of a switch, with its port."""
        links = [link for link in self.links if link.b.node == switch and not link.joins_switches]
        return {link.a.node: link.b.port or 0 for link in links}

    def graph(self) -> nx.Graph[str]:
        """An edge's `ports` maps its ends' names to their ports, on the fastest link."""
        import networkx as nx

        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from([*self.switches, *self.hosts])
        for link in sorted(self.links, key=lambda link: link.mbps or DEFAULT_MBPS):
            graph.add_edge(link.a.node, link.b.node, ports=dict([link.a, link.b]))
        return graph

    def traffic_graph(self) -> nx.Graph[str]:
        """Without the software switches that traffic has no need of."""
        import networkx as nx

        graph = self.graph()
        for name in (name for name, switch in self.switches.items() if switch.is_software):
            rest = graph.subgraph(nx.node_connected_component(graph, name) - {name})
            if rest and nx.is_connected(rest) and not self.hosts_on(name):
                graph.remove_node(name)
        return graph

    def to_json(self) -> dict[str, Any]:
        """In the format of p4lang/tutorials."""
        switches = {
            name: {"device_id": s.device_id, **s.policy}
            | ({"capacity": s.capacity} if s.capacity else {})
            | ({"cpu_port": s.cpu_port} if s.cpu_port != DEFAULT_CPU_PORT else {})
            | ({"cpu_interface": True} if s.has_cpu_interface else {})
            | ({"priority_queues": s.priority_queues} if s.priority_queues > 1 else {})
            | ({"runtime_json": str(s.rule_file)} if s.rule_file else {})
            | ({"cli_input": str(s.command_file)} if s.command_file else {})
            | ({"program": str(s.program.absolute())} if s.program else {})
            for name, s in self.switches.items()
        }
        return (
            {"hosts": {name: host.to_json() for name, host in self.hosts.items()}}
            | {"switches": switches, "links": [link.to_json() for link in self.links]}
            | ({} if self.delegate is None else {"delegate": list(self.delegate)})
            | ({"share": list(self.share)} if self.share else {})
            | ({} if self.mtu == DEFAULT_MTU else {"mtu": self.mtu})
            | ({"p4c_args": list(self.p4c_args)} if self.p4c_args else {})
        )
