"""Reads a network that is written in Python for p4-utils, by executing it in another process."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from p4delegate.errors import InputError
from p4delegate.files import read_bytes
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.sketch import Json

TIME_LIMIT_S = 30  # a script only lists nodes and links, which takes a second on a slow machine
_RECORDER = "p4delegate_testbed.topology.p4utils.recording"
_USES_THE_API = re.compile(rb"""^[^#'"\n]*\bNetworkAPI *[()]""", re.MULTILINE)
"""The name is neither in a comment nor in a string, as it is in a script that writes networks."""


def is_network_script(path: Path) -> bool:
    """Returns whether a file is Python that makes a `NetworkAPI`, or a subclass of it."""
    return path.suffix == ".py" and path.is_file() and bool(_USES_THE_API.search(read_bytes(path)))


def from_script(path: Path) -> Topology:
    """Executes the script, and returns the lab that p4-utils would build from it."""
    from p4delegate_testbed.topology.p4utils.reading import from_p4app

    recorded = _execute(path)
    if "error" in recorded:
        has_saved = path.with_name("topology.json").is_file()
        other_way = ". Or read the file beside it, with --topology topology.json"
        raise InputError(f"{path}: {recorded['error']}{other_way if has_saved else ''}")
    lab = from_p4app(recorded["app"], path, recorded["ip_base"])
    warnings = (f"{path}: {place} has no effect here" for place in recorded["unused"])
    switches = dict(lab.switches)
    for name, given in recorded["app"]["topology"]["switches"].items():
        # A program that is missing stays named, so that no other runs in its place.
        if given.get("p4_src") and not switches[name].program:
            switches[name] = replace(switches[name], program=path.parent / given["p4_src"])
    return replace(lab, switches=switches, warnings=(*warnings, *lab.warnings))


def _execute(path: Path) -> Json:
    """Returns what the recorder found. The processes that the script starts end with it."""
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch, "result.json")
        process = subprocess.Popen(
            [sys.executable, "-B", "-m", _RECORDER, path.absolute(), result],
            cwd=scratch,  # so that no module of the lab's replaces one of the recorder's
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            status = process.wait(TIME_LIMIT_S)
        except subprocess.TimeoutExpired:
            return {"error": f"it did not call startNetwork() within {TIME_LIMIT_S} s"}
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if not result.exists():
            return {"error": f"it ended with status {status} before its network was recorded"}
        recorded: Json = json.loads(result.read_text())
        return recorded
