"""Has p4-utils read some p4app.json files, starts nothing, and prints what it assigned.

python p4_utils_assignment.py FOLDER_OF_CHECKOUTS FILE...
"""

import contextlib
import json
import os
import sys
import tempfile

sys.path[:0] = [f"{sys.argv[1]}/{name}" for name in ("p4-utils", "mininet")]

from p4utils.p4run import AppRunner  # noqa: E402


class DryRun(AppRunner):
    def startNetwork(self):  # noqa: N802
        self.auto_assignment()

    def auto_mac_address(self):
        return None

    def addTaskFile(self, *_):  # noqa: N802
        pass


def assigned(path):
    app = DryRun(path, cli_enabled=False, log_dir="log", pcap_dir="pcap", verbosity="error")
    links, cpu_ports = [], {}
    for a, b, info in app.links(withInfo=True):
        ends = (a, info["port1"]), (b, info["port2"])
        if b == "sw-cpu":
            cpu_ports[a] = info["port1"]
        else:
            links.append(sorted(n if app.isHost(n) else f"{n}-p{port}" for n, port in ends))
    hosts = {
        name: [info["ip"], info["mac"], (info.get("defaultRoute") or " ").split(" ")[-1] or None]
        for name, info in app.hosts(withInfo=True)
    }
    ids = {name: info["device_id"] for name, info in app.p4switches(withInfo=True)}
    return {"links": sorted(links), "ids": ids, "cpu_ports": cpu_ports, "hosts": hosts}


def attempt(path):
    try:
        return assigned(path)
    except Exception as error:
        return {"error": repr(error)}


with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
    os.chdir(folder)
    found = [attempt(path) for path in sys.argv[2:]]
print(json.dumps(found))
