"""Finds and reads a topology. A file's format is told from its content."""

import re
from pathlib import Path
from typing import Any

from p4delegate.errors import InputError
from p4delegate.files import read_json, read_text, with_plain_keys
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.tutorials import from_tutorials

SHIPPED = Path(__file__).parent.parent / "topologies"
_GRAPH = re.compile(r"\A\s*<|^\s*graph\s*\[", re.MULTILINE)


def load_topology(name: str | Path) -> Topology:
    """From a file; or one that ships with the package; or a shape, such as `star:5`."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.json"))}
    path = Path(name) if Path(name).is_file() else shipped.get(str(name), Path(name))
    if not path.exists():
        from p4delegate_testbed.topology.shapes import EXAMPLES, from_shape

        if topology := from_shape(str(name)):
            return topology
        built_in = ", ".join([*shipped, *EXAMPLES])
        raise InputError(f"{name}: no such file; the built-in topologies are {built_in}")
    if is_graph(text := read_text(path)):
        from p4delegate_testbed.topology.graphs import from_gml, from_graphml

        return (from_graphml if text.lstrip().startswith("<") else from_gml)(text, path)
    return _from_json(read_json(path), path)


def is_graph(text: str) -> bool:
    return bool(_GRAPH.search(text))


def _from_json(data: Any, path: Path) -> Topology:
    from p4delegate_testbed.topology.mininet import from_p4app, from_tutorials_2018

    parts = with_plain_keys(data) if isinstance(data, dict) else {}
    if "nodes" in parts:
        from p4delegate_testbed.topology.graphs import from_node_link

        return from_node_link(data, path)
    if "topology" in parts:
        return from_p4app(data, path)
    return (from_tutorials_2018 if isinstance(parts.get("hosts"), list) else from_tutorials)(
        data, path
    )
