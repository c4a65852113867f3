"""Switches that no testbed has configured, and controllers started on them as an operator would."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

from p4delegate.cli.running_controller import RunningController
from p4delegate.errors import RunError
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.processes import is_running
from p4delegate_testbed.network.targets import switch_command
from p4delegate_testbed.topology.interfaces import interface_names
from tests.support import live, warm_starts

CAPACITY = 20
_ENTER = """
import pathlib, sys
from p4delegate_testbed.network import entering, folder
entering.run_in(folder.Folder(pathlib.Path(sys.argv[1])), None, sys.argv[2:])
"""
_SET_MTU = (
    "import sys, pyroute2; pyroute2.IPRoute().link('set', ifname=sys.argv[1], mtu=int(sys.argv[2]))"
)


_BRIDGE = """
import socket, sys, pyroute2
with pyroute2.IPRoute() as netlink:
    netlink.link("add", ifname="bridge", kind="bridge", state="up")
    for name in sys.argv[1:]:
        netlink.link("set", ifname=name, master=socket.if_nametoindex("bridge"))
"""


class Site:
    """`testbed` has no controller. It only lends its switches, hosts and links."""

    def __init__(self, testbed, stack):
        self.testbed, self._stack, self._count = testbed, stack, 0
        self.is_untouched = True
        self._private, self._names = Folder(testbed.directory), interface_names(testbed.topology)

    def operator(self, switches=None, **settings):
        """With a config and a journal of its own."""
        self._count += 1
        operator = Operator(self, self._private.private / f"c{self._count}", switches, settings)
        self._stack.callback(operator.stop)
        return operator

    def replace_switch(self, name, edit):
        """Starts it anew, with the command that `edit` makes of the usual one."""
        topology = self.testbed.topology
        number = list(topology.switches).index(name) + 1
        ports = {end.port: each for end, each in self._names.items() if end.node == name}
        address = self._private.switch_socket(number)
        self.testbed.kill(name)
        address.unlink()
        usual = switch_command(self.testbed.target, number, topology.switches[name], address, ports)
        process = self._among_the_switches(edit(usual))
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        live.eventually(address.exists)

    def replace_with_a_bridge(self, name):
        """Ends a switch, and joins its ports with a Linux bridge, as a server with guests has."""
        self.testbed.kill(name)
        interfaces = [each for end, each in self._names.items() if end.node == name]
        assert self._among_the_switches([sys.executable, "-c", _BRIDGE, *interfaces]).wait() == 0

    def set_mtu(self, a, b, mtu):
        link = next(k for k in self.testbed.topology.links if {k.a.node, k.b.node} == {a, b})
        for end in link.a, link.b:
            command = [sys.executable, "-c", _SET_MTU, self._names[end], str(mtu)]
            assert self._among_the_switches(command).wait() == 0

    def run_among_the_switches(self, script):
        """Runs Python code in the switches' namespace, and returns whether it has succeeded."""
        return self._among_the_switches([sys.executable, "-c", script]).wait() == 0

    def _among_the_switches(self, command):
        """Entered by a new interpreter: Python code after a fork would race with gRPC's threads."""
        entering = [sys.executable, "-c", _ENTER, self.testbed.directory]
        return subprocess.Popen([*entering, *command], stdout=subprocess.DEVNULL)


class Operator(RunningController):
    def __init__(self, site, stem, switches, settings):
        self.path, self.journal, self._log = (
            stem.with_suffix(s) for s in (".json", ".journal", ".log")
        )
        self._site, self._stem, self.pid = site, stem, None
        super().__init__(self.path)
        self.config = {"status_socket": f"{stem}.sock", "period_s": 0.5} | settings
        self.choose(switches or list(site.testbed.topology.switches))

    def choose(self, switches):
        """Has its config name these switches, and the links among them."""
        testbed = self._site.testbed
        self.config["switches"] = {
            name: {key: testbed.switch(name)[key] for key in ("switch_address", "device_id")}
            | {"address": f"unix:{self._stem}.{name}", "capacity": CAPACITY}
            for name in switches
        }
        links = (k for k in testbed.topology.links if {k.a.node, k.b.node} <= {*switches})
        self.config["links"] = [{"ends": [str(link.a), str(link.b)]} for link in links]

    def save(self):
        self.path.write_text(json.dumps(self.config))
        vars(self).pop("settings", None)

    def start(self, *flags):
        """Starts the controller. The site's first one is allowed to overwrite the new switches."""
        if self._site.is_untouched:
            flags = *flags, "--overwrite-switches"
        return self.start_with(*flags)

    def start_with(self, *flags):
        """Returns whether the controller comes up with just these flags. If not, it has ended."""
        self._site.is_untouched = False
        self.save()
        module = ["p4delegate_testbed", "controller", str(self.path), *flags]
        self.pid = warm_starts.launch(module, self._log, self._log.parent)
        live.eventually(lambda: self.answers() or not is_running(self.pid), 60)
        return bool(self.answers())

    def stop(self):
        if self.pid and is_running(self.pid):
            os.kill(self.pid, signal.SIGKILL)
            live.eventually(lambda: not is_running(self.pid))

    def run(self, *arguments):
        self.save()
        return live.run_cli(*arguments, "--config", self.path)

    def install(self, flows):
        with self.client("s1") as client:
            live.install(client, flows)

    def rules(self):
        with self.client("s1", None) as client:
            return live.canonical(client.entries())

    def remove_journal(self):
        for file in self.journal.parent.glob(f"{self.journal.name}*"):
            file.unlink()

    def log(self):
        return Path(self._log).read_text()

    def answers(self):
        with contextlib.suppress(RunError):
            return self.status()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
