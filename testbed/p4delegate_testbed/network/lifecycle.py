"""Starts a testbed's processes, and ends them."""

import contextlib
import fcntl
import json
import os
import shutil
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from p4delegate.config import BUILT_IN_CAPACITY, ControllerConfig, ProgramConfig
from p4delegate.config_check import check_against_program
from p4delegate.errors import InputError, RunError
from p4delegate.files import validate
from p4delegate_testbed.network import attaching, entering, processes
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.keeper_client import ask_keeper, listener_pid
from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.topology.configuring import config_of
from p4delegate_testbed.topology.model import Topology

Json = dict[str, Any]

_PORTS, _THRIFT_PORTS = range(50051, 60000), range(9090, 19090)
_START_TIMEOUT_S = 120
_FOLDER_MODE = 0o755  # whatever the umask, no other account may replace the config


def start(
    folder: Folder,
    topology: Topology,
    target: Target,
    settings: Mapping[str, Any] | None,
    pcap: Path | None,
    programs: Mapping[str, ProgramConfig],
    *,
    has_fixed_ports: bool,
    logs: Path | None,
) -> None:
    """Returns when all is ready. With `settings` None there is no controller."""
    if sys.platform != "linux":
        raise RunError("a testbed needs Linux; the Vagrantfile makes a machine for it")
    for name, host in topology.hosts.items():
        if host.attach:
            attaching.check_attachable(name, host.attach)
    with _locked(folder) as is_new:
        folder.check_access()
        if folder.exists():
            if _is_healthy(folder):
                raise RunError(f"a testbed is running in {folder.path}; `p4delegate down` ends it")
            _stop_processes(folder)
            is_new = folder.clear()
        try:
            folder.create(owns_path=is_new)
            hosts = topology.hosts.items()
            entering.furnish(folder, {name: h.addresses[0] for name, h in hosts if h.addresses})
            if logs:
                folder.keep_logs(logs, topology.switches)
            ports = _PORTS[: len(topology.switches)] if has_fixed_ports else range(0)
            _Start(folder, topology, target, settings, programs).run(pcap, ports)
        except BaseException:
            if folder.exists():
                _stop_processes(folder)
                folder.remove()
            raise


def stop(folder: Folder) -> bool:
    """False if there was no testbed."""
    if not folder.exists():
        return False
    with _locked(folder):
        folder.check_access()
        if folder.exists():
            _stop_processes(folder)
            folder.remove()
    return True


