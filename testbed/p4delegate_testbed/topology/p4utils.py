"""Reads p4-utils' `p4app.json`, and gives out ports, ids and addresses as p4-utils does."""

import ipaddress
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Literal

from p4delegate.errors import InputError
from p4delegate.files import validate, whole_number
from p4delegate.settings import Lenient
from p4delegate_testbed.topology.mininet import Network, check_ends
from p4delegate_testbed.topology.model import Topology, natural
from p4delegate_testbed.topology.sketch import Edge, Json, Sketch, mac_of

_CPU_BRIDGE = "sw-cpu"  # a switch's CPU port is a link to it, numbered like any other
_LINK_OPTIONS = "port1", "port2", "delay", "bw", "loss"
_ADDRESS_OPTIONS = {f"{name}{side}" for name in ("params", "addr", "sw_ip") for side in (1, 2)}
_ARP_OPTIONS = "auto_arp_tables", "auto_gw_arp"
_ABOUT_THE_RUNNER = "cli", "enable_log", "pcap_dump"
_P4_SWITCHES = "P4Switch", "P4RuntimeSwitch"


class _Network(Network):
    assignment_strategy: Literal["l2", "l3", "mixed", "manual"] = "manual"
    default: Json = {}
    routers: Json | list[str] = {}


class _App(Lenient):
    topology: _Network
    p4_src: str | None = None
    program: str | None = None
    """What older releases call `p4_src`."""
    switch_node: Json = {}


@dataclass(slots=True)
class _Attachment:
    """A host, and its link to a switch."""

    switch: str
    ip: str | None
    mac: str | None
    gateway: str | None
    switch_ip: str | None
    switch_mac: str | None


@dataclass(slots=True)
class _Link:
    edge: Edge
    options: Json = field(default_factory=dict)


def from_p4app(data: Any, source: object) -> Topology:
    app = validate(_App, data, source)
    network = app.topology
    unused = [key for key in app.model_extra or () if key not in _ABOUT_THE_RUNNER]
    unused += [f"topology.{key}" for key in network.model_extra or ()]
    try:
        _refuse_other_nodes(app)
        links = list(_links(network, unused))
        check_ends(network, [link.edge for link in links], f"{source}: topology.links")
        switches = _switches(app)
        links = _with_ports(links, switches)
        hosts = _hosts(network, switches, links, unused)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    for name in (name for name, spec in network.switches.items() if spec.get("cpu_port") is True):
        unused.append(f"switches.{name}.cpu_port's interface, since its packets are packet-ins,")
    return Sketch(hosts, switches, [link.edge for link in links], unused).complete(source)


def _refuse_other_nodes(app: _App) -> None:
    way_out = "only hosts and P4 switches are; take them out, or make them P4 switches"
    if app.topology.routers:
        raise ValueError(f"topology.routers: routers are not supported, {way_out}")
    for name, spec in app.topology.switches.items():
        node = spec.get("switch_node", app.switch_node)
        kind = node.get("object_name", "P4Switch") if isinstance(node, dict) else node
        if kind not in _P4_SWITCHES:
            raise ValueError(f"topology.switches.{name}: a {kind} is not supported, {way_out}")


def _links(network: _Network, unused: list[str]) -> Iterator[_Link]:
    known = {*_LINK_OPTIONS, *_ADDRESS_OPTIONS}
    unknown = network.default.keys() - known - {*_ARP_OPTIONS}
    unused += [f"topology.default.{key}" for key in network.default if key in unknown]
    for index, (a, b, *more) in enumerate(network.links):
        place = f"topology.links[{index}]"
        if len(more) > 1 or not isinstance(given := more[0] if more else {}, dict):
            raise ValueError(f'{place}: options go into one object, as in {{"bw": 10}}')
        unused += [f"{place}.{key}" for key in given if key not in known]
        port1, port2, *quality = map((options := network.default | given).get, _LINK_OPTIONS)
        yield _Link(Edge((str(a), str(b)), (port1, port2), *quality), options)


def _switches(app: _App) -> dict[str, Json]:
    """In the natural order of their names, in which they get the ids that are free."""
    given, switches = app.topology.switches, {}
    free = _free_numbers(spec.get("device_id") for spec in given.values())
    for name in sorted(given, key=natural):
        spec = {key: value for key, value in given[name].items() if key != "switch_node"}
        if program := spec.pop("p4_src", None) or spec.get("program") or app.p4_src or app.program:
            spec["program"] = program
        has_id = spec.get("device_id") is not None
        switches[name] = spec if has_id else spec | {"device_id": next(free)}
    return switches


def _with_ports(links: list[_Link], switches: dict[str, Json]) -> list[_Link]:
    """Sorted by their two names as written, in which order they get the ports that are free."""
    to_the_cpu = [name for name, spec in switches.items() if spec.get("cpu_port") is True]
    links = [*links, *(_Link(Edge((name, _CPU_BRIDGE))) for name in to_the_cpu)]
    links.sort(key=lambda link: [natural(end) for end in link.edge.ends])
    ends = [end for link in links for end in zip(link.edge.ends, link.edge.ports, strict=True)]
    free = {name: _free_numbers(port for node, port in ends if node == name) for name in switches}
    for link in links:
        a, b = (
            next(free[node]) if node in free and port is None else port
            for node, port in zip(link.edge.ends, link.edge.ports, strict=True)
        )
        link.edge = link.edge._replace(ports=(a, b))
        if link.edge.ends[1] == _CPU_BRIDGE:
            switches[link.edge.ends[0]]["cpu_port"] = a
    return [link for link in links if link.edge.ends[1] != _CPU_BRIDGE]


