"""Finds and reads a topology. A file's format is told from its content."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from p4delegate.errors import InputError
from p4delegate.files import read_json, read_text, validate, with_plain_keys
from p4delegate.formats import TOPOLOGIES, Format, format_of, unknown_format
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.p4utils.script import from_script, is_network_script
from p4delegate_testbed.topology.tutorials import TableChoice, from_tutorials

SHIPPED = Path(__file__).parent.parent / "topologies"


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
    if is_network_script(path):
        return from_script(path)
    form = format_of(text := read_text(path))
    if form is Format.JSON:
        data = read_json(path)
        if isinstance(data, dict):
            data.pop("suggestions", None)  # `check --json` adds them to a topology that it prints
        names = [
            name for name in TableChoice.model_fields if isinstance(data, dict) and name in data
        ]
        choice = validate(TableChoice, {name: data.pop(name) for name in names}, path)
        return replace(_from_json(data, path), delegate=choice.delegate, share=choice.share)
    if not form.is_graph:
        raise unknown_format(path, f"{TOPOLOGIES}, for a topology")
    if "<!ENTITY" in text:
        raise InputError(f"{path}: it declares XML entities, which a topology has no need of")
    from p4delegate_testbed.topology.graphs import from_gml, from_graphml
    from p4delegate_testbed.topology.sndlib import from_sndlib

    readers = {Format.SNDLIB: from_sndlib, Format.GRAPHML: from_graphml, Format.GML: from_gml}
    return readers[form](text, path)


def _from_json(data: Any, path: Path) -> Topology:
    from p4delegate_testbed.topology.mininet import from_p4app_2017, from_tutorials_2018
    from p4delegate_testbed.topology.p4utils.reading import from_p4app

    parts = with_plain_keys(data) if isinstance(data, dict) else {}
    if "nodes" in parts:
        from p4delegate_testbed.topology.graphs import from_node_link

        return from_node_link(data, path)
    if "topology" in parts:
        return from_p4app(data, path)
    if "targets" in parts:
        return from_p4app_2017(data, path)
    is_older = isinstance(parts.get("hosts"), list)
    return (from_tutorials_2018 if is_older else from_tutorials)(data, path)
