"""The process that executes a lab's Python script, with stand-ins for p4-utils and Mininet.

    python -m p4delegate_testbed.topology.p4utils.recording SCRIPT RESULT

RESULT gets JSON: the network in the form of a `p4app.json`, or the error that ended the script.
"""

import ast
import importlib.abc
import importlib.machinery
import json
import os
import runpy
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from p4delegate_testbed.topology.p4utils.network_api import NetworkAPI, NotSupportedError, Started
from p4delegate_testbed.topology.p4utils.saved_graph import settings_of
from p4delegate_testbed.topology.sketch import Json

_PACKAGES = "p4utils", "mininet"
_LOGGING = "setLogLevel", "debug", "info", "output", "warn", "warning", "error", "cleanup"
_STOCK_CLASSES = "P4Host", "Host", "P4Switch", "P4RuntimeSwitch", "TCLink", "Link"


class _Absent:
    """Stands for a class or function of those packages. A script may name it, but not call it."""

    def __init__(self, *_: object, **__: object) -> None:
        raise NotSupportedError(
            f"{type(self).__name__} is not available, since only p4-utils' NetworkAPI is;"
            " build the network with that alone"
        )


class _StandInModule(ModuleType):
    """Stands for any module of those packages."""

    __all__ = ("NetworkAPI", "P4C", *_LOGGING, *_STOCK_CLASSES)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name == "NetworkAPI":
            return NetworkAPI
        if name in _LOGGING:
            return lambda *_, **__: None
        if name in ("network_API", "log"):
            return importlib.import_module(f"{self.__name__}.{name}")
        return type(name, (_Absent,), {})


class _StandInImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Comes before the real packages, so that these start nothing even if they are installed."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        if name.partition(".")[0] not in _PACKAGES:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> ModuleType:
        return _StandInModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Does nothing, since the module makes each attribute when it is asked for."""


def record(script: Path) -> Json:
    """Executes a script as `python SCRIPT` would in its folder, up to `startNetwork`."""
    os.chdir(script.parent)
    sys.argv = [script.name]
    sys.path.insert(0, str(script.parent))
    sys.meta_path.insert(0, _StandInImporter())
    try:
        runpy.run_path(str(script), run_name="__main__")
    except Started as started:
        found = _described(started.network)
        line = _line_in(script, started)
        if line and _has_more_after(script, line):
            found["unused"].append(f"the code after line {line}, which starts the network,")
        return found
    except BaseException as error:
        line = _line_in(script, error)
        return {"error": f"line {line}: {_cause(error)}" if line else _cause(error)}
    return {"error": "it ended without calling startNetwork() on a NetworkAPI; add that call"}


def _described(network: NetworkAPI) -> Json:
    recorded = network.p4delegate_record
    unused = list(dict.fromkeys(recorded.without_effect))
    for name, node in network.nodes(withInfo=True):
        kind = getattr(node.get("cls"), "__name__", None)
        if kind and kind not in _STOCK_CLASSES:
            unused.append(f"the class {kind} of {name}")
    hosts = {name: settings_of(node) for name, node in network.hosts(sort=False, withInfo=True)}
    for name, host in hosts.items():
        for key in "ip", "mac":
            if host.pop(key, None):
                unused.append(f"the {key} in addHost({name!r}), which p4-utils too replaces,")
    topology = {
        "hosts": hosts,
        "switches": {name: settings_of(node) for name, node in network.p4switches(withInfo=True)},
        "links": [[a, b, settings_of(link)] for a, b, link in network.links(True, withInfo=True)],
        "default": recorded.arp,
    }
    compiler = {"options": {"opts": recorded.compiler_options}}
    app = {"topology": topology, "compiler_module": compiler}
    return {"app": app, "ip_base": recorded.ip_base, "unused": unused}


def _line_in(script: Path, error: BaseException) -> int | None:
    """Returns the script's innermost line among those that led to an exception."""
    frames = traceback.extract_tb(error.__traceback__)
    return next((each.lineno for each in reversed(frames) if each.filename == str(script)), None)


def _has_more_after(script: Path, line: int) -> bool:
    """Returns whether a statement follows the one on that line, in the same block."""
    blocks = (getattr(node, "body", None) for node in ast.walk(ast.parse(script.read_bytes())))
    return any(
        statement.lineno == line
        for block in blocks
        if isinstance(block, list)
        for statement in block[:-1]
    )


def _cause(error: BaseException) -> str:
    if isinstance(error, NotSupportedError):
        return str(error)
    if isinstance(error, ModuleNotFoundError):
        return f"it imports {error.name}, which {sys.executable} lacks; install it there"
    if isinstance(error, SystemExit | EOFError):
        return "it ended before startNetwork(); it gets no arguments or input, so give it defaults"
    return f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    _script, _result = map(Path, sys.argv[1:])
    _result.write_text(json.dumps(record(_script), default=str))
    os._exit(0)  # without waiting for any thread that the script has started
