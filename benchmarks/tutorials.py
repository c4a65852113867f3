"""The rule files, controllers and PTF tests of p4lang/tutorials, against bare switches.

s1 has room for one entry in each delegable table, and a spare neighbour that runs its program.
"""

import contextlib
import functools
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from itertools import permutations
from pathlib import Path

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from benchmarks._public import EXERCISES, exercises, has_programs, solution
from benchmarks._shared import TARGET, running
from p4delegate.pipeline.program import Program
from p4delegate.rules.reading import read_rules
from p4delegate.rules.transfer import load
from p4delegate_testbed.labs.for_controllers import leave_p4_tmp
from p4delegate_testbed.topology.tutorials import from_tutorials
from tests.support import chain

TOOLS = Path(".venv-shell/bin").absolute()  # they need the older protobuf too
ADAPTERS = Path(__file__).parent / "_tutorial_tools"
ENVIRONMENT = os.environ | {"no_grpc_proxy": "127.0.0.1", "PYTHONUNBUFFERED": "1"}
ENVIRONMENT["PYTHONPATH"] = "."  # which `ptf`, unlike a script in the folder, does not search
FIRST_PORT = 50051


def program_of(exercise, is_bare):
    """A capacity cannot be as small as 1, so that size goes into the program."""
    config = solution(exercise)
    names = {table.visible.name for table in Program(config).tables.values()}
    return config if is_bare else chain.resized(config, 1, names)


@contextlib.contextmanager
def lab(layout, path, config, is_bare):
    """Gives a testbed, and a way to connect to its switches."""
    switches = {name: {"device_id": n} for n, name in enumerate([*layout["switches"], "spare"])}
    for name in switches.keys() - {"s1"}:
        switches[name]["capacity"] = 1024
    links = [*(link[:2] for link in layout["links"]), ["s1-p99", "spare-p1"]]
    topology = from_tutorials(layout | {"switches": switches, "links": links}, path)
    with running(topology, controller=not is_bare, settings={"planner": "none"}) as testbed:
        connect = functools.partial(testbed.client, direct=is_bare)
        with connect("spare") as client:
            client.set_pipeline(config)
        with contextlib.ExitStack() as stack:
            for n, switch in enumerate(testbed.description["switches"].values()):
                if is_bare:
                    stack.enter_context(relay(FIRST_PORT + n, switch["switch_address"]))
                else:
                    assert switch["address"].endswith(str(FIRST_PORT + n)), "another testbed is up"
            yield testbed, connect


