"""A network of hosts and switches, whichever file it came from."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from p4delegate.errors import InputError

if TYPE_CHECKING:
    import networkx as nx

    from p4delegate.config import GivenCapacity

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
    host_interface: int = 0
    """Which of the host's interfaces the link is plugged into."""

    @property
    def joins_switches(self) -> bool:
        return self.a.port is not None

    def to_json(self) -> list[Any]:
        first = f"{self.a}-eth{self.host_interface}" if self.host_interface else str(self.a)
        ends = [first, str(self.b)]
        if self.loss_pct:
            return [*ends, self.delay_ms, self.mbps, self.loss_pct]
        if self.mbps is not None:
            return [*ends, self.delay_ms, self.mbps]
        return [*ends, self.delay_ms] if self.delay_ms else ends


@dataclass(frozen=True, slots=True)
class Interface:
    """One of a host's interfaces, with the routes and neighbours that are reached through it."""

    ip: str | None
    """Its first IPv4 address, with the prefix length."""
    mac: str
    routes: Mapping[str, str | None] = field(default_factory=dict)
    """Each IPv4 network's gateway, if it has one."""
    neighbours: Mapping[str, str] = field(default_factory=dict)
    """Static MAC addresses, for IPv4 and IPv6 addresses."""
    interface: str = HOST_INTERFACE
    """Its name. A host's interfaces answer to `eth0`, `eth1` and so on too."""
    more_ips: tuple[str, ...] = ()
    """Its IPv6 addresses and its further IPv4 addresses, with their prefix lengths."""
    ipv6_routes: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def all_ips(self) -> list[str]:
        """Every address, with its prefix length."""
        return [self.ip, *self.more_ips] if self.ip else list(self.more_ips)

    @property
    def addresses(self) -> list[str]:
        """Every address, without its prefix length."""
        return [ip.partition("/")[0] for ip in self.all_ips]

    @property
    def uses_ipv6(self) -> bool:
        return any(":" in each for each in (*self.more_ips, *self.ipv6_routes, *self.neighbours))

    def settings(self, device: str) -> dict[str, Any]:
        """Returns its keys in a topology file, where it is called `device` by default."""
        named = {} if self.interface == device else {"interface": self.interface}
        return {"ip": self.ip, "mac": self.mac, **named}

    def commands(self, device: str) -> list[str]:
        """Returns the commands that give it the rest."""
        commands = [f"ip addr add {ip} dev {device}" for ip in self.more_ips]
        for start, routes in ("route add -net", self.routes), ("route -6 add", self.ipv6_routes):
            for network, gateway in routes.items():
                commands.append(
                    f"{start} {network}{f' gw {gateway}' if gateway else ''} dev {device}"
                )
        for ip, mac in self.neighbours.items():
            for_ipv6 = f"ip neigh add {ip} lladdr {mac} dev {device}"
            commands.append(for_ipv6 if ":" in ip else f"arp -i {device} -s {ip} {mac}")
        return commands


@dataclass(frozen=True, slots=True)
class Host(Interface):
    """A host. Most have one interface, so a host has the attributes of its first."""

    more_interfaces: tuple[Interface, ...] = ()
    name: str = field(default="a host", compare=False)
    """What messages call it."""
    attach: str | None = None
    """The machine's interface that leads to this host, if the host is outside the testbed."""

    @property
    def interfaces(self) -> tuple[Interface, ...]:
        return (self, *self.more_interfaces)

    @property
    def address(self) -> str:
        """Its first interface's IPv4 address. Raises `InputError` if that has none."""
        if self.ip is None:
            raise InputError(f"{self.name} has no IPv4 address, which this needs; give it an `ip`")
        return self.ip.partition("/")[0]

    def with_interface(self, number: int, interface: Interface) -> Host:
        """Returns the host with one of its interfaces replaced."""
        if number == 0:
            return replace(self, **{f.name: getattr(interface, f.name) for f in fields(Interface)})
        more = list(self.more_interfaces)
        more[number - 1] = interface
        return replace(self, more_interfaces=tuple(more))

    def to_json(self) -> dict[str, Any]:
        devices = [(each, f"eth{number}") for number, each in enumerate(self.interfaces)]
        first, *more = (each.settings(device) for each, device in devices)
        commands = [command for each, device in devices for command in each.commands(device)]
        optional = {"more_interfaces": more, "commands": commands, "attach": self.attach}
        return first | {key: value for key, value in optional.items() if value}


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
    table_capacities: Mapping[str, int] = field(default_factory=dict)
    """By a table's name. `capacity` is for the other tables."""

    @property
    def given_capacity(self) -> GivenCapacity:
        """Its capacities, as topologies and configs write them."""
        from p4delegate.config import OTHER_TABLES  # every command imports this module at its start

        if not self.table_capacities:
            return self.capacity
        return ({OTHER_TABLES: self.capacity} if self.capacity else {}) | {**self.table_capacities}

    def capacity_of(self, table: str) -> int | None:
        """Returns the capacity that is given for the table of this full name."""
        named = (n for name, n in self.table_capacities.items() if f".{table}".endswith(f".{name}"))
        return [self.capacity, *named][-1]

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
            name: Switch(each.device_id, each.capacity_of("flows"), each.policy)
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
        """The switch of each host's first interface, in the hosts' order."""
        homes = {link.a.node: link.b.node for link in self._first_links if not link.joins_switches}
        return {host: homes[host] for host in self.hosts}

    def hosts_on(self, switch: str) -> dict[str, int]:
        """Returns each host whose first interface is on a switch, with its port."""
        links = (link for link in self._first_links if link.b.node == switch)
        return {link.a.node: link.b.port or 0 for link in links if not link.joins_switches}

    @property
    def _first_links(self) -> list[Link]:
        """All links but those of hosts' further interfaces."""
        return [link for link in self.links if not link.host_interface]

    def graph(self) -> nx.Graph[str]:
        """An edge's `ports` maps its ends' names to their ports, on the fastest link.

        A host has only its first link here, so that no path leads through a host.
        """
        import networkx as nx

        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from([*self.switches, *self.hosts])
        for link in sorted(self._first_links, key=lambda link: link.mbps or DEFAULT_MBPS):
            graph.add_edge(link.a.node, link.b.node, ports=dict([link.a, link.b]))
        return graph

    def traffic_graph(self) -> nx.Graph[str]:
        """Without the software switches that traffic has no need of."""
        import networkx as nx

        graph = self.graph()
        with_hosts = {link.b.node for link in self.links if not link.joins_switches}
        for name in (name for name, switch in self.switches.items() if switch.is_software):
            rest = graph.subgraph(nx.node_connected_component(graph, name) - {name})
            if rest and nx.is_connected(rest) and name not in with_hosts:
                graph.remove_node(name)
        return graph

    def to_json(self) -> dict[str, Any]:
        """In the format of p4lang/tutorials."""
        switches = {
            name: {"device_id": s.device_id, **s.policy}
            | ({"capacity": s.given_capacity} if s.given_capacity else {})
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
