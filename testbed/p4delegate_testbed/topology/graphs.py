"""Reads graphs: networkx node-link JSON, GraphML and GML."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
from pydantic import AliasChoices, Field

from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate.settings import Lenient
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.p4utils.reading import CPU_BRIDGE
from p4delegate_testbed.topology.p4utils.saved_graph import from_saved_graph, is_saved_graph
from p4delegate_testbed.topology.sketch import Edge, Json, Sketch

_LONGEST_NAME = 56


class _Node(Lenient):
    id: int | str


class _Link(Lenient):
    source: int | str
    target: int | str


class _NodeLink(Lenient):
    nodes: list[_Node]
    links: list[_Link] = Field(validation_alias=AliasChoices("links", "edges"))


def from_node_link(data: Any, source: Path) -> Topology:
    """Reads networkx's node-link JSON: a plain graph, or a lab that p4-utils has saved."""
    file = validate(_NodeLink, data, source)
    nodes = {str(node.id): node.model_extra or {} for node in file.nodes}
    if len(nodes) < len(file.nodes):
        raise InputError(f"{source}: nodes: two have the same id")
    edges = [(str(link.source), str(link.target), link.model_extra or {}) for link in file.links]
    for index, (a, b, _) in enumerate(edges):
        for name in {a, b} - nodes.keys():
            raise InputError(f"{source}: links[{index}]: {name!r} is not among the nodes")
    if is_saved_graph(nodes.values()):
        return from_saved_graph(data, source)
    return from_attributes(nodes.items(), edges, source)


def from_graphml(text: str, source: object) -> Topology:
    try:
        graph = nx.parse_graphml(text.lstrip(), force_multigraph=True)
    except (ParseError, nx.NetworkXError, ValueError, KeyError, RecursionError) as error:
        raise InputError(f"{source}: not valid GraphML: {error}") from None
    return from_attributes(graph.nodes(data=True), graph.edges(data=True), source)


def from_gml(text: str, source: object) -> Topology:
    # Topology Zoo's files repeat labels, and have parallel edges without saying so.
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    try:
        graph = nx.parse_gml(text, label="id")
    except (nx.NetworkXError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(f"{source}: not valid GML: {str(error).splitlines()[0]}") from None
    return from_attributes(graph.nodes(data=True), graph.edges(data=True), source)


def from_attributes(
    nodes: Iterable[tuple[Hashable, Json]],
    edges: Iterable[tuple[Hashable, Hashable, Json]],
    source: object,
) -> Topology:
    """A graph that marks no node as a host gets one on each switch."""
    sketch, names = Sketch({}, {}, []), dict[Hashable, str]()
    for node, given in nodes:
        if node != CPU_BRIDGE:
            facts = _in_lower_case(given)
            name = names[node] = _unique(
                str(facts.get("label") or facts.get("name") or node), set(names.values())
            )
            if _is_host(name, facts):
                sketch.hosts[name] = _pick(facts, "ip", "mac")
            else:
                sketch.switches[name] = _pick(
                    facts, "capacity", "device_id", "may_host", "software"
                )
    if not sketch.hosts:
        free = (name for n in count(1) if (name := f"h{n}") not in sketch.switches)
        for switch, host in zip(sketch.switches, free, strict=False):
            sketch.hosts[host] = {}
            sketch.edges.append(Edge((host, switch)))

    joined = set[frozenset[Hashable]]()
    for a, b, given in edges:
        has_a_host = any(names.get(end) in sketch.hosts for end in (a, b))
        if a == b or (has_a_host and frozenset((a, b)) in joined) or CPU_BRIDGE in (a, b):
            sketch.unused.append(f"a further link from {names.get(a, a)} to {names.get(b, b)}")
            continue
        joined.add(frozenset((a, b)))
        facts = _in_lower_case(given)
        ends = (b, a) if facts.get("node1") == b else (a, b)
        sketch.edges.append(_edge((names[ends[0]], names[ends[1]]), facts))
        for side, node in enumerate(ends, start=1):
            for ours, theirs in ("ip", f"ip{side}"), ("mac", f"addr{side}"):
                if names[node] in sketch.hosts and facts.get(theirs):
                    sketch.hosts[names[node]][ours] = facts[theirs]
    return sketch.complete(source)


def _edge(ends: tuple[str, str], facts: Json) -> Edge:
    bandwidth = next(iter(_pick(facts, "bw", "bandwidth", "mbps").values()), None)
    if isinstance(bits := facts.get("linkspeedraw"), int | float) and not bandwidth:
        bandwidth = bits / 1e6 or None
    ports = facts.get("port1"), facts.get("port2")
    return Edge(ends, ports, facts.get("delay"), bandwidth, facts.get("loss"))


def _is_host(name: str, facts: Json) -> bool:
    if "ishost" in facts or "isswitch" in facts:
        return str(facts.get("ishost")).lower() in ("true", "1")
    if "type" in facts:
        return str(facts["type"]).lower() == "host"
    return bool(re.fullmatch(r"h\d+", name))


def _unique(label: str, taken: set[str]) -> str:
    """`São Paulo` becomes `Sao_Paulo`, and `3` becomes `s3`."""
    plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
    name = re.sub(r"[^\w.-]+", "_", plain).strip("_.-")[:_LONGEST_NAME]
    name = f"s{name}" if name.isdecimal() or not name else name
    return next(n for i in count(1) if (n := name if i == 1 else f"{name}_{i}") not in taken)


def _in_lower_case(facts: Mapping[str, Any]) -> Json:
    return {key.lower(): value for key, value in facts.items()}


def _pick(facts: Json, *keys: str) -> Json:
    return {key: facts[key] for key in keys if facts.get(key) is not None}