@contextlib.contextmanager
def relay(port, address):
    """The scripts dial fixed ports, and a testbed's own switches listen on Unix sockets."""

    def copy(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with contextlib.suppress(OSError):
            while near := listener.accept()[0]:
                (far := socket.socket(socket.AF_UNIX)).connect(address.removeprefix("unix:"))
                for ends in (near, far), (far, near):
                    threading.Thread(target=copy, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", port)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield
        listener.shutdown(socket.SHUT_RDWR)


def frames(testbed):
    """Between all hosts, to an address that none has, and through the exercises' tunnels."""
    hosts, found = testbed.topology.hosts, []
    for (name, a), (_, b) in permutations(hosts.items(), 2):
        for mac, address in (b.mac, b.address), ("ff:" * 5 + "ff", "10.0.0.1"):
            for inner in TCP(flags="S"), UDP():
                found.append(
                    (name, Ether(src=a.mac, dst=mac) / IP(src=a.address, dst=address) / inner)
                )
        tunnel = bytes([8, 0, 0, int(b.address[-1])])
        found.append((name, Ether(src=a.mac, dst=b.mac, type=0x1212) / tunnel / IP(src=a.address)))
    return [(host, bytes(frame / n.to_bytes(8, "big"))) for n, (host, frame) in enumerate(found)]


def arrivals(testbed, packets):
    """One at a time, since some programs keep state or report their queues."""
    return [sorted(testbed.send(frame, host, 0).arrivals) for host, frame in packets]


def remote_rules(testbed):
    return sum(each["rules"] for each in testbed.status()["delegations"])


def rule_files(exercise, path, layout, is_bare):
    config = program_of(exercise, is_bare)
    with lab(layout, path, config, is_bare) as (testbed, connect):
        for name, spec in layout["switches"].items():
            has_its_own = "program" in spec or "program" not in layout["switches"]["s1"]
            with connect(name) as client:
                client.set_pipeline(config if has_its_own else solution(EXERCISES / "basic"))
                p4info = client.p4info
            solved = exercise / "solution" / Path(spec["runtime_json"]).name
            rules = read_rules(
                solved if solved.exists() else exercise / spec["runtime_json"], p4info
            )
            assert load(connect, layout["switches"], rules, name) == []
        found = arrivals(testbed, frames(testbed))
        return found, is_bare or f"{sum(map(len, found))} arrivals, {remote_rules(testbed)} remote"


def controller(exercise, path, layout, is_bare):
    config = program_of(exercise, is_bare)
    with (
        workplace(exercise, config) as folder,
        lab(layout, path, config, is_bare) as (testbed, _),
    ):
        files = "--p4info", "p4info.txtpb", "--bmv2-json", "program.json"
        shutil.copy(folder / "solution/mycontroller.py", folder)
        with subprocess.Popen(
            [TOOLS / "python", "mycontroller.py", *files],
            cwd=folder,
            env=ENVIRONMENT,
            stdout=(log := (folder / "output").open("w")),
            stderr=log,
        ) as process:
            time.sleep(10)
            # flowcache's controller learns from the first round, and dies of an unknown address.
            packets = [each for each in frames(testbed) if each[1][:6] != b"\xff" * 6]
            found = [arrivals(testbed, packets) for _ in range(2)][-1]
            time.sleep(2.5)
            # flowcache prints its counters while packets are in flight, so those vary anyway.
            counts = re.findall(r".*TunnelCounter \d+: .*", (folder / "output").read_text())[-4:]
            assert process.poll() is None, (folder / "output").read_text()
            note = is_bare or f"{sum(map(len, found))} arrivals, {remote_rules(testbed)} remote"
            process.send_signal(signal.SIGKILL)
        return (found, counts), note


def ptf(exercise, path, _, is_bare):
    hosts = {f"h{n}": {"ip": f"10.9.9.{n + 1}", "mac": f"02:00:00:00:00:0{n}"} for n in range(8)}
    layout = {"hosts": hosts, "switches": {"s1": {}}}
    layout["links"] = [[host, f"s1-p{n}"] for n, host in enumerate(hosts)]
    config = program_of(exercise, is_bare)
    with (
        workplace(exercise, config) as folder,
        lab(layout, path, config, is_bare) as (testbed, _),
    ):
        wires = [testbed.wire(host) for host in hosts]
        settings = f"grpcaddr='127.0.0.1:{FIRST_PORT}';p4info='p4info.txtpb';config='program.json'"
        command = [TOOLS / "ptf", "--test-dir", "ptf", f"--test-params={settings}"]
        command += ["--platform-dir", ADAPTERS, "--platform", "testbed_ports"]
        command += [f"--interface={n}@{wire.fileno()}" for n, wire in enumerate(wires)]
        result = subprocess.run(
            command,
            cwd=folder,
            env=ENVIRONMENT,
            pass_fds=[wire.fileno() for wire in wires],
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        passed = sum(map(int, re.findall(r"^Ran (\d+) test", result.stderr, re.MULTILINE)))
        log = "" if is_bare else (testbed.directory / "testbed.run/controller.log").read_text()
        return passed, f"{passed} pass" + " with warnings" * ("WARNING" in log)


@contextlib.contextmanager
def workplace(exercise, config):
    """A copy, since the scripts write logs beside themselves."""
    with tempfile.TemporaryDirectory() as root:
        folder = shutil.copytree(exercise, Path(root, "exercises", exercise.name))
        Path(root, "utils").symlink_to(EXERCISES.absolute().parent / "utils")
        (folder / "logs").mkdir(exist_ok=True)
        leave_p4_tmp(folder)
        (folder / "p4info.txtpb").write_text(str(config.p4info))
        (folder / "program.json").write_bytes(config.p4_device_config)
        yield folder


def main():
    if not has_programs():
        return
    print(f"on {TARGET.description}")
    for exercise in exercises():
        for path in sorted(exercise.rglob("topology.json")):
            layout = json.loads(path.read_text())
            checks = [rule_files if "runtime_json" in layout["switches"]["s1"] else controller]
            checks += [ptf] * ((exercise / "ptf").is_dir() and "triangle" not in str(path))
            for check in checks:
                (ours, note), (theirs, _) = (
                    check(exercise, path, layout, b) for b in (False, True)
                )
                verdict = "the same" if ours == theirs else "DIFFERENT"
                name = path.parent.relative_to(EXERCISES)
                print(f"{name}, {check.__name__}: {verdict}; {note}", flush=True)
