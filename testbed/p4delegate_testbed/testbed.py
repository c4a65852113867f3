"""A running testbed."""

from __future__ import annotations

import functools
import json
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
from p4delegate_testbed.network import entering, processes
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import Json, ask_keeper, socket_inside
from p4delegate_testbed.network.targets import Target, bmv2_has, own_thrift_port
from p4delegate_testbed.packets.capture import Capture, Journey

if TYPE_CHECKING:
    from p4delegate.rules.model import RuleFile
    from p4delegate.rules.transfer import Refusal
    from p4delegate_testbed.client import Client
    from p4delegate_testbed.topology.model import Host, Topology

_LOG_S = 5
_LACKS = {
    "bandwidth": "this kernel cannot limit a link's bandwidth, so links run without",
    "names": "this kernel cannot give an interface two names, so a host's is called eth0 only",
    "sysfs": "sysfs cannot be mounted here, so /sys/class/net shows the machine's interfaces",
    "thrift": "this BMv2 was built without Thrift; the embedded switch (--target embedded) has it",
    "logging": "this BMv2 was built without logging, so its log lacks the packets;"
    " the embedded switch (--target embedded) has them",
}


class Testbed(RunningController):
    """`Testbed.up(...)` starts one, and `Testbed(directory)` joins one that is running."""

    __test__ = False  # or pytest takes it for a class of tests

    def __init__(self, directory: str | Path = DEFAULT_DIRECTORY) -> None:
        self._folder = Folder(Path(directory).absolute())
        self._folder.check_access()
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
        log: str | Path | None = None,
    ) -> Testbed:
        """`topology` may be a lab's folder. `settings` are for the controller.

        With no controller, the switches have no program. `tutorials` gives those device ids and
        ports, and leaves p4c's output in the folder's `build`.
        `software` attaches a software switch. `log` is a folder for the switches' full logs.
        """
        from p4delegate.config import ProgramConfig
        from p4delegate.files import validate
        from p4delegate_testbed.labs import for_controllers
        from p4delegate_testbed.labs.finding import find_lab
        from p4delegate_testbed.labs.furnishing import furnish
        from p4delegate_testbed.labs.preparing import Prepared, prepare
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
                if tutorials and lab.folder:
                    for_controllers.leave_in_build(lab, prepared.programs)
                    for_controllers.leave_p4_tmp(lab.folder)
            folder = Folder(Path(directory).absolute())
            recordings, logs = (Path(each).absolute() if each else None for each in (pcap, log))
            resolved = Target(target).resolve()
            start(
                folder,
                lab,
                resolved,
                wanted,
                recordings,
                prepared.programs,
                has_fixed_ports=tutorials,
                logs=logs,
            )
            testbed = cls(directory)
            try:
                testbed.warnings = prepared.warnings + testbed._lacks()
                testbed.warnings += furnish(testbed, lab, prepared, is_tutorial=tutorials)
            except BaseException:
                testbed.down()
                raise
        return testbed

    def recompile(self) -> list[str]:
        """Compiles the lab's programs again and loads them, with its rules. Names the switches."""
        from p4delegate_testbed.labs.furnishing import recompile

        switches, self.warnings = recompile(self, self.topology)
        return switches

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

        with self.client(switch or self.switch_names()[0], None) as client:
            program = client.pipeline()
        self._load_or_raise(read_rules(Path(path), program), switch)

    def route(self) -> int:
        """Installs shortest paths between all hosts, and tells how many rules that took."""
        from p4delegate_testbed.topology.shortest_paths import shortest_paths

        rules = shortest_paths(self.topology, self.tables())
        ask_keeper(self._folder.keeper_socket, "introduce")
        self._load_or_raise(rules, None)
        return len(rules.rules)

    def ping_all(
        self, on_progress: Callable[[float], None] = lambda _: None
    ) -> dict[str, list[str]]:
        """Returns for each host the others that did not answer it.

        Hosts with no IPv4 address, and those outside the testbed, are left out.
        """
        from p4delegate_testbed.packets.ping import ping_all

        hosts = {n: host for n, host in self.topology.hosts.items() if host.ip and not host.attach}
        return ping_all(hosts, functools.partial(self._socket, "icmp"), on_progress)

    def status(self) -> Json:
        return {"target": self.target.value} | super().status()

    def set_link(self, a: str, b: str, *, is_up: bool) -> None:
        if not any({link.a.node, link.b.node} == {a, b} for link in self.topology.links):
            raise InputError(f"no link joins {a} to {b}")
        ask_keeper(self._folder.keeper_socket, "restore" if is_up else "cut", ends=[a, b])

    def kill(self, switch: str, *, restart: bool = False) -> None:
        """A switch that is restarted comes back empty, with no program."""
        command, name = "restart" if restart else "kill", self._known("switches", switch)
        pids = ask_keeper(self._folder.keeper_socket, command, switch=name)[0]["pids"]
        self.description = json.loads(self._folder.description.read_text())
        self.switch(name)["pid"] = pids.get(name, self.switch(name)["pid"])
        self._folder.write_json(self._folder.description, self.description)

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
        node = host if host in self.description["switches"] else self._known("hosts", host)
        return subprocess.Popen([*prefix, node, "--", *command], **options)

    def exec(self, node: str, command: Sequence[str]) -> NoReturn:
        """Replaces this process, which must have one thread, with a command in a host.

        A switch's name stands for the namespace that all switches share.
        """
        is_switch = node in self.description["switches"]
        entering.run_in(self._folder, None if is_switch else self._known("hosts", node), command)

    def call_switch(self, switch: str, name: str, *arguments: object) -> Any:
        """A Thrift call to the switch itself, for what P4Runtime cannot reach."""
        from p4delegate_testbed.thrift.wire import Caller

        number = list(self.description["switches"]).index(self._known("switches", switch)) + 1
        with self._socket("tcp", None) as connection:
            try:
                connection.connect(("127.0.0.1", own_thrift_port(number)))
                return Caller(connection).call(name, *arguments)
            except OSError:
                lacks = self.target is Target.BMV2 and not bmv2_has("--thrift-port")
                raise RunError(_LACKS["thrift"] if lacks else f"{switch} is not running") from None

    def read_register(self, switch: str, name: str) -> list[int]:
        """Returns its cells. The name may leave out the controls that the register is in.

        Of a wider register, Thrift gives the lowest 64 bits.
        """
        with self.client(switch, election_id=None, direct=True) as client:
            known = [each.preamble.name for each in client.p4info.registers]
        meant = [name] if name in known else [each for each in known if each.endswith(f".{name}")]
        if len(meant) != 1:
            cause = "several registers" if meant else "no register"
            raise InputError(
                f"{switch} has {cause} called {name}; it has {', '.join(known) or 'none'}"
            )
        return [each % 2**64 for each in self.call_switch(switch, "bm_register_read_all", *meant)]

    def load(
        self,
        rules: RuleFile,
        switch: str | None,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> list[Refusal]:
        from p4delegate_testbed.labs.furnishing import write

        return write(self, self.client, rules, switch, on_progress)

    def _load_or_raise(self, rules: RuleFile, switch: str | None) -> None:
        from p4delegate_testbed.labs.furnishing import raise_for

        raise_for(self.load(rules, switch))

    def _lacks(self) -> list[str]:
        """What this machine, or its BMv2, cannot give."""
        lacks = list(self.description["links_lack"])
        log = self._folder.log(f"switch-{next(iter(self.description['switches']))}")
        is_logged = log.is_symlink() and "controller" in self.description
        # The controller has sent a probe by now.
        if is_logged and self.target is Target.BMV2 and not _shows_packets(log):
            lacks.append("logging")
        return [_LACKS[each] for each in lacks]

    def _hosts_on(self, switch: str) -> Mapping[str, int]:
        return self.topology.hosts_on(switch)

    def _socket(self, kind: str, host: str | None) -> socket.socket:
        return socket_inside(self._folder.keeper_socket, kind, host and self._known("hosts", host))

    def _known(self, kind: str, name: str) -> str:
        names = self.description["topology"][kind]
        if name not in names:
            raise InputError(f"{name} is not one of the testbed's {kind}: {', '.join(names)}")
        return name


def _shows_packets(log: Path) -> bool:
    return processes.wait_until(lambda: b"Processing packet" in log.read_bytes(), _LOG_S)
