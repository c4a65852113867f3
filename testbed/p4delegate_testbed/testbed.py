"""A running testbed."""

from __future__ import annotations

import functools
import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, SupportsBytes

from p4delegate.cli.options import DEFAULT_DIRECTORY
from p4delegate.cli.running_controller import RunningController
from p4delegate.errors import InputError, RunError
from p4delegate_testbed.network import linux, processes
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import Json, ask_keeper
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.packets.capture import Capture, Journey

if TYPE_CHECKING:
    from p4delegate.rules.model import RuleFile
    from p4delegate_testbed.client import Client
    from p4delegate_testbed.topology.model import Host, Topology


class Testbed(RunningController):
    """`Testbed.up(...)` starts one, and `Testbed(directory)` joins one that is running."""

    __test__ = False  # or pytest takes it for a class of tests

    def __init__(self, directory: str | Path = DEFAULT_DIRECTORY) -> None:
        self._folder = Folder(Path(directory).absolute())
        if not (self._folder.exists() and self._folder.description.exists()):
            raise RunError(f"no testbed is running in {directory}; `p4delegate up` starts one")
        super().__init__(self._folder.config, self._folder.status_socket)
        self.description: Json = json.loads(self._folder.description.read_text())
        """The contents of `testbed.json`."""
        self.target = Target(self.description["target"])
        self.description_of_target = self.target.description
        self.warnings: list[str] = []
        """What `up` could not honour."""
        self._capture: Capture | None = None

    @classmethod
    def up(
        cls,
        topology: str | Path | Topology,
        directory: str | Path = DEFAULT_DIRECTORY,
        *,
        target: str = "auto",
        capacity: int | Mapping[str, int] | None = None,
        settings: Mapping[str, Any] | None = None,
        program: str | Path | None = None,
        controller: bool = True,
        pcap: str | Path | None = None,
        tutorials: bool = False,
        software: bool = False,
    ) -> Testbed:
        """`topology` may be a lab's folder. `settings` are for the controller.

        With no controller, the switches have no program. `tutorials` gives those device ids and
        ports, and leaves p4c's output in the folder's `build`.
        `software` attaches a software switch.
        """
        from p4delegate.config import ProgramConfig
        from p4delegate.files import validate
        from p4delegate_testbed.labs.finding import find_lab
        from p4delegate_testbed.labs.preparing import Prepared, leave_in_build, prepare
        from p4delegate_testbed.network.lifecycle import start
        from p4delegate_testbed.topology.software import with_software_switch

        lab = find_lab(topology, program=Path(program) if program else None)
        lab = (with_software_switch(lab) if software else lab).with_capacity(capacity)
        lab = lab.numbered_from_0() if tutorials else lab
        wanted = dict(settings or {}) if controller else None
        with tempfile.TemporaryDirectory() as scratch:
            prepared = Prepared({}, [], [])
            if wanted is not None:
                default = wanted.get("program") and validate(
                    ProgramConfig, wanted["program"], "program"
                )
                prepared = prepare(lab, Path(scratch), default)
                if tutorials:
                    leave_in_build(lab, prepared.programs)
            folder, recordings = Folder(Path(directory).absolute()), pcap and Path(pcap).absolute()
            resolved = Target(target).resolve()
            start(
                folder,
                lab,
                resolved,
                wanted,
                recordings or None,
                prepared.programs,
                has_fixed_ports=tutorials,
            )
        testbed = cls(directory)
        testbed.warnings = prepared.warnings + [
            f"this kernel cannot add {quality} to links, so they run without"
            for quality in testbed.description["links_lack"]
        ]
        try:
            for switch, rules in prepared.rule_files:
                testbed._load(rules, switch, skips_the_unsupported=True)
        except BaseException:
            testbed.down()
            raise
        return testbed

    def down(self) -> None:
        from p4delegate_testbed.network.lifecycle import stop

        if self._capture:
            self._capture.close()
            self._capture = None
        stop(self._folder)

    def __enter__(self) -> Testbed:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    @property
    def directory(self) -> Path:
        return self._folder.path

    @property
    def topology(self) -> Topology:
        from p4delegate_testbed.topology.tutorials import from_tutorials

        return from_tutorials(self.description["topology"], self._folder.description)

    def host(self, name: str) -> Host:
        """Its `address` and its `mac`."""
        return self.topology.hosts[self._known("hosts", name)]

    def load_rules(self, path: str | Path, switch: str | None = None) -> None:
        from p4delegate.rules.reading import read_rules

        self._load(read_rules(Path(path), self.p4info(switch)), switch)

    def route(self) -> int:
        """Installs shortest paths between all hosts, and tells how many rules that took."""
        from p4delegate_testbed.topology.shortest_paths import shortest_paths

        rules = shortest_paths(self.topology, self.tables())
        ask_keeper(self._folder.keeper_socket, "introduce")
        self._load(rules, None)
        return len(rules.rules)

    def ping_all(
        self, on_progress: Callable[[float], None] = lambda _: None
    ) -> dict[str, list[str]]:
        """For each host, the others that did not answer it."""
        from p4delegate_testbed.packets.ping import ping_all

        return ping_all(self.topology.hosts, functools.partial(self._socket, "icmp"), on_progress)

    def status(self) -> Json:
        return {"target": self.target.value} | super().status()

    def set_link(self, a: str, b: str, *, is_up: bool) -> None:
        if not self.topology.graph().has_edge(a, b):
            raise InputError(f"no link joins {a} to {b}")
        ask_keeper(self._folder.keeper_socket, "restore" if is_up else "cut", ends=[a, b])

    def kill(self, switch: str, *, restart: bool = False) -> None:
        """A switch that is restarted comes back empty, with no program."""
        command, name = "restart" if restart else "kill", self._known("switches", switch)
        pids = ask_keeper(self._folder.keeper_socket, command, switch=name)[0]["pids"]
        self.description = json.loads(self._folder.description.read_text())
        self.switch(name)["pid"] = pids.get(name, self.switch(name)["pid"])
        self._folder.description.write_text(json.dumps(self.description, indent=2) + "\n")

    def switch(self, name: str) -> Json:
        """Its part of `testbed.json`."""
        spec: Json = self.description["switches"][self._known("switches", name)]
        return spec

    def client(self, switch: str, election_id: int | None = 1, *, direct: bool = False) -> Client:
        """An application's connection; or, if `direct`, one to the switch behind the controller."""
        from p4delegate_testbed.client import Client

        spec = self.switch(switch)
        address = spec["switch_address" if direct else "address"]
        return Client(address, spec["device_id"], election_id)

    def send(self, packet: SupportsBytes | bytes, from_host: str, expected: int = 1) -> Journey:
        """Sends one frame and follows it. `expected` is how many copies to wait for."""
        return self.send_all([(from_host, packet)], expected)[0]

    def send_all(
        self, packets: Iterable[tuple[str, SupportsBytes | bytes]], expected: int | None = None
    ) -> list[Journey]:
        """Sends each packet from its host. They must differ in their last eight bytes."""
        return self.capture.follow([(host, bytes(packet)) for host, packet in packets], expected)

    @property
    def capture(self) -> Capture:
        if self._capture is None:
            hosts = {host: self.wire(host) for host in self.description["topology"]["hosts"]}
            self._capture = Capture(self.topology, self.wire(None), hosts)
        return self._capture

    def wire(self, host: str | None) -> socket.socket:
        """A raw socket on a host's interface; with None, one on all ports of all switches."""
        return self._socket("wire", host)

    def popen(self, host: str, command: Sequence[str], **options: Any) -> subprocess.Popen[Any]:
        """Starts a command in a host. The options are `subprocess.Popen`'s."""
        prefix = [sys.executable, "-m", "p4delegate_testbed", "exec", "--dir", str(self.directory)]
        return subprocess.Popen([*prefix, self._known("hosts", host), "--", *command], **options)

    def exec(self, host: str, command: Sequence[str]) -> NoReturn:
        """Replaces this process, which must have one thread, with a command in a host."""
        wanted = self._known("hosts", host)
        for namespace in ask_keeper(self._folder.keeper_socket, "namespaces", host=wanted)[1]:
            linux.enter(namespace)
            os.close(namespace)
        try:
            os.execvpe(
                command[0], list(command), os.environ | {processes.MARK: str(self._folder.private)}
            )
        except OSError as error:
            raise InputError(f"{command[0]}: {error.strerror}") from None

    def _load(
        self, rules: RuleFile, switch: str | None, *, skips_the_unsupported: bool = False
    ) -> None:
        from p4delegate.p4runtime.status import Code
        from p4delegate.rules.transfer import load

        refusals = load(self.client, self.topology.switches, rules, switch)
        if skips_the_unsupported:
            self.warnings += [str(r) for r in refusals if r.error.code is Code.UNIMPLEMENTED]
            refusals = [each for each in refusals if each.error.code is not Code.UNIMPLEMENTED]
        if refusals:
            raise RunError(f"{len(refusals)} rules were refused, first {refusals[0]}")

    def _hosts_on(self, switch: str) -> Mapping[str, int]:
        return self.topology.hosts_on(switch)

    def _socket(self, kind: str, host: str | None) -> socket.socket:
        wanted = host and self._known("hosts", host)
        return socket.socket(fileno=ask_keeper(self._folder.keeper_socket, kind, host=wanted)[1][0])

    def _known(self, kind: str, name: str) -> str:
        names = self.description["topology"][kind]
        if name not in names:
            raise InputError(f"{name} is not one of the testbed's {kind}: {', '.join(names)}")
        return name
