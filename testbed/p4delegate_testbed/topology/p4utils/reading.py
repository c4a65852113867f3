"""Reads a `p4app.json`, and gives out ports and device ids as p4-utils does."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate_testbed.topology.mininet import check_ends, with_hosts_of_links
from p4delegate_testbed.topology.model import Topology, natural
from p4delegate_testbed.topology.p4utils.addresses import Addresses
from p4delegate_testbed.topology.p4utils.app_file import (
    DEFAULT_IP_BASE,
    App,
    AppLink,
    AppNetwork,
    free_numbers,
)
from p4delegate_testbed.topology.sketch import Edge, Json, Sketch

_MTU = 9500
CPU_BRIDGE = "sw-cpu"  # a switch's CPU port is a link to it, numbered like any other
_LINK_OPTIONS = "port1", "port2", "delay", "bw", "loss"
_END_OPTIONS = {f"{name}{n}" for name in ("params", "addr", "sw_ip", "intfName") for n in (1, 2)}
_ARP_OPTIONS = "auto_arp_tables", "auto_gw_arp"
_OLD_DEFAULTS = {"default_bw": "bw", "default_delay": "delay", "default_loss": "loss"}
_OLD_DEFAULTS |= {"default_link_weight": "weight", **{name: name for name in _ARP_OPTIONS}}
_ABOUT_THE_RUNNER = {"cli", "enable_log", "pcap_dump", "switch", "compiler", "switch_cli"}
_ABOUT_THE_RUNNER |= {"controller_module", "topodb_module", "mininet_module"}
_P4_SWITCHES = "P4Switch", "P4RuntimeSwitch"
_STOCK_TOPOLOGY = "p4utils.mininetlib.apptopo"


def from_p4app(data: Any, source: Path, ip_base: str = DEFAULT_IP_BASE) -> Topology:
    """Returns the lab. Hosts that are given no address get theirs from `ip_base`."""
    app = validate(App, data, source)
    unused = [key for key in app.model_extra or () if key not in _ABOUT_THE_RUNNER]
    if app.is_old:
        app = _in_todays_form(app, unused)
    network = app.topology
    unused += [
        f"topology.{key}"
        for key in network.model_extra or ()
        if not (app.is_old and key in _OLD_DEFAULTS)
    ]
    try:
        _refuse_other_nodes(app)
        links = list(_links(network, unused))
        check_ends(network, [link.edge for link in links], f"{source}: topology.links")
        switches = _switches(app)
        links = _with_ports(links, switches, is_sorted=not app.is_old)
        addresses = Addresses(app, switches, links, unused, ip_base)
        sketch = Sketch(
            addresses.hosts(), switches, [addresses.edge(link) for link in links], unused
        )
        lab, options = sketch.complete(source), shlex.split(_compiler_options(app))
        pairs = zip(lab.links, links, strict=True)
        labelled = tuple(replace(ours, labels=addresses.labels(theirs)) for ours, theirs in pairs)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    folder = source.absolute().parent
    return replace(lab, links=labelled, mtu=_MTU, p4c_args=tuple(options), p4utils_folder=folder)


def _in_todays_form(app: App, unused: list[str]) -> App:
    network, unlinked = with_hosts_of_links(app.topology)
    unused += [f"topology.{each}" for each in unlinked]
    if (app.topo_module or {}).get("module_name", _STOCK_TOPOLOGY) != _STOCK_TOPOLOGY:
        unused.append("topo_module, whose own ports and addresses may differ from the usual ones,")
    extra = network.model_extra or {}
    default = {new: extra[old] for old, new in _OLD_DEFAULTS.items() if old in extra}
    switches = {}
    for name, spec in network.switches.items():
        number = re.match(r"s\D*(\d{1,9})", name)
        switches[name] = {"cpu_port": app.cpu_port} | spec
        switches[name].setdefault("device_id", (number and int(number[1])) or None)
    changes = {"default": default | network.default, "switches": switches}
    return app.model_copy(update={"topology": network.model_copy(update=changes)})


def _compiler_options(app: App) -> str:
    options = app.compiler_module.get("options")
    return str(options.get("opts", "")) if isinstance(options, dict) else app.options


def _refuse_other_nodes(app: App) -> None:
    way_out = "only hosts and P4 switches are; take them out, or make them P4 switches"
    if app.topology.routers:
        raise ValueError(f"topology.routers: routers are not supported, {way_out}")
    for name, spec in app.topology.switches.items():
        node = spec.get("switch_node", app.switch_node)
        kind = node.get("object_name", "P4Switch") if isinstance(node, dict) else node
        if kind not in _P4_SWITCHES:
            raise ValueError(f"topology.switches.{name}: a {kind} is not supported, {way_out}")


def _links(network: AppNetwork, unused: list[str]) -> Iterator[AppLink]:
    known = {*_LINK_OPTIONS, *_END_OPTIONS, "weight"}
    unknown = network.default.keys() - known - {*_ARP_OPTIONS}
    unused += [f"topology.default.{key}" for key in network.default if key in unknown]
    for index, (a, b, *more) in enumerate(network.links):
        place = f"topology.links[{index}]"
        if len(more) > 1 or not isinstance(given := more[0] if more else {}, dict):
            raise ValueError(f'{place}: options go into one object, as in {{"bw": 10}}')
        of_switches = [
            f"intfName{n}" for n, end in enumerate((a, b), 1) if str(end) in network.switches
        ]
        unused += [f"{place}.{key}" for key in given if key not in known or key in of_switches]
        port1, port2, *quality = map((options := network.default | given).get, _LINK_OPTIONS)
        yield AppLink(Edge((str(a), str(b)), (port1, port2), *quality), options)


def _switches(app: App) -> dict[str, Json]:
    """In the natural order of their names, in which they get the ids that are free."""
    given, switches = app.topology.switches, {}
    free = free_numbers(spec.get("device_id") for spec in given.values())
    for name in sorted(given, key=natural):
        # Before 2021, a switch's address towards a neighbour stood under that one's name.
        others = {"switch_node", *given, *app.topology.hosts}
        spec = {key: value for key, value in given[name].items() if key not in others}
        if program := spec.pop("p4_src", None) or spec.get("program") or app.p4_src or app.program:
            spec["program"] = program
        if "priority_queues_num" in spec:
            spec["priority_queues"] = spec.pop("priority_queues_num")
        has_id = spec.get("device_id") is not None
        switches[name] = spec if has_id else spec | {"device_id": next(free)}
    return switches


def _with_ports(
    links: list[AppLink], switches: dict[str, Json], *, is_sorted: bool
) -> list[AppLink]:
    """They get the ports that are free: in the order of their two names, or else of the file."""
    to_the_cpu = [name for name, spec in switches.items() if spec.get("cpu_port") is True]
    links = [*links, *(AppLink(Edge((name, CPU_BRIDGE))) for name in to_the_cpu)]
    if is_sorted:
        links.sort(key=lambda link: [natural(end) for end in link.edge.ends])
    ends = [end for link in links for end in zip(link.edge.ends, link.edge.ports, strict=True)]
    free = {name: free_numbers(port for node, port in ends if node == name) for name in switches}
    for link in links:
        a, b = (
            next(free[node]) if node in free and port is None else port
            for node, port in zip(link.edge.ends, link.edge.ports, strict=True)
        )
        link.edge = link.edge._replace(ports=(a, b))
        if link.edge.ends[1] == CPU_BRIDGE:
            switches[link.edge.ends[0]] |= {"cpu_port": a, "cpu_interface": True}
    return [link for link in links if link.edge.ends[1] != CPU_BRIDGE]
