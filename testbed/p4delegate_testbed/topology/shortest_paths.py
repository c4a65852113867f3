"""Rules that connect all hosts."""

from collections.abc import Sequence

import networkx as nx

from p4delegate.errors import InputError
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.built_in_frames import is_built_in
from p4delegate.rules.model import RuleFile, find_action, make_rule
from p4delegate_testbed.topology.model import ROUTER_MAC, Topology


def shortest_paths(topology: Topology, tables: Sequence[TableSchema]) -> RuleFile:
    """A rule for each host on each switch. The last one puts in the host's MAC address."""
    table = next((each for each in tables if is_built_in(each.layout)), None)
    if table is None:
        raise InputError("route knows only the built-in P4 program; load rules of your own")
    graph, file = topology.traffic_graph(), RuleFile("route")
    forward, route = find_action(table, "forward"), find_action(table, "route")
    for name, host in topology.hosts.items():
        for switch, following in nx.bfs_predecessors(graph, name):
            if switch in topology.switches:
                arguments = {"port": graph.edges[switch, following]["ports"][switch]}
                if following == name:
                    arguments |= {"src_mac": ROUTER_MAC, "dst_mac": host.mac}
                action = route if following == name else forward
                match = {"ipv4_dst": host.address}
                rule = make_rule(f"to {name}", table, match, 1, action, arguments)
                rule.switch = switch
                file.rules.append(rule)
    return file
