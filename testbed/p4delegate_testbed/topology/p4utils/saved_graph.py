"""Reads the `topology.json` that p4-utils saves when it runs a lab.

That file has all that the lab's script gave the network. It is turned into the `p4app.json` with
the same ports and addresses, and read as that.
"""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from p4delegate.errors import InputError
from p4delegate.files import with_plain_keys
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.p4utils.reading import CPU_BRIDGE, from_p4app
from p4delegate_testbed.topology.sketch import Json

_OF_A_P4_SWITCH = "isp4switch", "p4_src", "cli_input"
_ABOUT_THE_LAST_RUN = {
    *("cls", "isHost", "isSwitch", "isP4Switch", "isP4RuntimeSwitch", "dpid"),
    *("thrift_port", "grpc_port", "json_path", "p4rt_path", "cpu_intf", "cpu_ctl_intf"),
    *("log_enabled", "log_dir", "pcap_dump", "pcap_dir", "scheduler", "socket_path"),
    *("id", "key", "source", "target", "node1", "node2"),
}
"""These say how p4-utils ran the network, and not what the network is, so they get no warning."""


def is_saved_graph(nodes: Iterable[Json]) -> bool:
    """Returns whether a node-link graph whose nodes have these attributes is p4-utils'."""
    return any(map(_is_p4_switch, nodes))


def from_saved_graph(data: Json, source: Path) -> Topology:
    """Returns the lab. `data` has been found to be a sound node-link graph."""
    graph = with_plain_keys(data)
    hosts: dict[str, Json] = {}
    switches: dict[str, Json] = {}
    for node in graph["nodes"]:
        name = str(with_plain_keys(node)["id"])
        if node.get("isHost"):
            hosts[name] = settings_of(node)
        elif _is_p4_switch(node):
            switches[name] = _switch(node)
        elif name != CPU_BRIDGE:
            raise InputError(
                f"{source}: nodes: {name} is neither a host nor a P4 switch, and only those are"
                " supported; take it out, or make it a P4 switch"
            )
    links = []
    for edge in graph["links" if "links" in graph else "edges"]:
        ends = _ends(with_plain_keys(edge))
        options = settings_of(edge)
        if CPU_BRIDGE in ends:  # only a graph with parallel links still has it
            _note_cpu_port(ends, options, switches)
        else:
            _move_addresses(ends, options, hosts)
            links.append([*ends, options])
    network = {"hosts": hosts, "switches": switches, "links": links}
    return replace(from_p4app({"topology": network}, source), p4utils_graph=source.absolute())


def _is_p4_switch(attributes: Json) -> bool:
    return any(map(with_plain_keys(attributes).get, _OF_A_P4_SWITCH))


def _ends(edge: Json) -> tuple[str, str]:
    """Returns a link's ends in the order that its attributes, such as `port1`, count them in."""
    a = str(edge["source"])
    b = str(edge["target"])
    return (b, a) if str(edge.get("node1")) == b else (a, b)


def settings_of(attributes: Json) -> Json:
    """Returns the attributes that a `p4app.json` could have given."""
    return {
        key: value
        for key, value in attributes.items()
        if value is not None and key not in _ABOUT_THE_LAST_RUN
    }


def _switch(attributes: Json) -> Json:
    settings = settings_of(attributes)
    if "cpu_port_num" in settings:
        settings["cpu_port"] = settings.pop("cpu_port_num")
        settings["cpu_interface"] = True
    return settings


def _note_cpu_port(ends: tuple[str, str], options: Json, switches: dict[str, Json]) -> None:
    for side, name in enumerate(ends, start=1):
        if name in switches and f"port{side}" in options:
            switches[name] |= {"cpu_port": options[f"port{side}"], "cpu_interface": True}


def _move_addresses(ends: tuple[str, str], options: Json, hosts: dict[str, Json]) -> None:
    """Puts the addresses of a link's ends where a `p4app.json` has them."""
    for side, (name, other) in enumerate((ends, ends[::-1]), start=1):
        ip = options.pop(f"ip{side}", None)
        if name in hosts:
            # The link has what the interface really had.
            if ip:
                options[f"params{side}"] = {"ip": ip}
                hosts[name].pop("ip", None)
            if options.get(f"addr{side}"):
                hosts[name].pop("mac", None)
            continue
        route = str(hosts.get(other, {}).get("defaultRoute", ""))
        gateway = next(iter(route.partition("via")[2].split()), None)
        options.setdefault(f"sw_ip{side}", ip or gateway)
        if options.get(f"intfName{side}") == f"{name}-eth{options.get(f'port{side}')}":
            del options[f"intfName{side}"]  # it gets that name here too
