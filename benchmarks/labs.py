"""Other people's labs: every p4app.json against p4-utils' own code, and six labs brought up.

P4DELEGATE_PROGRAMS has checkouts called `tutorials`, `p4-utils`, `p4-learning` and `mininet`.
P4DELEGATE_COMMAND may name the `p4delegate` of an installed package, to bring the six up with.
"""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks._public import FOLDER, has_programs
from benchmarks._shared import TARGET
from benchmarks.tutorials import ENVIRONMENT
from p4delegate.errors import InputError
from p4delegate_testbed.labs.finding import find_lab
from p4delegate_testbed.labs.preparing import prepare
from p4delegate_testbed.network.processes import wait_until
from p4delegate_testbed.testbed import Testbed
from tests.support import live

ROOT = Path(__file__).parents[1]
THEIR_PYTHON = ROOT / ".venv-shell/bin/python"
COMMAND = (
    [os.environ["P4DELEGATE_COMMAND"]] if "P4DELEGATE_COMMAND" in os.environ else live.P4DELEGATE
)
LABS = {
    "tutorials/exercises/basic/solution": ["--capacity", "s1=3"],
    "tutorials/exercises/firewall/solution": ["--capacity", "s2=3"],
    "tutorials/exercises/p4runtime/solution": ["--capacity=s2=9", "--capacity=s3=9", "--tutorials"],
    "p4-learning/examples/ip_forwarding": ["--capacity", "s1=2"],
    "p4-learning/examples/ip_forwarding_two_tables": ["--capacity", "s1=2"],
    "p4-learning/examples/ecmp": ["--capacity", "s1=3"],
}
SERVER = "import socket; socket.create_server(('', 5001)).accept()[0].sendall(b'hello')"
CLIENT = "import socket, sys; socket.create_connection((sys.argv[1], 5001), 2).recv(5)"


def as_we_read_it(lab):
    return {
        "links": sorted(sorted([str(link.a), str(link.b)]) for link in lab.links),
        "ids": {name: switch.device_id for name, switch in lab.switches.items()},
        "cpu_ports": {n: s.cpu_port for n, s in lab.switches.items() if s.cpu_port != 510},
        "hosts": {n: [h.ip, h.mac, h.routes.get("0.0.0.0/0")] for n, h in lab.hosts.items()},
    }


def compare(path, theirs, counts):
    """Gives what is not as it should be."""
    lab = find_lab(path)
    ours = as_we_read_it(lab)
    for name, host in theirs.get("hosts", {}).items():
        host[1] = host[1] or ours["hosts"][name][1]  # p4-utils draws it at random
    if ours != theirs:
        return [f"we read {ours}, and p4-utils {theirs}"]
    counts["equal"] += 1
    problems = [each for each in lab.warnings if "missing file" in each]
    if any(switch.command_file for switch in lab.switches.values()):
        with tempfile.TemporaryDirectory() as scratch:
            prepared = prepare(lab, Path(scratch))
        counts["command files read"] += len(prepared.rule_files)
        problems += prepared.warnings
        with tempfile.TemporaryDirectory() as folder, Testbed.up(lab, folder, target=TARGET):
            counts["labs up with their command files"] += 1
    return problems


def against_p4_utils():
    paths = sorted(FOLDER.glob("p4-*/**/p4app*.json"))
    oracle = [THEIR_PYTHON, ROOT / "benchmarks/_tutorial_tools/p4_utils_assignment.py"]
    found = json.loads(subprocess.check_output([*oracle, FOLDER, *paths]))
    counts = Counter(files=len(paths))
    for path, theirs in zip(paths, found, strict=True):
        try:
            problems = compare(path, theirs, counts)
        except InputError as error:
            problems = [str(error).splitlines()[0]]
        for problem in problems:
            print(f"  {path.relative_to(FOLDER)}: {problem}".replace(f"{path.parent}/", ""))
    print(dict(counts), flush=True)


def connects(testbed, source, destination):
    with testbed.popen(destination, [str(THEIR_PYTHON), "-c", SERVER]) as server:
        command = [str(THEIR_PYTHON), "-c", CLIENT, testbed.host(destination).address]
        attempts = (testbed.popen(source, command, stderr=subprocess.DEVNULL) for _ in range(3))
        has_connected = any(each.wait() == 0 for each in attempts)
        server.kill()
    return has_connected


def bring_up(name, flags):
    with tempfile.TemporaryDirectory() as folder:
        project, _, rest = name.partition("/")
        shutil.copytree(
            FOLDER / project, Path(folder, project), ignore=shutil.ignore_patterns(".git")
        )
        lab = Path(folder, project, rest)
        if "--tutorials" in flags:  # s1 gets two rules, and no capacity can be as small as 1
            source = lab.parent / "advanced_tunnel.p4"
            source.write_text(source.read_text().replace("size = 1024", "size = 1"))
        up = [*COMMAND, "up", lab, "--target", TARGET.value, *flags]
        subprocess.run(up, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        with Testbed(Path(folder, ".p4delegate")) as testbed, contextlib.ExitStack() as stack:
            if "--tutorials" in flags:
                shutil.copy(lab / "mycontroller.py", lab.parent)  # as its README says
                script = subprocess.Popen(
                    [THEIR_PYTHON, "mycontroller.py"],
                    cwd=lab.parent,
                    env=ENVIRONMENT,
                    stdout=subprocess.DEVNULL,
                )
                stack.callback(script.kill)
                wait_until(lambda: testbed.status()["switches"]["s2"]["rules"] >= 3, 30)
            silent = {host: its for host, its in testbed.ping_all().items() if its}
            remote = sum(each["rules"] for each in testbed.status()["delegations"])
            print(f"{name}: {remote} rules remote; no answer: {silent or 'none'}", flush=True)
            if "firewall" in name:
                pairs = ("h1", "h2"), ("h1", "h3"), ("h3", "h1")
                print("  TCP:", {f"{a} to {b}": connects(testbed, a, b) for a, b in pairs})


def main():
    if has_programs():
        print(f"on {TARGET.description}")
        for name, flags in LABS.items():
            bring_up(name, flags)
        against_p4_utils()