class _Start:
    def __init__(
        self,
        folder: Folder,
        topology: Topology,
        target: Target,
        settings: Mapping[str, Any] | None,
        programs: Mapping[str, ProgramConfig],
    ) -> None:
        self._folder = folder
        self._topology = topology
        self._target = target
        self._settings, self._programs = settings, programs
        self._pids: dict[str, int] = {}
        """By the name of the process's log."""

    def run(self, pcap: Path | None, needed_ports: range) -> None:
        folder = self._folder
        folder.topology.write_text(json.dumps(self._topology.to_json()))
        count, has_controller = len(self._topology.switches), self._settings is not None
        with (
            _claim_ports(_PORTS, count + 1) as claims,
            _claim_ports(_THRIFT_PORTS, count * has_controller) as doors,
        ):
            for port in (port for port in needed_ports if port not in claims):
                raise RunError(f"the tutorials' controllers need port {port}, which is in use")
            config = self._config(list(claims))
            keeper = ["p4delegate_testbed.network.keeper", str(folder.path), self._target.value]
            keeper += [str(pcap)] if pcap else []
            self._spawn("keeper", keeper, [claim.fileno() for claim in (claims | doors).values()])
        if has_controller:
            folder.write_json(folder.config, config)
            # These switches were made a moment ago, which the controller cannot tell by asking.
            command = ["controller", str(folder.config), "--overwrite-switches"]
            self._spawn("controller", ["p4delegate_testbed", *command])

        self._wait_for(lambda: listener_pid(folder.keeper_socket, socket.SOCK_SEQPACKET))
        answer = ask_keeper(folder.keeper_socket, "switches")[0]
        pids = answer["pids"]
        self._pids |= {f"switch-{name}": pids.get(name, 0) for name in self._topology.switches}
        sockets = [folder.switch_socket(n + 1) for n in range(len(self._topology.switches))]
        self._wait_for(lambda: all(path.exists() for path in sockets))
        description: Json = {"target": self._target.value, "links_lack": answer["lacking"]}
        if has_controller:
            self._spawn("door", ["p4delegate_testbed.door", str(folder.path), *map(str, doors)])
            self._wait_for(
                lambda: folder.door_is_open.exists() and listener_pid(folder.status_socket)
            )
            description["controller"] = {
                "pid": self._pids["controller"],
                "config": str(folder.config),
                "page": f"http://127.0.0.1:{config['page_port']}" if config["page_port"] else None,
            }
        description["switches"] = {n: s | {"pid": pids[n]} for n, s in config["switches"].items()}
        for switch in description["switches"].values():
            if not (switch.pop("program", None) or config.get("program")):
                switch["capacity"] = switch["capacity"] or BUILT_IN_CAPACITY
        for switch, port in zip(description["switches"].values(), doors, strict=False):
            switch["thrift_port"] = port
        description["topology"] = self._topology.to_json()
        folder.write_json(folder.description, description)

    def _config(self, ports: Sequence[int]) -> Json:
        config = config_of(self._topology, self._settings or {})
        switches = config["switches"]
        for index, switch in enumerate(switches.values()):
            switch["address"] = f"127.0.0.1:{ports[index]}"
            switch["switch_address"] = f"unix:{self._folder.switch_socket(index + 1)}"
        kept = {files: self._keep(files) for files in set(self._programs.values())}
        for name, files in self._programs.items():
            switches[name]["program"] = kept[files]
        config["status_socket"] = str(self._folder.status_socket)
        config["owner_uid"] = _owner_uid()
        config.setdefault("page_port", ports[-1])
        config.setdefault("journal", str(self._folder.private / "journal"))
        # The controller would refuse them too, but this is bad input, not a failed start.
        check_against_program(
            checked := validate(ControllerConfig, config, "the controller's settings")
        )
        return config | ({"planner": checked.planner} if "planner" in config else {})

    def _keep(self, files: ProgramConfig) -> Json:
        """A copy, which a restart of the controller can count on."""
        folder = tempfile.mkdtemp(prefix="program-", dir=self._folder.private)
        return {name: shutil.copy(path, folder) for name, path in files}

    def _spawn(self, name: str, module: list[str], descriptors: Sequence[int] = ()) -> None:
        folder = self._folder
        self._pids[name] = processes.launch(module, folder.log(name), folder.private, descriptors)

    def _wait_for(self, is_ready: Callable[[], object]) -> None:
        def is_ready_or_dead() -> object:
            for name, pid in self._pids.items():
                if not processes.is_running(pid):
                    raise RunError(f"{name} did not start: {self._folder.last_line(name)}")
            return is_ready()

        if not processes.wait_until(is_ready_or_dead, _START_TIMEOUT_S):
            raise RunError(f"the testbed was not ready after {_START_TIMEOUT_S} s")


def _owner_uid() -> int:
    """Returns the account that the testbed serves besides root. Under sudo, that is the caller."""
    if os.geteuid() == 0:
        return int(os.environ.get("SUDO_UID", 0))
    return os.geteuid()


@contextlib.contextmanager
def _locked(folder: Folder) -> Iterator[bool]:
    """Keeps out another `up` or `down`. Yields whether the folder had to be made."""
    try:
        is_new = not folder.path.exists()
        folder.path.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
        descriptor = os.open(folder.path, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder.path}: cannot be a testbed's folder: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield is_new
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _claim_ports(ports: range, count: int) -> Iterator[dict[int, socket.socket]]:
    """The next free TCP ports, each with a socket whose name tells other testbeds that it is taken.

    The keeper inherits those, so the ports stay ours even while the controller is down.
    """
    claims: dict[int, socket.socket] = {}
    with contextlib.ExitStack() as stack:
        for port in ports:
            if len(claims) == count:
                yield claims
                return
            claim = stack.enter_context(socket.socket(socket.AF_UNIX))
            try:
                claim.bind(f"\0p4delegate-port-{port}")
                socket.create_server(("127.0.0.1", port)).close()
            except OSError:
                claim.close()
            else:
                claims[port] = claim
    raise RunError(f"fewer than {count} TCP ports from {ports.start} on are free")


def _is_healthy(folder: Folder) -> bool:
    try:
        description = json.loads(folder.description.read_text())
        running = ask_keeper(folder.keeper_socket, "switches")[0]["pids"]
    except (OSError, ValueError, RunError):
        return False
    has_controller = "controller" not in description or listener_pid(folder.status_socket)
    return bool(has_controller) and len(running) == len(description["switches"])


def _stop_processes(folder: Folder) -> None:
    with contextlib.suppress(OSError, ValueError):
        door = int(folder.door_is_open.read_text())
        processes.stop(
            [door] * (Path(f"/proc/{door}/cwd").readlink() == folder.private.resolve()), grace_s=0
        )
    # A controller that was restarted by hand bears no mark.
    processes.stop(list(filter(None, [listener_pid(folder.status_socket)])))
    processes.stop(list(filter(None, [listener_pid(folder.keeper_socket, socket.SOCK_SEQPACKET)])))
    while pids := processes.marked_with(str(folder.private)):
        processes.stop(pids, grace_s=0)
