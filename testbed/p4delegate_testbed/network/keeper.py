"""The process that holds a testbed's namespaces and runs its switches.

    python -m p4delegate_testbed.network.keeper DIR TARGET [PCAP_DIR]

Others ask it for sockets and namespaces, so they need no privileges of their own.
"""

import contextlib
import json
import os
import signal
import socket
import sys
from pathlib import Path
from typing import Any

from p4delegate.errors import RunError
from p4delegate_testbed.network import attaching, linux, processes
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.switch_process import SwitchProcess
from p4delegate_testbed.network.targets import Target, switch_command
from p4delegate_testbed.packets.recording import start_recording
from p4delegate_testbed.packets.wire import open_wire
from p4delegate_testbed.topology.interfaces import cpu_interface_names, interface_names
from p4delegate_testbed.topology.loading import load_topology
from p4delegate_testbed.topology.model import HOST_INTERFACE

Json = dict[str, Any]
_REQUEST_TIMEOUT_S = 5
_NAMESPACE_SETTINGS = (
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("user.max_user_namespaces", "0", "10000"),
)


class Keeper:
    def __init__(self, folder: Folder, target: Target, pcap: Path | None) -> None:
        self._topology = load_topology(folder.topology)
        # This process is about to leave the machine's namespace, which these sockets stay in.
        outside = {
            name: attaching.open_interface(host.attach)
            for name, host in self._topology.hosts.items()
            if host.attach
        }
        self._user_namespace = gain_privileges()
        from p4delegate_testbed.network.wiring import Wiring  # may start threads, so not before

        self._folder = folder
        self._target = target
        self._wiring = Wiring(self._topology)
        try:
            linux.mount_own_sysfs()  # BMv2 reads its ports' state there
        except OSError:
            self._wiring.lacking.add("sysfs")
        self._switches = {name: self._start(name) for name in self._topology.switches}
        for name, wire in outside.items():
            with self._wiring.inside(name):
                attaching.join(wire, attaching.open_interface(HOST_INTERFACE))
        if pcap:
            start_recording(self._topology, open_wire(None), pcap)

    def serve(self) -> None:
        """A request and its answer are one JSON message each. Descriptors go with the answer."""
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(str(self._folder.keeper_socket))
            listener.listen()
            while True:
                with listener.accept()[0] as client, contextlib.suppress(OSError, ValueError):
                    client.settimeout(_REQUEST_TIMEOUT_S)
                    answer, descriptors = self._answer(json.loads(client.recv(65536)))
                    try:
                        socket.send_fds(client, [json.dumps(answer).encode()], descriptors)
                    finally:
                        for descriptor in descriptors:
                            os.close(descriptor)

    def stop(self) -> None:
        namespaces = self._wiring.switches, *self._wiring.hosts.values()
        processes.stop(processes.inside(namespaces), grace_s=0)
        for switch in self._switches.values():
            switch.kill()

    def _answer(self, request: Json) -> tuple[Json, list[int]]:
        command, host = request["command"], request.get("host")
        if command == "namespaces":
            network = self._wiring.hosts[host] if host else self._wiring.switches
            return {}, [os.dup(each) for each in (*self._user_namespace, network)]
        if command in ("wire", "icmp", "tcp"):
            with self._wiring.inside(host) if host else contextlib.nullcontext():
                return {}, [_open_socket(command, host).detach()]
        if command == "introduce":
            self._wiring.introduce_hosts()
        elif command in ("cut", "restore"):
            for link in self._topology.links:
                if {link.a.node, link.b.node} == set(request["ends"]):
                    self._wiring.set_link(link, is_up=command == "restore")
        elif command in ("kill", "restart"):
            name = request["switch"]
            self._switches[name].kill()
            if command == "restart":
                self._switches[name] = self._start(name)
        running = {name: each for name, each in self._switches.items() if each.is_running}
        pids = {name: switch.pid for name, switch in running.items()}
        return {"pids": pids, "lacking": sorted(self._wiring.lacking)}, []

    def _start(self, name: str) -> SwitchProcess:
        number = list(self._topology.switches).index(name) + 1
        names = interface_names(self._topology)
        names |= {end: own for end, (own, _) in cpu_interface_names(self._topology).items()}
        interfaces = {end.port or 0: each for end, each in names.items() if end.node == name}
        switch, address = self._topology.switches[name], self._folder.switch_socket(number)
        log = self._folder.log(f"switch-{name}")
        command = switch_command(
            self._target, number, switch, address, interfaces, logs_all=log.is_symlink()
        )
        return SwitchProcess(command, log)


def _open_socket(kind: str, host: str | None) -> socket.socket:
    if kind == "wire":
        return open_wire(HOST_INTERFACE if host else None)
    is_tcp = kind == "tcp"
    return (
        socket.socket()
        if is_tcp
        else socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_ICMP)
    )


def gain_privileges() -> list[int]:
    """The user namespace that this took, if it took one."""
    try:
        linux.unshare(linux.CLONE_NEWNET)
    except PermissionError:
        try:
            linux.become_root_of_a_user_namespace()
            linux.unshare(linux.CLONE_NEWNET)
        except OSError as error:
            sys.exit(
                f"this user may not make namespaces ({error.strerror}); {_way_to_namespaces()}"
            )
        return [linux.open_namespace("user")]
    return []


def _way_to_namespaces() -> str:
    for name, barring, allowing in _NAMESPACE_SETTINGS:
        with contextlib.suppress(OSError):
            if Path("/proc/sys", *name.split(".")).read_text().strip() == barring:
                return f"use sudo, or allow them once: sudo sysctl {name}={allowing}"
    return "use sudo, or start this container with --privileged"


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    folder, target, *pcap = sys.argv[1:]
    try:
        keeper = Keeper(Folder(Path(folder)), Target(target), Path(*pcap) if pcap else None)
    except (RunError, OSError) as error:
        sys.exit(str(error))
    try:
        keeper.serve()
    finally:
        keeper.stop()


if __name__ == "__main__":
    main()
