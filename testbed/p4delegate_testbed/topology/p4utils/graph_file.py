"""The `topology.json` that p4-utils' controllers load: a networkx graph in node-link form."""

from collections.abc import Mapping
from typing import Any

from p4delegate.files import read_json, with_plain_keys
from p4delegate_testbed.topology.interfaces import cpu_interface_names, interface_names
from p4delegate_testbed.topology.model import End, Labels, Link, Topology

Json = dict[str, Any]


def graph_of(lab: Topology, services: Mapping[str, Json]) -> Json:
    """`services` has each switch's ports and files. Software switches are left out."""
    if lab.p4utils_graph:
        return _with_services(with_plain_keys(read_json(lab.p4utils_graph)), lab, services)
    switches = {name: each for name, each in lab.switches.items() if not each.is_software}
    cpus, names = cpu_interface_names(lab), interface_names(lab)
    nodes: list[Json] = [
        {"id": n, "isHost": True, "ip": h.ip, "mac": h.mac} for n, h in lab.hosts.items()
    ]
    for name, switch in switches.items():
        node = {"id": name, "device_id": switch.device_id, "cpu_port": switch.has_cpu_interface}
        node |= dict.fromkeys(("isSwitch", "isP4Switch", "isP4RuntimeSwitch"), True)
        if ends := cpus.get(End(name, switch.cpu_port)):
            node |= {"cpu_port_num": switch.cpu_port, "cpu_intf": ends[0], "cpu_ctl_intf": ends[1]}
        nodes.append(node | services[name])
    known = {*switches, *lab.hosts}
    edges = [_edge(lab, link, names) for link in lab.links if {link.a.node, link.b.node} <= known]
    # networkx has called them links, and now calls them edges.
    return {"directed": False, "multigraph": False, "graph": {}, "nodes": nodes} | dict.fromkeys(
        ("links", "edges"), edges
    )


def _with_services(saved: Json, lab: Topology, services: Mapping[str, Json]) -> Json:
    """Returns a saved graph with this testbed's ports and files. It still reads as the same lab."""
    for node in saved["nodes"]:
        name = str(node.get("id"))
        if name in lab.switches:
            node |= services[name]
            node |= {"device_id": lab.switches[name].device_id, "isP4RuntimeSwitch": True}
    edges = saved.get("links", saved.get("edges"))
    return saved | {"links": edges, "edges": edges}


def _edge(lab: Topology, link: Link, names: Mapping[End, str]) -> Json:
    weight, macs, ips = link.labels or Labels(1, {}, {})
    edge: Json = {"source": link.a.node, "target": link.b.node, "weight": weight}
    qualities = {
        "bw": link.mbps,
        "delay": link.delay_ms and f"{link.delay_ms:g}ms",
        "loss": link.loss_pct,
    }
    for side, end in enumerate((link.a, link.b), 1):
        if host := lab.hosts.get(end.node):
            own = host.interfaces[link.host_interface]
            facts: Json = {"port": link.host_interface, "intfName": own.interface}
            facts |= {"addr": own.mac, "ip": own.ip}
        else:
            number = (lab.switches[end.node].device_id % 2**24) << 16 | (end.port or 0)
            mac = macs.get(end.node) or (2 << 40 | number).to_bytes(6, "big").hex(":")
            facts = {"port": end.port, "intfName": names[end], "addr": mac, "ip": ips.get(end.node)}
        edge |= {f"{key}{side}": value for key, value in {"node": end.node, **facts}.items()}
    return edge | {name: value for name, value in qualities.items() if value}
