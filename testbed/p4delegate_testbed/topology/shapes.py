"""Topologies made from graphs."""

from __future__ import annotations

import ipaddress
import re
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import product

import networkx as nx

from p4delegate.config import MAX_PORT
from p4delegate.errors import InputError
from p4delegate.files import whole_number
from p4delegate_testbed.topology.model import End, Host, Link, Switch, Topology

EXAMPLES = "line:4", "ring:5", "star:5", "fat-tree:4", "ba:20,2"
MAX_SWITCHES = 1000
_SHAPE = re.compile(r"(line|ring|star|fat-tree|ba):(.*)")


def numbered_host(number: int) -> Host:
    """All in one subnet, counting from 1."""
    mac = (0x080000000000 + number).to_bytes(6, "big").hex(":")
    return Host(f"{ipaddress.IPv4Address('10.0.0.0') + number}/16", mac)


def from_graph(switches: nx.Graph[str], homes: Mapping[str, str]) -> Topology:
    """`homes` has each host's switch. Ports count from 1, the hosts' first."""
    ports = Counter[str]()

    def next_port(switch: str) -> End:
        ports[switch] += 1
        if ports[switch] > MAX_PORT:
            raise InputError(f"{switch} would need more than {MAX_PORT} ports")
        return End(switch, ports[switch])

    links = [Link(End(host), next_port(switch)) for host, switch in homes.items()]
    links += [Link(next_port(a), next_port(b)) for a, b in switches.edges()]
    return Topology(
        {name: numbered_host(number) for number, name in enumerate(homes, start=1)},
        {name: Switch(number) for number, name in enumerate(switches, start=1)},
        tuple(links),
    )


def from_shape(text: str) -> Topology | None:
    """None if the text names no shape. Each switch has a host, but for a fat-tree's upper ones."""
    if not (found := _SHAPE.fullmatch(text.strip().lower())):
        return None
    kind, numbers = found[1], [part.strip() for part in found[2].split(",")]
    example = next(each for each in EXAMPLES if each.startswith(kind))
    if len(numbers) != len(example.split(",")) or not all(map(str.isdecimal, numbers)):
        raise InputError(f"{text}: write it like {example}")
    size, attachment = (whole_number(numbers[place]) or 0 for place in (0, -1))
    if not 1 <= (size * size * 5 // 4 if kind == "fat-tree" else size) <= MAX_SWITCHES:
        raise InputError(f"{text}: a shape has 1 to {MAX_SWITCHES} switches")
    if kind == "fat-tree":
        return _fat_tree(size)
    if kind == "ba" and not 1 <= attachment < size:
        raise InputError(f"{text}: the links of each new switch must be from 1 to {size - 1}")
    builders: dict[str, Callable[[], nx.Graph[int]]] = {
        "line": lambda: nx.path_graph(size),
        "ring": lambda: nx.cycle_graph(size) if size > 2 else nx.path_graph(size),
        "star": lambda: nx.star_graph(size - 1),
        "ba": lambda: nx.barabasi_albert_graph(size, attachment, seed=0),
    }
    graph: nx.Graph[str] = nx.empty_graph([f"s{n + 1}" for n in range(size)])
    graph.add_edges_from((f"s{a + 1}", f"s{b + 1}") for a, b in builders[kind]().edges())
    return from_graph(graph, {f"h{n}": f"s{n}" for n in range(1, size + 1)})


def _fat_tree(k: int) -> Topology:
    """The edge switches come first, then the aggregation switches, then the core."""
    if k % 2:
        raise InputError(f"fat-tree:{k}: a fat-tree's switches have an even number of ports")
    half, in_a_tier = k // 2, k * k // 2
    names = [f"s{n + 1}" for n in range(2 * in_a_tier + half * half)]
    graph: nx.Graph[str] = nx.empty_graph(names)
    for pod, row, column in product(range(k), range(half), range(half)):
        middle = names[in_a_tier + pod * half + row]
        graph.add_edge(names[pod * half + column], middle)
        graph.add_edge(middle, names[2 * in_a_tier + row * half + column])
    return from_graph(graph, {f"h{n + 1}": names[n // half] for n in range(in_a_tier * half)})
