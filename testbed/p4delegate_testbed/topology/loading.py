"""Finds and reads a topology."""

from __future__ import annotations

from pathlib import Path

from p4delegate.errors import InputError
from p4delegate.files import read_json
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.tutorials import from_tutorials

SHIPPED = Path(__file__).parent.parent / "topologies"


def load_topology(name: str | Path) -> Topology:
    """From a file, or one of those that ship with the package, by name."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.json"))}
    path = Path(name) if Path(name).is_file() else shipped.get(str(name), Path(name))
    if not path.exists():
        raise InputError(f"{name}: no such file; the built-in topologies are {', '.join(shipped)}")
    return from_tutorials(read_json(path), path)
