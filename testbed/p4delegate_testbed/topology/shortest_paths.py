"""Rules that connect all hosts."""

from collections.abc import Sequence
from typing import Any

import networkx as nx

from p4delegate.errors import InputError
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.built_in_frames import is_built_in
from p4delegate.rules.model import RuleFile, find_action, make_rule
from p4delegate_testbed.topology.model import ROUTER_MAC, Topology


def shortest_paths(topology: Topology, tables: Sequence[TableSchema]) -> RuleFile:
    """Returns a rule for each IPv4 address on each switch. The last puts in the MAC address."""
    table = next((each for each in tables if is_built_in(each.layout)), None)
    if table is None:
        raise InputError("route knows only the built-in P4 program; load rules of your own")
    graph, file = topology.traffic_graph(), RuleFile("route")
    forward, route = find_action(table, "forward"), find_action(table, "route")
    to_hosts = [link for link in topology.links if not link.joins_switches]
    order = {name: number for number, name in enumerate(topology.hosts)}
    for link in sorted(to_hosts, key=lambda link: order[link.a.node]):
        interface = topology.hosts[link.a.node].interfaces[link.host_interface]
        last_hop = {"port": link.b.port, "src_mac": ROUTER_MAC, "dst_mac": interface.mac}
        steps: list[tuple[str, Any, dict[str, Any]]] = [(link.b.node, route, last_hop)]
        for switch, following in nx.bfs_predecessors(graph, link.b.node):
            if switch in topology.switches:
                port = graph.edges[switch, following]["ports"][switch]
                steps.append((switch, forward, {"port": port}))
        for address in (each for each in interface.addresses if ":" not in each):
            for switch, action, arguments in steps:
                match = {"ipv4_dst": address}
                rule = make_rule(f"to {link.a.node}", table, match, 1, action, arguments)
                rule.switch = switch
                file.rules.append(rule)
    return file
