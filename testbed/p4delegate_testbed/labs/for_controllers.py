"""Leaves in a lab's folder what its own controllers expect to find there."""

import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from p4delegate.config import ProgramConfig
from p4delegate.output import writing
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.p4utils.graph_file import graph_of

_ON_THE_PATH = """\
# Adds p4.tmp to the package p4 that is installed, for the scripts in this folder.
__path__ = __import__("pkgutil").extend_path(__path__, __name__)
"""


def leave_in_build(lab: Topology, programs: Mapping[str, ProgramConfig]) -> None:
    """Makes what the tutorials' Makefile does: `build` and `logs`."""
    for name, switch in lab.switches.items():
        if lab.folder and name in programs and switch.program and switch.program.suffix == ".p4":
            files, start = programs[name], lab.folder / "build" / switch.program.stem
            copies = {f"{start}.json": files.device_config}
            copies |= {f"{start}.p4.p4info.{end}": files.p4info for end in ("txt", "txtpb")}
            with writing(start.parent):
                for each in "build", "logs":
                    (lab.folder / each).mkdir(exist_ok=True)
                for copy, original in copies.items():
                    if original.parent != start.parent.absolute():
                        shutil.copyfile(original, copy)


def leave_p4_tmp(folder: Path) -> None:
    """The tutorials' library imports `p4.tmp`, which no package on PyPI has."""
    if not (package := folder / "p4").exists():
        with writing(package):
            (package / "tmp").mkdir(parents=True)
            (package / "__init__.py").write_text(_ON_THE_PATH)
            shutil.copy(Path(__file__).with_name("p4config_pb2.py"), package / "tmp")


def keep_programs(folder: Folder, programs: Mapping[str, ProgramConfig]) -> None:
    """For p4-utils' controllers, which push them again to reset a switch."""
    for name, files in programs.items():
        for original, copy in zip(
            (files.device_config, files.p4info), folder.program(name), strict=True
        ):
            shutil.copyfile(original, copy)


def leave_graph(lab: Topology, folder: Folder, switches: Mapping[str, Any]) -> Iterator[str]:
    """Writes p4-utils' `topology.json`, until the testbed goes down. Yields warnings."""
    assert lab.p4utils_folder
    services = {
        name: {"thrift_port": each["thrift_port"], "grpc_port": int(each["address"].split(":")[1])}
        | dict(zip(("json_path", "p4rt_path"), map(str, folder.program(name)), strict=True))
        for name, each in switches.items()
    }
    path, effect = lab.p4utils_folder / "topology.json", "so p4-utils' controllers lack theirs"
    try:
        if path.exists() and b'"nodes"' not in path.read_bytes():
            yield f"{path} is a file of another kind and stays, {effect}"
        else:
            folder.lend(path, json.dumps(graph_of(lab, services), indent=1))
    except OSError as error:
        yield f"{path}: {error.strerror}, {effect}"