def _hosts(
    network: _Network, switches: dict[str, Json], links: list[_Link], unused: list[str]
) -> dict[str, Json]:
    attached = dict(_attachments(network, links))
    if (strategy := network.assignment_strategy) != "manual":
        for name, host in attached.items():
            if host.ip and "ip" not in network.hosts[name]:
                unused.append(f"the address on {name}'s link, since {strategy} assigns one,")
        _assign(strategy, network, attached, switches)
    taken = {each.ip.partition("/")[0] for each in attached.values() if each.ip}
    free = (f"{ip}/8" for ip in ipaddress.ip_network("10.0.0.0/8").hosts() if str(ip) not in taken)
    for host in attached.values():
        host.ip = host.ip or next(free)
        host.mac = host.mac or mac_of(host.ip)

    hosts = {}
    for name, given in network.hosts.items():
        hosts[name] = {key: value for key, value in given.items() if key != "defaultRoute"}
        if it := attached.get(name):
            if given.get("defaultRoute") and not it.gateway:
                unused.append(f"topology.hosts.{name}.defaultRoute, which is not via a gateway,")
            theirs = given.get("commands", [])
            ours = list(_commands(it, list(attached.values()), network.default))
            commands = [*theirs, *ours] if isinstance(theirs, list) else theirs
            hosts[name] |= {"ip": it.ip, "mac": it.mac, "commands": commands}
    return hosts


def _attachments(network: _Network, links: list[_Link]) -> Iterator[tuple[str, _Attachment]]:
    for link in links:
        for near, far in (1, 2), (2, 1):
            name, other = link.edge.ends[near - 1], link.edge.ends[far - 1]
            if (given := network.hosts.get(name)) is None:
                continue
            parameters = link.options.get(f"params{near}")
            ip = parameters.get("ip") if isinstance(parameters, dict) else None
            values = (
                given.get("ip", ip),
                given.get("mac", link.options.get(f"addr{near}")),
                next(iter(str(given.get("defaultRoute")).partition("via")[2].split()), None),
                link.options.get(f"sw_ip{far}"),
                link.options.get(f"addr{far}"),
            )
            yield name, _Attachment(other, *(each and str(each).strip() for each in values))


def _assign(
    strategy: str, network: _Network, attached: dict[str, _Attachment], switches: dict[str, Json]
) -> None:
    """Host hN has the number N. Others get the first that is free, in the order of the file."""
    hosts = {name: attached[name] for name in network.hosts if name in attached}
    hosts = {name: host for name, host in hosts.items() if host.switch in switches}
    numbers = {h: n for h in hosts if h[:1] == "h" and (n := whole_number(h[1:])) is not None}
    for name, host in hosts.items():
        if name not in numbers:
            rivals = (n for n in numbers if strategy == "l2" or hosts[n].switch == host.switch)
            numbers[name] = next(_free_numbers(numbers[rival] for rival in rivals))
        if "ip" in network.hosts[name]:
            continue
        number, switch = numbers[name], int(str(switches[host.switch]["device_id"]))
        if strategy == "l2":
            host.ip = f"10.0.{number >> 8}.{number & 255}/16"
        elif strategy == "mixed":
            subnet = f"10.{switch >> 8}.{switch & 255}"
            host.ip, host.gateway = f"{subnet}.{number}/24", f"{subnet}.254"
        else:
            host.ip, host.gateway = f"10.{switch}.{number}.2/24", f"10.{switch}.{number}.1"
        try:
            host.mac = network.hosts[name].get("mac") or mac_of(host.ip)
        except ValueError as error:
            raise ValueError(f"topology.hosts.{name}: {error}") from None
        host.switch_ip = host.switch_ip if strategy == "l2" else host.gateway
        host.switch_mac = mac_of(host.ip, "00:01")


def _commands(host: _Attachment, hosts: list[_Attachment], default: Json) -> Iterator[str]:
    """Its default route, and the ARP entries that p4-utils makes unless it is told not to."""
    if host.gateway:
        yield f"route add default gw {host.gateway}"
    for each in hosts if host.gateway and default.get("auto_gw_arp", True) else ():
        if (each.switch_ip or "").partition("/")[0] == host.gateway:
            yield f"arp -s {host.gateway} {each.switch_mac or mac_of(host.gateway, '00:01')}"
    own = ipaddress.IPv4Interface(str(host.ip)).network
    for each in hosts if default.get("auto_arp_tables", True) else ():
        if each is not host and (its := ipaddress.IPv4Interface(str(each.ip))).network == own:
            yield f"arp -s {its.ip} {each.mac}"


def _free_numbers(taken: Iterable[object]) -> Iterator[int]:
    written = {str(each).strip().removesuffix(".0") for each in taken}
    return (number for number in count(1) if str(number) not in written)
